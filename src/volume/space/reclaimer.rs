//! Pending deletes: the shards that no record names any more. Each may be deleted only once the
//! change that dropped it is durable.

use crate::disk::DiskId;
use crate::lock::{Mutex, MutexGuard, rank};
use crate::stripe::ShardName;

#[derive(Default)]
pub(crate) struct Reclaimer {
    pending: Mutex<Vec<(DiskId, ShardName)>>,
    /// Held from taking the pending shards until they are deleted.
    deleting: Mutex<(), rank::Reclaimer>,
}

impl Reclaimer {
    pub(crate) fn queue_deletes(&self, shards: impl IntoIterator<Item = (DiskId, ShardName)>) {
        self.pending.lock().extend(shards);
    }

    /// Whether shards are waiting to be deleted. No shard may be moved then, since it might be
    /// written under a name that is about to be deleted.
    pub(crate) fn has_pending_deletes(&self) -> bool {
        let _settled = self.begin();
        self.count() > 0
    }

    /// Takes the right to delete shards.
    pub(super) fn begin(&self) -> MutexGuard<'_, (), rank::Reclaimer> {
        self.deleting.lock()
    }

    pub(super) fn count(&self) -> usize {
        self.pending.lock().len()
    }

    /// The caller holds the guard from `begin`, and queues again what it does not delete.
    pub(super) fn take(&self) -> Vec<(DiskId, ShardName)> {
        std::mem::take(&mut self.pending.lock())
    }
}
