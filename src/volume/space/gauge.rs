//! Whether the pool is full, and the limits that follow from the size of its disks. The figures are
//! those of the last measurement, so that asking costs no I/O.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::disk::Disks;
use crate::meta::Log;
use crate::stripe::{AllocationClass, Store};
use crate::volume::settings::Limits;

const SPARE_STRIPES: u64 = 8;

pub(crate) struct SpaceGauge {
    disks: Arc<Disks>,
    store: Arc<Store>,
    limits: Limits,
    /// There is no room for another stripe of users' data, other than in the reserve.
    full: AtomicBool,
    /// The index is near the most that the format allows.
    index_full: AtomicBool,
    /// More disks than the parity have only that part of their reserve left which is for metadata.
    reserve_spent: AtomicBool,
    /// The reserve of the smallest disk.
    least_reserve: AtomicU64,
    /// The bytes of user data in a full stripe.
    stripe_bytes: AtomicU64,
}

impl SpaceGauge {
    pub(in crate::volume) fn new(disks: Arc<Disks>, store: Arc<Store>, limits: Limits) -> Self {
        let (full, index_full, reserve_spent) = Default::default();
        let (least_reserve, stripe_bytes) = (u64::MAX.into(), (limits.stripe_bytes as u64).into());
        Self { disks, store, limits, full, index_full, reserve_spent, least_reserve, stripe_bytes }
    }

    /// Asks the disks how much room they have.
    pub(crate) fn measure(&self) {
        self.disks.measure();
        self.note_space();
    }

    /// Updates the gauge from the free space that the disks last reported, without asking them.
    pub(in crate::volume) fn note_space(&self) {
        self.full.store(!self.store.has_room_for(AllocationClass::User), Relaxed);
        self.reserve_spent.store(self.room_for_records() == 0, Relaxed);
        self.least_reserve.store(self.store.least_reserve(), Relaxed);
        self.stripe_bytes.store(self.store.full_stripe_bytes() as u64, Relaxed);
    }

    /// How far the index may grow by records that are saved for snapshots, before more disks than
    /// the parity lack the room that compaction and repair need.
    pub(crate) fn room_for_records(&self) -> u64 {
        let members = self.disks.members().into_iter();
        let measured = members.filter(|it| it.takes_shards() && it.space.total > 0);
        let mut rooms: Vec<u64> =
            measured.map(|member| self.store.room_for_records(member.space)).collect();
        rooms.sort_unstable();
        rooms.get(self.disks.geometry().parity()).copied().unwrap_or(u64::MAX)
    }

    pub(in crate::volume) fn note_index(&self, log: &Log<'_>) {
        self.store.set_index_headroom(log.index_headroom());
        self.index_full.store(log.index_used_bytes() > self.limits.index_bytes, Relaxed);
    }

    pub(in crate::volume) fn is_full(&self) -> bool {
        self.full.load(Relaxed)
    }

    pub(in crate::volume) fn is_index_full(&self) -> bool {
        self.index_full.load(Relaxed)
    }

    /// Whether the index must not grow but by changes that free space.
    pub(in crate::volume) fn is_reserve_spent(&self) -> bool {
        self.reserve_spent.load(Relaxed) || self.is_index_full()
    }

    pub(in crate::volume) fn least_reserve(&self) -> u64 {
        self.least_reserve.load(Relaxed)
    }

    pub(in crate::volume) fn stripe_bytes(&self) -> u64 {
        self.stripe_bytes.load(Relaxed)
    }

    /// Whether there is room enough for stripes that only serve to keep files in order. Without
    /// them a pool fills to the last byte.
    pub(in crate::volume) fn has_room_to_spare(&self) -> bool {
        self.store.usable().free >= SPARE_STRIPES * self.stripe_bytes()
    }

    /// Whether less than an eighth of the pool is free, or there is no room to spare.
    pub(in crate::volume) fn is_short_of_room(&self) -> bool {
        let space = self.store.usable();
        space.free < (space.total / 8).max(SPARE_STRIPES * self.stripe_bytes())
    }

    /// How much memory the open stripes of all streams may take together.
    pub(in crate::volume) fn streams_limit(&self) -> usize {
        4 * self.limits.stripe_bytes
    }

    /// How long the journal may grow. It and a checkpoint's new pages must fit the reserve of the
    /// smallest disk.
    pub(crate) fn journal_limit(&self) -> usize {
        self.limits.journal_bytes.min((self.least_reserve() / 8) as usize)
    }

    /// How much memory the changes may take that no checkpoint has written yet.
    pub(in crate::volume) fn overlay_limit(&self) -> usize {
        self.limits.overlay_bytes.min((self.least_reserve() / 2) as usize)
    }
}
