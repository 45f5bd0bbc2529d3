//! The disk that a shard is written to.

use std::sync::Arc;

use super::record::Stripe;
use crate::code::NodeSet;
use crate::disk::Disk;

/// Where a node's shard is to be written.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) node: usize,
    pub(crate) disk: Arc<Disk>,
}

impl Stripe {
    /// Records that the shards of the nodes in `written` are now whole on their targets.
    pub(crate) fn adopt(&mut self, targets: &[Target], written: NodeSet) {
        for target in targets.iter().filter(|target| written.contains(target.node)) {
            self.record.disks[target.node] = target.disk.id;
            self.record.missing.remove(target.node);
        }
    }
}
