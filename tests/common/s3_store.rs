//! A store for one disk: a fresh prefix on the tests' S3 server, behind a proxy of its own.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering};

use rusty_s3::actions::ListObjectsV2;
use rusty_s3::{Bucket, S3Action, UrlStyle};

use super::rig::Rig;
use super::s3_proxy::Proxy;
use super::s3_server::{PROFILE, S3Server};
use super::wait::{PATIENCE, wait_until};

/// Its methods go straight to the server, so they work whatever the link and are not counted.
pub(crate) struct Store {
    pub(crate) proxy: Proxy,
    bucket: Bucket,
    prefix: String,
}

impl Store {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let server = S3Server::shared();
        Self { proxy: Proxy::to(server.port), bucket: server.bucket.clone(), prefix }
    }

    /// A store in a bucket that no other shares.
    pub(crate) fn with_own_bucket() -> Self {
        let mut store = Self::new();
        let endpoint = format!("http://127.0.0.1:{}", S3Server::shared().port).parse().unwrap();
        let name = format!("own-{}", store.prefix);
        store.bucket = Bucket::new(endpoint, UrlStyle::Path, name, "us-east-1").unwrap();
        store.make_bucket();
        store
    }

    pub(crate) fn make_bucket(&self) {
        let S3Server { agent, key, .. } = S3Server::shared();
        agent.put(self.bucket.create_bucket(key).sign(PATIENCE).as_str()).send_empty().unwrap();
    }

    /// Deletes a bucket of its own, with all that is in it.
    pub(crate) fn delete_bucket(&self) {
        let S3Server { agent, key, .. } = S3Server::shared();
        assert_ne!(self.bucket.name(), S3Server::BUCKET);
        wait_until("the bucket is deleted", || {
            self.empty();
            agent.delete(self.bucket.delete_bucket(key).sign(PATIENCE).as_str()).call().is_ok()
        });
    }

    /// The URL with no parameter but its endpoint.
    pub(crate) fn bare_url(&self) -> String {
        let (prefix, port) = (&self.prefix, self.proxy.port);
        format!("s3://{}/{prefix}?endpoint=http://127.0.0.1:{port}", self.bucket.name())
    }

    /// The URL that works, as `status` shows it.
    pub(crate) fn url(&self) -> PathBuf {
        format!("{}&profile={PROFILE}", self.bare_url()).into()
    }

    /// The size of each object, by its name under the prefix.
    pub(crate) fn objects(&self) -> BTreeMap<String, u64> {
        let (S3Server { agent, key, .. }, bucket) = (S3Server::shared(), &self.bucket);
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

    /// The same for its shards alone.
    pub(crate) fn shards(&self) -> BTreeMap<String, u64> {
        self.objects().into_iter().filter(|(name, _)| name.starts_with("detfs.shards.")).collect()
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        let (S3Server { agent, key, .. }, bucket) = (S3Server::shared(), &self.bucket);
        let url = bucket.get_object(Some(key), &format!("{}/{name}", self.prefix)).sign(PATIENCE);
        agent.get(url.as_str()).call().unwrap().body_mut().with_config().read_to_vec().unwrap()
    }

    pub(crate) fn write(&self, name: &str, bytes: &[u8]) {
        let (S3Server { agent, key, .. }, bucket) = (S3Server::shared(), &self.bucket);
        let url = bucket.put_object(Some(key), &format!("{}/{name}", self.prefix)).sign(PATIENCE);
        agent.put(url.as_str()).send(bytes).unwrap();
    }

    pub(crate) fn delete(&self, name: &str) {
        let (S3Server { agent, key, .. }, bucket) = (S3Server::shared(), &self.bucket);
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

    /// Has leases run out soon, and the daemon look at each store about once a second.
    pub(crate) fn with_short_leases(mut self) -> Self {
        for url in self.disks.iter_mut().filter(|disk| disk.starts_with("s3:")) {
            url.as_mut_os_string().push("&lease=2s");
        }
        self
    }
}
