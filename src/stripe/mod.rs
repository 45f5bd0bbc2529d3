//! Stripes: placing, writing, reading and repairing their shard files.
//!
//! A sealed stripe never changes, so the bytes that belong in a shard are known for good. That is
//! why shards are healed in place: writing the right bytes can spoil no good ones.

mod cache;
mod fetch;
mod files;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod layout;
mod mend;
mod placement;
mod read;
mod rebuild;
mod record;
mod shard;
mod staging;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

pub(crate) use cache::Chunk;
pub(crate) use fetch::coalesce;
pub(crate) use files::{Folder, ShardName};
pub(crate) use mend::Mended;
pub(crate) use placement::{Claim, stripe_capacity, stripe_level};
pub(crate) use rebuild::{Target, Traffic};
pub(crate) use record::{NodeSet, STRIPE_MAX_BYTES, Stripe, StripeId, StripeOffset, StripeRecord};
pub(crate) use staging::Staging;
pub(crate) use write::Sealed;

use crate::disk::{Disk, DiskId, Disks, Sign};

/// With more stripes than this waiting to be healed, the disk that gives one more is checked whole.
const SUSPECTS_FEW: usize = 16;
/// No more than this wait, since that check finds the rest.
const SUSPECTS_MAX: usize = 4096;

/// The sealed stripes of a pool.
pub(crate) struct Store {
    disks: Arc<Disks>,
    cache: cache::Cache,
    open_shards: fetch::OpenShards,
    /// The most user data a new stripe may hold.
    stripe_bytes: usize,
    /// The room that every disk keeps for the index to be rewritten.
    pub(crate) index_headroom: AtomicU64,
    /// Set when a stripe that lacks shards is sealed or freed, so that they must be counted again.
    pub(crate) recount: AtomicBool,
    /// Stripes in which a read failed, each with the disk at fault unless that was this machine.
    pub(crate) suspects: Mutex<BTreeMap<StripeId, Option<DiskId>>>,
    pub(crate) traffic: Mutex<Traffic>,
}

impl Store {
    pub(crate) fn new(
        disks: Arc<Disks>,
        cache_bytes: u64,
        open_shards: usize,
        stripe_bytes: usize,
    ) -> Self {
        Self {
            disks,
            cache: cache::Cache::new(usize::try_from(cache_bytes).unwrap_or(usize::MAX)),
            open_shards: fetch::OpenShards::new(open_shards),
            stripe_bytes,
            index_headroom: AtomicU64::new(0),
            recount: AtomicBool::new(false),
            suspects: Mutex::default(),
            traffic: Mutex::default(),
        }
    }

    /// Does what reads have put off, for a caller that nobody is waiting for.
    pub(crate) fn tidy_cache(&self) {
        self.cache.tighten();
    }

    /// Has a stripe checked and healed, a shard of which could not be read or was wrong.
    fn suspect(&self, id: StripeId, at_fault: Option<&Disk>) {
        let mut suspects = self.suspects.lock();
        if let Some(disk) = at_fault.filter(|_| suspects.len() >= SUSPECTS_FEW) {
            disk.doubt(Sign::ManySuspects);
        }
        if suspects.len() < SUSPECTS_MAX {
            let known = suspects.entry(id).or_default();
            *known = known.or(at_fault.map(|disk| disk.id));
        }
    }

    /// Has the disks checked whole whose suspect shards will not be healed before the pool closes.
    pub(crate) fn doubt_unhealed(&self) {
        let at_fault: Vec<DiskId> = self.suspects.lock().values().flatten().copied().collect();
        for disk in at_fault.into_iter().filter_map(|id| self.disks.get(id)) {
            disk.doubt(Sign::Damaged("a shard"));
        }
    }
}
