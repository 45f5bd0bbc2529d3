//! The shards of a drive that passes for a bucket, for scripts that count what is asked of one.
//! As in a store, a listing tells sizes, and only a read shows that a shard is gone.

use std::io;
use std::sync::Arc;

use crate::backend::{File, Patch, Ranges, ShardFiles, Shards};

pub(super) struct Posing(pub(super) Arc<ShardFiles>);

struct Object(Arc<ShardFiles>, String);

impl Ranges for Object {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.open(&self.1)?.read_at(buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.0.open(&self.1)?.size()
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }
}

impl Shards for Posing {
    fn open(&self, key: &str) -> io::Result<Arc<dyn Ranges>> {
        Ok(Arc::new(Object(Arc::clone(&self.0), key.into())))
    }

    fn sizes(&self, folder: &str) -> io::Result<Option<Vec<(String, u64)>>> {
        let sized = |name| {
            let size = self.0.open(&format!("{folder}/{name}"))?.size()?;
            Ok((name, size))
        };
        self.0.list(folder)?.into_iter().map(sized).collect::<io::Result<_>>().map(Some)
    }

    fn claims_to_spin(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn reserve(&self, key: &str, size: u64) -> io::Result<()> {
        self.0.reserve(key, size)
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        self.0.put(key, parts)
    }

    fn start_put(&self, key: &str, parts: &[&[u8]]) -> io::Result<Arc<dyn File>> {
        self.0.start_put(key, parts)
    }

    fn finish_put(&self, shard: &dyn File) -> io::Result<()> {
        self.0.finish_put(shard)
    }

    fn sync_names(&self, folder: &str) -> io::Result<()> {
        self.0.sync_names(folder)
    }

    fn patch(&self, key: &str, patch: &Patch<'_>) -> io::Result<Vec<io::Error>> {
        self.0.patch(key, patch)
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.0.list(folder)
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        self.0.delete(key)
    }

    fn delete_folder(&self, folder: &str) -> io::Result<()> {
        self.0.delete_folder(folder)
    }
}
