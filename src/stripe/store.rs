//! The sealed stripes of a pool. Most methods of `Store` are in the other files of this folder,
//! such as `read.rs`, `write.rs` and `repair.rs`.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::Cache;
use super::frames::Framing;
use super::open_shards::OpenShards;
use super::read_queues::ReadQueues;
use super::record::StripeId;
use super::requests::{Request, Requests};
use super::traffic::Traffic;
use crate::disk::{Disk, Disks};
use crate::lock::Mutex;

pub(crate) struct Store {
    pub(super) disks: Arc<Disks>,
    pub(super) cache: Cache,
    pub(super) open_shards: Arc<OpenShards>,
    /// The most user data a new stripe may hold.
    pub(super) stripe_bytes: usize,
    pub(crate) framing: Mutex<Framing>,
    /// The room that every disk keeps for the index to be rewritten.
    pub(super) index_headroom: AtomicU64,
    pub(super) read_queues: ReadQueues,
    pub(super) traffic: Mutex<Traffic>,
    pub(crate) requests: Requests,
}

impl Store {
    pub(crate) fn new(
        disks: Arc<Disks>,
        cache_bytes: u64,
        open_shards: usize,
        stripe_bytes: usize,
    ) -> Self {
        Self {
            requests: Requests::new(Arc::clone(&disks)),
            disks,
            cache: Cache::new(usize::try_from(cache_bytes).unwrap_or(usize::MAX)),
            open_shards: Arc::new(OpenShards::new(open_shards)),
            stripe_bytes,
            framing: Mutex::default(),
            index_headroom: AtomicU64::new(0),
            read_queues: ReadQueues::default(),
            traffic: Mutex::default(),
        }
    }

    /// Shrinks the cache's oversized buffers. Reads put this off, so call it when no user is
    /// waiting.
    pub(crate) fn tidy_cache(&self) {
        self.cache.tighten();
    }

    pub(crate) fn set_index_headroom(&self, bytes: u64) {
        self.index_headroom.store(bytes, Relaxed);
    }

    /// What repair has read and written since the pool was opened.
    pub(crate) fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    /// Asks for a stripe to be healed, one of whose shards could not be read or was wrong.
    pub(super) fn suspect(&self, stripe: StripeId, at_fault: Option<&Disk>) {
        self.requests.ask(Request::Heal { stripe, at_fault: at_fault.map(|disk| disk.id) });
    }

    /// Like `suspect`, after a read that failed. A request that a bucket fails says nothing of its
    /// other shards, so it never leads to a download of them all.
    pub(super) fn suspect_unread(&self, stripe: StripeId, disk: &Disk, error: &std::io::Error) {
        let is_at_fault = !crate::backend::is_shortage(error) && !disk.is_bucket();
        self.suspect(stripe, is_at_fault.then_some(disk));
    }
}
