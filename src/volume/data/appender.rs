//! Appends files' data to the open stripes in memory, and seals the stripes that are full.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use super::extents::{BATCH, adjust_usage, drop_usage};
use super::pieces::{Batch, FIRST, REFERENCES_MAX};
use super::sorting::{choose_order, follow_order};
use super::writers::{Pace, Writers};
use crate::disk::Disks;
use crate::error::{Error, Result};
use crate::lock::{Mutex, MutexGuard, rank};
use crate::meta::{BytesSaved, Extent, Meta, Recompression, SealedShort, Totals, Usage};
use crate::stripe::{
    AllocationClass, Capacity, Compression, Lane, Origin, Request, Sealed, ShardName, Staging,
    Store, StripeId,
};
use crate::volume::space::SpaceGauge;

/// A writer waits while this many stripes are waiting for the disks.
const CLOSED_MAX: usize = 4;
/// An open stripe is closed once this many later ones have been opened. So the shards that are not
/// written yet are always among a disk's latest.
pub(crate) const OPEN_SPAN: usize = 20;
/// The memory that sorting one extent takes until the next checkpoint, with room to spare.
const SORTED_EXTENT_BYTES: usize = 768;

/// The append lock. It is held from appending data until the record that points to that data is
/// made, and while a commit gathers data, so that a commit has both or neither.
pub(in crate::volume) type Turn<'a> = MutexGuard<'a, usize, rank::Appender>;

pub(crate) struct Appender {
    disks: Arc<Disks>,
    store: Arc<Store>,
    meta: Arc<Meta>,
    gauge: Arc<SpaceGauge>,
    pub(in crate::volume) staging: Staging,
    pub(crate) writers: Writers,
    /// Counts the stripes that were opened. Each shifts its nodes by one more disk than the last,
    /// so that every disk gets data and parity in turn.
    rotation: Mutex<usize, rank::Appender>,
    /// Every stripe below this is staged, sealed or gone.
    next_stripe: AtomicU64,
}

impl Appender {
    pub(in crate::volume) fn new(
        disks: Arc<Disks>,
        store: Arc<Store>,
        meta: Arc<Meta>,
        gauge: Arc<SpaceGauge>,
    ) -> Self {
        let (staging, writers, rotation, next_stripe) = Default::default();
        Self { disks, store, meta, gauge, staging, writers, rotation, next_stripe }
    }

    /// Sets the number of the mount's first stripe, and how many the pool has sealed before it.
    pub(in crate::volume) fn begin(&self, first: StripeId, sealed_before: u64) {
        *self.lock() = sealed_before as usize;
        self.next_stripe.store(first.0, SeqCst);
    }

    pub(in crate::volume) fn lock(&self) -> Turn<'_> {
        self.rotation.lock()
    }

    /// The horizon: the number of the next stripe to be opened. No stripe exists at or above it,
    /// but for one whose files are being made at this moment.
    pub(crate) fn horizon(&self) -> StripeId {
        StripeId(self.next_stripe.load(SeqCst))
    }

    #[cfg(test)]
    pub(crate) fn staged_bytes(&self) -> usize {
        self.staging.backlog().0
    }

    /// The oldest stripe that is or will be staged.
    pub(crate) fn oldest_unsealed(&self) -> StripeId {
        let horizon = self.horizon();
        self.staging.oldest().unwrap_or(horizon)
    }

    /// Whether a shard that no record names may be one of a stripe that is not sealed yet.
    /// `horizon` is what `horizon` said before the shard was seen.
    pub(crate) fn may_be_staged(&self, shard: ShardName, horizon: StripeId) -> bool {
        shard.stripe >= horizon || self.staging.owns(shard)
    }

    pub(in crate::volume) fn pace(&self) -> Pace {
        Pace::new(self.disks.machine.uptime(), self.gauge.stripe_bytes())
    }

    /// Appends the start of `bytes`, which is not empty, to a lane's open stripe, or to the shared
    /// lane's if room is short. The caller must record the extent before it appends again or gives
    /// up its turn.
    pub(in crate::volume) fn append(
        &self,
        turn: &mut Turn<'_>,
        mut lane: Lane,
        origin: Origin,
        bytes: &[u8],
        class: AllocationClass,
    ) -> Result<Extent> {
        let breaks_max =
            (self.gauge.overlay_limit() / SORTED_EXTENT_BYTES).clamp(BATCH, REFERENCES_MAX / 2);
        loop {
            if (lane, class) == (Lane::Shared, AllocationClass::User)
                && self.staging.open_class() == Some(AllocationClass::Upkeep)
                && !self.store.has_room_for(AllocationClass::User)
            {
                return Err(Error::NoSpace);
            }
            if let Some((stripe, offset, count)) =
                self.staging.append(lane, origin, bytes, breaks_max)
            {
                // Data that is moved must not fill the pool by swelling under a weaker setting.
                if class == AllocationClass::Upkeep
                    && self.disks.may_be_compressed()
                    && (self.gauge.is_short_of_room() || self.is_conversion_resting())
                {
                    self.staging.must_shrink(stripe);
                }
                return Ok(Extent { stripe, offset, length: count as u32 });
            }
            self.staging.close_lane(lane);
            if lane == Lane::Shared {
                self.open_stripe(turn, lane, class)?;
            } else if !self.gauge.has_room_to_spare() {
                lane = Lane::Shared;
            } else {
                match self.open_stripe(turn, lane, AllocationClass::User) {
                    Err(Error::NoSpace) => lane = Lane::Shared,
                    other => other?,
                }
            }
        }
    }

    /// Whether a `convert` that counted on compression goes on under another setting, as after a
    /// reboot. If that cannot be told, it is taken to.
    fn is_conversion_resting(&self) -> bool {
        let setting = self.store.framing.lock().compression;
        let ordered = self.meta.read(|view| view.get::<Recompression>(&()));
        let differs = |it: Recompression| ![Compression::None, setting].contains(&it.compression);
        ordered.map_or(true, |ordered| ordered.is_some_and(differs))
    }

    /// Places a new stripe for a lane that has none open.
    fn open_stripe(&self, turn: &mut Turn<'_>, lane: Lane, class: AllocationClass) -> Result<()> {
        let capacity = if let Lane::Stream(_) = lane {
            let limit = self.gauge.streams_limit();
            let share = limit / self.writers.count_streams(self.pace());
            let share = share.min(self.gauge.stripe_bytes() as usize);
            self.staging.close_streams_down_to(limit.saturating_sub(share));
            Capacity::AtMost(share)
        } else {
            Capacity::Full
        };
        let id = StripeId(self.next_stripe.load(SeqCst));
        self.staging.close_before(StripeId(id.0.saturating_sub(OPEN_SPAN as u64)));
        self.seal_while_at_least(CLOSED_MAX)?;
        let changes = self.disks.changes();
        let placed = match self.store.place(id, **turn, AllocationClass::User, capacity) {
            Err(Error::NoSpace) if class == AllocationClass::Upkeep => {
                self.store.place(id, **turn, class, capacity)
            }
            other => other,
        };
        self.gauge.note_space();
        // A failed placement may have left a file on a disk that dropped out. Surveys delete
        // strays only below the horizon, so use up this stripe number.
        if placed.is_err()
            && (self.disks.changes() != changes || matches!(placed, Err(Error::Io { .. })))
        {
            self.next_stripe.store(id.next().0, SeqCst);
        }
        self.staging.open(lane, id, placed?);
        self.next_stripe.store(id.next().0, SeqCst);
        **turn += 1;
        Ok(())
    }

    /// Has a lane's next bytes begin a new stripe.
    pub(in crate::volume) fn close_lane(&self, lane: Lane) {
        let _appender = self.lock();
        self.staging.close_lane(lane);
    }

    /// Seals stripes, or waits for others to, until fewer than `limit` are closed.
    pub(in crate::volume) fn seal_while_at_least(&self, limit: usize) -> Result<()> {
        while let Some(id) = self.staging.claim_while_at_least(limit) {
            self.seal(id)?;
        }
        Ok(())
    }

    /// Seals every stripe, so that none remains that was placed before now.
    pub(crate) fn seal_all(&self) -> Result<()> {
        let _appender = self.lock();
        self.staging.close();
        self.seal_while_at_least(1)
    }

    /// Seals a closed stripe that nobody else is sealing, if there is one.
    pub(in crate::volume) fn seal_one(&self) -> Result<()> {
        self.staging.claim().map_or(Ok(()), |id| self.seal(id))
    }

    fn seal(&self, id: StripeId) -> Result<()> {
        let sealed = self.seal_claimed(id).inspect_err(|_| self.staging.release(id))?;
        let has_strays = self.staging.may_leave_strays(id);
        if let Some(placement) = self.staging.remove(id).filter(|_| !sealed) {
            self.store.abandon(id, &placement);
        }
        // A failed attempt or a crash may have left files on any disk. Surveys spare the files of a
        // staged stripe, so ask for new ones now that it is not staged any more.
        for disk in self.disks.present().iter().filter(|_| has_strays) {
            self.store.requests.ask(Request::Survey(disk.id));
        }
        Ok(())
    }

    /// Writes a stripe that this thread has claimed, and records it. Returns false, and writes
    /// nothing, if no extent points into it.
    fn seal_claimed(&self, id: StripeId) -> Result<bool> {
        if self.meta.read(|view| view.get::<Usage>(&id))?.is_none_or(|usage| usage.referenced == 0)
        {
            return self.meta.update(|transaction| drop_usage(transaction, id)).map(|()| false);
        }
        let order = self
            .staging
            .order(id, || choose_order(&self.meta.read(|view| Batch::read(view, id, FIRST))?))?;
        let changes = self.disks.changes();
        let Sealed { stripe, frames, is_short_of_room } = self.staging.seal(id, &self.store)?;
        let short = self.store.is_short(&stripe);
        self.meta.update(|transaction| {
            transaction.put(&id, &stripe.record);
            if let Some(frames) = &frames {
                transaction.put(&id, frames);
                let saved = u64::from(stripe.record.saved());
                transaction.modify(&(), |total: &mut BytesSaved| {
                    total.0 = total.0.saturating_add(saved)
                })?;
            }
            if is_short_of_room {
                transaction.put(&id, &SealedShort);
            }
            transaction.modify(&(), |totals: &mut Totals| totals.stripes_sealed += 1)?;
            order.iter().try_for_each(|order| follow_order(transaction, id, order))?;
            adjust_usage(transaction, id, |usage| {
                (usage.filled, usage.sealed, usage.short) = (stripe.record.length, true, short);
                // Sorting leaves out dead bytes.
                usage.live = usage.live.min(usage.filled);
            })?;
            self.staging.mark_recorded(id);
            Ok(())
        })?;
        // A disk that was swapped meanwhile may have been surveyed before there was a record.
        if self.disks.changes() != changes {
            stripe
                .record
                .disks
                .iter()
                .for_each(|disk| self.store.requests.ask(Request::Survey(*disk)));
        }
        if stripe.record.missing.count() > 0 {
            self.store.requests.ask(Request::Census);
        }
        Ok(true)
    }
}
