//! An open volume, and the parts that it is made of. Its operations are in the files named for
//! them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::data::{Appender, Streams};
use super::fs::{Holds, UnsavedAccesses};
use super::settings::{AccessTimes, Settings};
use super::space::{ReaderPins, Reclaimer, SpaceGauge};
use crate::backend::Space;
use crate::disk::{Disk, Disks, Generation};
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::meta::{Meta, Recompression, Time, Totals, Transaction};
use crate::stripe::{Framing, Store, StripeId};

pub(crate) struct Volume {
    pub(super) disks: Arc<Disks>,
    pub(super) store: Arc<Store>,
    pub(super) meta: Arc<Meta>,
    pub(crate) settings: Settings,
    pub(crate) access_times: Mutex<AccessTimes>,
    pub(super) unsaved_accesses: UnsavedAccesses,
    pub(super) streams: Mutex<Streams>,
    pub(super) appender: Appender,
    pub(super) gauge: Arc<SpaceGauge>,
    pub(super) reclaimer: Reclaimer,
    pub(super) pins: ReaderPins,
    pub(super) holds: Holds,
    /// The stripes that compaction could not read in full. Whoever compacts holds this lock.
    pub(super) unreadable_stripes: Mutex<BTreeSet<StripeId>, rank::Compaction>,
    pub(super) rolling_back: Mutex<(), rank::Rollback>,
    /// False once it is known that no move has left a forwarding file behind.
    pub(super) may_be_forwarding: AtomicBool,
    /// A copy of the record, so that asking for it costs no I/O.
    pub(super) recompression: Mutex<Option<Recompression>>,
    pub(super) counters: Counters,
    /// The generation this mount began with.
    pub(super) mount: Generation,
    pub(super) closed: AtomicBool,
}

#[derive(Default)]
pub(super) struct Counters {
    /// Counts of users' requests, by which background work knows to slow down.
    pub(super) reads: AtomicU64,
    pub(super) writes: AtomicU64,
    /// The sum of the counts of shortages and of changes among the disks, as `watch` last saw it.
    pub(super) changes_seen: AtomicU64,
}

impl Volume {
    pub(super) fn new(disks: Arc<Disks>, meta: Meta, settings: Settings) -> Self {
        let Settings { cache_bytes, open_shards, limits, .. } = settings;
        // Tags make a shard's table twice as large.
        let open_shards = open_shards >> u8::from(disks.keys.is_some());
        let store =
            Arc::new(Store::new(Arc::clone(&disks), cache_bytes, open_shards, limits.stripe_bytes));
        *store.framing.lock() =
            Framing { compression: settings.compression, shift: limits.frame_shift };
        let gauge = Arc::new(SpaceGauge::new(Arc::clone(&disks), Arc::clone(&store), limits));
        // It takes several stripes in flight to keep the links of all buckets busy.
        let read_ahead_bytes = cache_bytes.saturating_mul(if disks.has_bucket() { 2 } else { 1 });
        let meta = Arc::new(meta);
        Self {
            appender: Appender::new(
                Arc::clone(&disks),
                Arc::clone(&store),
                Arc::clone(&meta),
                Arc::clone(&gauge),
            ),
            disks,
            store,
            meta,
            gauge,
            settings,
            access_times: Mutex::default(),
            unsaved_accesses: UnsavedAccesses::default(),
            streams: Mutex::new(Streams::new(limits.stripe_bytes, read_ahead_bytes)),
            reclaimer: Reclaimer::default(),
            pins: ReaderPins::default(),
            holds: Holds::default(),
            unreadable_stripes: Mutex::default(),
            rolling_back: Mutex::default(),
            may_be_forwarding: AtomicBool::new(true),
            recompression: Mutex::default(),
            counters: Counters::default(),
            mount: Generation::default(),
            closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn disks(&self) -> &Arc<Disks> {
        &self.disks
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    /// For tests that look at the records themselves.
    #[cfg(test)]
    pub(crate) fn meta(&self) -> &Meta {
        &self.meta
    }

    pub(crate) fn appender(&self) -> &Appender {
        &self.appender
    }

    pub(crate) fn gauge(&self) -> &SpaceGauge {
        &self.gauge
    }

    pub(crate) fn reclaimer(&self) -> &Reclaimer {
        &self.reclaimer
    }

    pub(crate) fn pins(&self) -> &ReaderPins {
        &self.pins
    }

    pub(crate) fn now(&self) -> Time {
        self.disks.machine.now().into()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Fails unless changes can be made durable at present.
    pub(crate) fn require_writable(&self) -> Result<()> {
        if self.is_closed() {
            Err(Error::Closed)
        } else if !self.disks.is_writable() {
            Err(Error::ReadOnly)
        } else {
            self.disks.require_quorum(Disk::is_in_service)
        }
    }

    /// Runs a transaction, unless the volume is closed. That is checked under the metadata's lock,
    /// so that no change can succeed after the last commit of `close` has gathered the changes.
    pub(super) fn update<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.meta.update(
            |transaction| {
                if self.is_closed() { Err(Error::Closed) } else { change(transaction) }
            },
        )
    }

    /// How many requests users have made that read, and that write.
    pub(crate) fn activity(&self) -> (u64, u64) {
        (self.counters.reads.load(Relaxed), self.counters.writes.load(Relaxed))
    }

    pub(crate) fn totals(&self) -> Result<Totals> {
        self.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
    }

    /// Size and free space in user bytes.
    pub(crate) fn space(&self) -> Space {
        self.store.usable()
    }
}
