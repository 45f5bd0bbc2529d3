//! Writes the shards of several stripes one after another, and makes them durable together.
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

/// One shard on its way to a disk.
struct Put {
    /// Its stripe's place in the batch.
    place: usize,
    name: ShardName,
    disk: Arc<Disk>,
}

/// What a batch does for one stripe.
struct Entry {
    stripe: Stripe,
    /// Its shards were rebuilt rather than copied.
    is_rebuilt: bool,
    durable: NodeSet,
}

pub(crate) struct Batch<'a> {
    store: &'a Store,
    entries: Vec<Entry>,
    /// The shards of the latest stripe.
    writing: Vec<(Put, Pending<Handle>)>,
    /// For each earlier stripe, the shards that are written and not yet durable.
    unsynced: Vec<Vec<(Put, Handle)>>,
}

impl<'a> Batch<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self { store, entries: Vec::new(), writing: Vec::new(), unsynced: Vec::new() }
    }

    /// Waits for the writes of the last stripe, and starts those of this one.
    pub(crate) fn add(&mut self, stripe: &Stripe, targets: &[Target], shards: Gathered) {
        self.wait_for_writes();
        if self.unsynced.iter().map(Vec::len).sum::<usize>() >= self.store.unsynced_max {
            self.sync();
        }
        let (place, is_rebuilt) = (self.entries.len(), shards.is_rebuilt);
        self.entries.push(Entry {
            stripe: stripe.clone(),
            is_rebuilt,
            durable: NodeSet::default(),
        });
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
        self.sync();
        for Entry { stripe, durable, .. } in self.entries.iter().filter(|entry| entry.is_rebuilt) {
            self.store.traffic.lock().count_rebuilt(stripe, durable.count());
        }
        self.entries.iter().map(|entry| entry.durable).collect()
    }

    /// Syncs the shards that are written, and then each of their folders once.
    fn sync(&mut self) {
        // Each sync is a job of its own, so that a slow disk has the whole timeout for each.
        let sync = |(put, handle): (Put, Handle)| {
            let pending = put.disk.write_shards(move |shards| shards.finish_put(&*handle.file()));
            (put, pending)
        };
        let mut synced = Vec::new();
        for shards in std::mem::take(&mut self.unsynced) {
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

        // After a failed sync nothing is known of what a disk holds. Its later syncs may succeed
        // only because the error was reported already.
        let is_durable = |put: &&Put| named.contains(&folder_of(put)) && put.disk.is_in_service();
        for put in synced.iter().filter(is_durable) {
            self.entries[put.place].durable.insert(put.name.node);
        }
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
