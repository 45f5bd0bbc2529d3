//! Keeps each shard as one object.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::session::Session;
use crate::backend::errors::is_full;
use crate::backend::store::{Depth, Page};
use crate::backend::traits::{File, Patch, Ranges, Shards};

/// Far more than any shard.
const SHARD_MAX_BYTES: usize = 128 << 20;

pub(super) struct BucketShards {
    pub(super) session: Arc<Session>,
    /// The folder that holds the folders of shards.
    pub(super) top: String,
}

impl BucketShards {
    fn key(&self, key: &str) -> String {
        format!("{}/{key}", self.top)
    }

    fn prefix(&self, folder: &str) -> String {
        if folder.is_empty() { self.key("") } else { self.key(&format!("{folder}/")) }
    }

    /// A writer may sweep what a listing shows, so it must know that it was still the writer when
    /// that ended. Otherwise it could take its successor's shards for strays.
    fn listing(&self, folder: &str) -> io::Result<Page> {
        let session = &self.session;
        let page = session.watched(session.link.list(&self.prefix(folder), Depth::Folder))?;
        if !page.objects.is_empty() && session.standing.lock().lease.is_some() {
            session.confirm(&mut session.state())?;
        }
        Ok(page)
    }

    fn list_sizes(&self, folder: &str) -> io::Result<Vec<(String, u64)>> {
        let objects = self.listing(folder)?.objects.into_iter();
        let sizes: Vec<_> = objects.map(|object| (object.name, object.size)).collect();
        self.session.usage.lock().note_listing(&self.prefix(folder), &sizes);
        Ok(sizes)
    }

    fn object(&self, key: &str) -> Arc<ShardObject> {
        let (session, key) = (Arc::clone(&self.session), self.key(key));
        Arc::new(ShardObject { session, key, size: Mutex::new(None), is_gone: false.into() })
    }
}

impl Shards for BucketShards {
    fn reserve(&self, key: &str, size: u64) -> io::Result<()> {
        let (session, key) = (&self.session, self.key(key));
        session.lease()?;
        let now = session.link.host.uptime();
        // As with a full disk, the caller tries another or tries later, and blames nobody.
        if !session.options.memory.unsettled.lock().may_put(&key, now) {
            let text = "an earlier delete of this shard may yet arrive, so it must wait a minute";
            return Err(io::Error::new(io::ErrorKind::StorageFull, text));
        }
        let mut usage = session.usage.lock();
        usage.require_not_full(now).and_then(|()| usage.reserve(&key, size))
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        let (session, size) = (&self.session, parts.iter().map(|part| part.len()).sum::<usize>());
        session.require_fresh_lease()?;
        self.reserve(key, size as u64)?;
        let (key, began) = (self.key(key), session.link.host.uptime());
        let put = session.watched(session.link.store.put(&key, parts));
        if put.as_ref().is_err_and(is_full) {
            session.usage.lock().note_full(session.link.host.uptime());
        }
        put?;
        session.options.memory.unsettled.lock().note_put(&key, began);
        session.usage.lock().note_put(&key, size as u64);
        session.counter.count_write(size);
        Ok(())
    }

    fn start_put(&self, key: &str, parts: &[&[u8]]) -> io::Result<Arc<dyn File>> {
        self.put(key, parts).map(|()| self.object(key) as _)
    }

    fn finish_put(&self, _shard: &dyn File) -> io::Result<()> {
        Ok(())
    }

    fn sync_names(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }

    fn patch(&self, key: &str, patch: &Patch<'_>) -> io::Result<Vec<io::Error>> {
        let got = self.session.link.store.get(&self.key(key), SHARD_MAX_BYTES);
        let mut shard = match self.session.watched(got) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(vec![error]),
            other => other?.0,
        };
        self.session.counter.count_read(shard.len());
        for (offset, bytes) in patch.stages.iter().flatten() {
            let range = *offset as usize..*offset as usize + bytes.len();
            shard.resize(shard.len().max(range.end), 0);
            shard[range].copy_from_slice(bytes);
        }
        shard.resize(patch.size.map_or(shard.len(), |size| size as usize), 0);
        self.put(key, &[&shard]).map(|()| Vec::new())
    }

    fn open(&self, key: &str) -> io::Result<Arc<dyn Ranges>> {
        Ok(self.object(key))
    }

    fn claims_to_spin(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// As on a local disk, a shard that only has room set aside is listed, so that it can be swept.
    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = match folder {
            "" => self.listing("")?.folders,
            _ => self.list_sizes(folder)?.into_iter().map(|(name, _)| name).collect(),
        };
        let reserved = self.session.usage.lock().reserved_in(&self.prefix(folder));
        names.extend(reserved.iter().filter_map(|key| key.split('/').next()).map(str::to_owned));
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    fn sizes(&self, folder: &str) -> io::Result<Option<Vec<(String, u64)>>> {
        let mut sizes: BTreeMap<_, _> = self.list_sizes(folder)?.into_iter().collect();
        // A shard that only has room set aside counts as empty, so that it can be swept.
        for name in self.session.usage.lock().reserved_in(&self.prefix(folder)) {
            sizes.entry(name).or_insert(0);
        }
        Ok(Some(sizes.into_iter().collect()))
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        let (session, store, key) = (&self.session, &self.session.link.store, self.key(key));
        session.require_fresh_lease()?;
        let retries = store.counts().retries;
        let deleted = session.watched(store.delete(&key));
        let is_sure = deleted.is_ok() && store.counts().retries == retries;
        let now = session.link.host.uptime();
        session.options.memory.unsettled.lock().note_delete(&key, is_sure, now);
        deleted.map(|()| session.usage.lock().note_delete(&key))
    }

    fn delete_folder(&self, _folder: &str) -> io::Result<()> {
        Ok(())
    }
}

struct ShardObject {
    session: Arc<Session>,
    key: String,
    /// As the last read gave it.
    size: Mutex<Option<u64>>,
    is_gone: AtomicBool,
}

impl Ranges for ShardObject {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let got = self.session.link.store.get_range(&self.key, offset, buffer);
        let is_gone = got.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        self.is_gone.store(is_gone, Relaxed);
        let got = self.session.watched(got)?;
        *self.size.lock() = got.size;
        self.session.counter.count_read(got.length);
        Ok(got.length)
    }

    fn size(&self) -> io::Result<u64> {
        if self.size.lock().is_none() {
            self.read_at(&mut [0], 0)?;
        }
        let said = *self.size.lock();
        let get_whole = || self.session.link.store.get(&self.key, SHARD_MAX_BYTES);
        said.map_or_else(|| get_whole().map(|(bytes, _)| bytes.len() as u64), Ok)
    }

    fn check_found(&self) -> io::Result<()> {
        if self.is_gone.load(Relaxed) { Err(io::ErrorKind::NotFound.into()) } else { Ok(()) }
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }
}

/// For `start_put` to return. The shard is durable by then, and cannot be changed in place.
impl File for ShardObject {
    fn write_at(&self, _parts: &[&[u8]], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn resize(&self, _size: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn allocate(&self, _size: u64) -> io::Result<()> {
        Ok(())
    }
}
