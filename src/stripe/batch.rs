//! Writes the shards of a few stripes one after another, and makes them durable together.
//!
//! Syncing each by itself would send a drive's head to its filesystem's journal and back for every
//! shard. No shard counts as written until `finish` says so.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::gather::Gathered;
use super::record::Stripe;
use super::shard_names::{Folder, ShardName};
use super::store::Store;
use super::target::Target;
use crate::backend::{Handle, Pending};
use crate::code::NodeSet;
use crate::disk::{Disk, DiskId};

/// The most stripes of a batch. Their shards are kept open until it ends, and a snapshot of a disk
/// may catch them all unfinished.
pub(crate) const BATCH_STRIPES: usize = 8;

/// One shard on its way to a disk.
struct Put {
    /// Its stripe's place in the batch.
    place: usize,
    name: ShardName,
    disk: Arc<Disk>,
}

pub(crate) struct Batch<'a> {
    store: &'a Store,
    /// Each stripe, and whether its shards were rebuilt rather than copied.
    stripes: Vec<(&'a Stripe, bool)>,
    /// The shards of the latest stripe.
    writing: Vec<(Put, Pending<Handle>)>,
    /// For each earlier stripe, the shards that are written and not yet durable.
    unsynced: Vec<Vec<(Put, Handle)>>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self { store, stripes: Vec::new(), writing: Vec::new(), unsynced: Vec::new() }
    }

    /// Allocates a stripe's files ahead of `add`. Files that are allocated in the order of their
    /// stripes come to lie as those on the other disks do, in whatever order they are written.
    pub(crate) fn reserve(stripe: &Stripe, targets: &[Target]) {
        for Target { node, disk } in targets.iter().filter(|to| to.disk.is_in_service()) {
            let (key, size) = (stripe.shard_name(*node).key(), stripe.layout().file_bytes());
            let reserved = disk.write_shards(move |shards| shards.reserve(&key, size));
            if let Err(error) = disk.settle(reserved) {
                log::debug!("{}: cannot set room aside for a shard: {error}", disk.name());
            }
        }
    }

    /// Waits for the writes of the last stripe, and starts those of this one.
    pub(crate) fn add(&mut self, stripe: &'a Stripe, targets: &[Target], shards: Gathered) {
        self.wait_for_writes();
        let place = self.stripes.len();
        self.stripes.push((stripe, shards.is_rebuilt));
        let serving = targets.iter().zip(shards.images).filter(|(to, _)| to.disk.is_in_service());
        for (target, image) in serving {
            let (name, owner) = (stripe.shard_name(target.node), Arc::clone(&target.disk));
            self.store.open_shards.close(name);
            let pending = target.disk.write_shards(move |shards| {
                let parts: Vec<&[u8]> = image.parts.iter().map(|part| &**part).collect();
                Ok(owner.hold(shards.start_put(&name.key(), &parts)?))
            });
            self.writing.push((Put { place, name, disk: Arc::clone(&target.disk) }, pending));
        }
    }

    fn wait_for_writes(&mut self) {
        self.unsynced.push(settle(std::mem::take(&mut self.writing)));
    }

    /// Makes the shards durable. Returns the nodes for which that worked, for each stripe in the
    /// order they were added.
    pub(crate) fn finish(mut self) -> Vec<NodeSet> {
        self.wait_for_writes();
        // Each sync is a job of its own, so that a slow disk has the whole timeout for each.
        let sync = |(put, handle): (Put, Handle)| {
            let pending = put.disk.write_shards(move |shards| shards.finish_put(&*handle.file()));
            (put, pending)
        };
        let mut synced = Vec::new();
        for shards in self.unsynced {
            let serving = shards.into_iter().filter(|(put, _)| put.disk.is_in_service());
            synced.extend(settle(serving.map(sync).collect()).into_iter().map(|(put, ())| put));
        }

        let folder_of = |put: &Put| (put.disk.id, Folder::of(put.name.stripe));
        let mut begun = BTreeSet::new();
        let folders: Vec<_> = (synced.iter().filter(|put| begun.insert(folder_of(put))))
            .map(|put| {
                let folder = folder_of(put).1.name();
                (put, put.disk.write_shards(move |shards| shards.sync_names(&folder)))
            })
            .collect();
        let named: BTreeSet<(DiskId, Folder)> = (folders.into_iter())
            .filter_map(|(put, pending)| put.disk.settle(pending).ok().map(|()| folder_of(put)))
            .collect();

        let mut written = vec![NodeSet::default(); self.stripes.len()];
        // After a failed write or sync nothing is known of what a disk holds.
        let is_durable = |put: &&Put| named.contains(&folder_of(put)) && put.disk.is_in_service();
        synced.iter().filter(is_durable).for_each(|put| written[put.place].insert(put.name.node));
        for ((stripe, is_rebuilt), nodes) in self.stripes.iter().zip(&written) {
            if *is_rebuilt {
                self.store.traffic.lock().count_rebuilt(stripe, nodes.count());
            }
        }
        written
    }
}

/// Waits for some jobs, and keeps those that succeeded.
fn settle<T>(started: Vec<(Put, Pending<T>)>) -> Vec<(Put, T)> {
    let wait = |(put, pending): (Put, Pending<T>)| {
        let result = put.disk.settle(pending).ok()?;
        Some((put, result))
    };
    started.into_iter().filter_map(wait).collect()
}
