//! The shards that are kept open for reading, with their checksums. The least recently used is
//! closed.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;

use super::shard_names::ShardName;
use crate::backend::{Buffer, Handle, Ranges};
use crate::disk::Disk;
use crate::lock::Mutex;

pub(super) struct OpenShard {
    pub(super) disk: Arc<Disk>,
    pub(super) handle: Handle<dyn Ranges>,
    /// Its first table of checksums, if that could be read.
    pub(super) table: Option<Buffer>,
}

pub(super) struct OpenShards(Mutex<LruCache<ShardName, Arc<OpenShard>>>);

impl OpenShards {
    pub(super) fn new(count: usize) -> Self {
        Self(Mutex::new(LruCache::new(NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN))))
    }

    pub(super) fn get(&self, name: ShardName, disk: &Arc<Disk>) -> Option<Arc<OpenShard>> {
        self.0.lock().get(&name).filter(|open| Arc::ptr_eq(&open.disk, disk)).cloned()
    }

    pub(super) fn keep(&self, name: ShardName, open: Arc<OpenShard>) {
        self.0.lock().put(name, open);
    }

    pub(super) fn close_all(&self) {
        self.0.lock().clear();
    }

    pub(super) fn close(&self, name: ShardName) {
        self.0.lock().pop(&name);
    }
}
