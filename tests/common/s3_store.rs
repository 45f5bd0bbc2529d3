//! A store for one disk: a fresh prefix on the tests' S3 server, behind a proxy of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use rusty_s3::S3Action;
use rusty_s3::actions::ListObjectsV2;

use super::rig::Rig;
use super::s3_proxy::Proxy;
use super::s3_server::{PROFILE, S3Server};
use super::wait::PATIENCE;

/// Its methods go straight to the server, so they work whatever the link and are not counted.
pub(crate) struct Store {
    pub(crate) proxy: Proxy,
    prefix: String,
}

impl Store {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        Self { proxy: Proxy::to(S3Server::shared().port), prefix }
    }

    /// The URL with no parameter but its endpoint.
    pub(crate) fn bare_url(&self) -> String {
        let (prefix, port) = (&self.prefix, self.proxy.port);
        format!("s3://{}/{prefix}?endpoint=http://127.0.0.1:{port}", S3Server::BUCKET)
    }

    /// The URL that works, as `status` shows it.
    pub(crate) fn url(&self) -> PathBuf {
        format!("{}&profile={PROFILE}", self.bare_url()).into()
    }

    /// The size of each object, by its name under the prefix.
    pub(crate) fn objects(&self) -> BTreeMap<String, u64> {
        let S3Server { agent, bucket, key, .. } = S3Server::shared();
        let (prefix, mut objects) = (format!("{}/", self.prefix), BTreeMap::new());
        let mut list = bucket.list_objects_v2(Some(key));
        list.with_prefix(&prefix);
        loop {
            let mut answer = agent.get(list.sign(PATIENCE).as_str()).call().unwrap();
            let text = answer.body_mut().read_to_string().unwrap();
            let page = ListObjectsV2::parse_response(&text).unwrap();
            for object in page.contents.into_iter().filter(|object| !object.key.ends_with('/')) {
                objects.insert(object.key[prefix.len()..].to_owned(), object.size.unwrap());
            }
            let Some(next) = page.next_continuation_token else { return objects };
            list.with_continuation_token(next);
        }
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        let S3Server { agent, bucket, key, .. } = S3Server::shared();
        let url = bucket.get_object(Some(key), &format!("{}/{name}", self.prefix)).sign(PATIENCE);
        agent.get(url.as_str()).call().unwrap().body_mut().with_config().read_to_vec().unwrap()
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) {
        let S3Server { agent, bucket, key, .. } = S3Server::shared();
        let url = bucket.put_object(Some(key), &format!("{}/{name}", self.prefix)).sign(PATIENCE);
        agent.put(url.as_str()).send(bytes).unwrap();
    }

    pub(crate) fn delete(&self, name: &str) {
        let S3Server { agent, bucket, key, .. } = S3Server::shared();
        let url =
            bucket.delete_object(Some(key), &format!("{}/{name}", self.prefix)).sign(PATIENCE);
        agent.delete(url.as_str()).call().unwrap();
    }

    /// Deletes the objects that are there now.
    pub(crate) fn empty(&self) {
        self.objects().keys().for_each(|name| self.delete(name));
    }
}

impl Rig {
    /// A blank rig whose first disks are these stores, and whose others are so many directories.
    pub(crate) fn on_stores(stores: &[Store], directories: usize) -> Self {
        let mut rig = Self::blank(directories);
        rig.disks.splice(..0, stores.iter().map(Store::url));
        rig
    }
}
