//! Stripes that are still in memory: one in each lane that is open for appending, and a few that
//! wait to be sealed.
//!
//! A stripe stays here, and readable, until its record is in the metadata.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Condvar;

use super::cache::Chunk;
use super::frames::Compression;
use super::lane::{Lane, Origin, Sequence};
use super::placement::{AllocationClass, Capacity, Placement};
use super::record::{StripeId, StripeOffset};
use super::sealing::{Draft, Encoded, Order};
use super::shard_names::ShardName;
use super::spares::Spares;
use super::store::Store;
use super::write::Sealed;
use crate::backend::Buffer;
use crate::error::Result;
use crate::lock::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open(Lane),
    Closed,
    Sealing,
    /// Its record is made, and its extents no longer tell where bytes are in this buffer.
    Recorded,
}

struct Staged {
    data: Arc<Buffer>,
    length: usize,
    /// How much of it the current journal holds.
    journalled: usize,
    /// `None` for a stripe recovered from the journal, until it is placed anew.
    placement: Option<Placement>,
    phase: Phase,
    /// An attempt to seal it has failed, or a survey has spared a file that may not be its own.
    may_leave_strays: bool,
    sequence: Sequence,
    /// `None` seals the bytes as they were appended.
    order: Option<Order>,
    /// It is compressed with zstd, whatever the setting.
    must_shrink: bool,
    /// What the first attempt to seal it has made.
    encoded: Option<Arc<Encoded>>,
}

impl Staged {
    fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open(_))
    }
}

#[derive(Default)]
struct State {
    stripes: BTreeMap<StripeId, Staged>,
}

impl State {
    fn open_stripe(&mut self, lane: Lane) -> Option<(StripeId, &mut Staged)> {
        let mut stripes = self.stripes.iter_mut();
        stripes
            .find(|(_, staged)| staged.phase == Phase::Open(lane))
            .map(|(id, staged)| (*id, staged))
    }

    /// Claims the oldest closed stripe. Those that have no place yet come last: there may be no
    /// room for them, which must not hold up the stripes whose room is reserved.
    fn claim(&mut self) -> Option<StripeId> {
        let closed = self.stripes.iter_mut().filter(|(_, staged)| staged.phase == Phase::Closed);
        let (id, staged) = closed.min_by_key(|(_, staged)| staged.placement.is_none())?;
        staged.phase = Phase::Sealing;
        Some(*id)
    }
}

#[derive(Default)]
pub(crate) struct Staging {
    state: Mutex<State>,
    changed: Condvar,
    spares: Spares,
}

impl Staging {
    /// Begins a new stripe in a lane that has no open one.
    pub(crate) fn open(&self, lane: Lane, id: StripeId, placement: Placement) {
        // A much larger buffer would count against the streams' memory for nothing.
        let capacity = placement.capacity();
        let most = if lane == Lane::Shared { usize::MAX } else { capacity + capacity / 8 };
        let data = Arc::new(self.spares.take(capacity..=most));
        self.state.lock().stripes.insert(
            id,
            Staged {
                data,
                length: 0,
                journalled: 0,
                placement: Some(placement),
                phase: Phase::Open(lane),
                may_leave_strays: false,
                sequence: Sequence::default(),
                order: None,
                must_shrink: false,
                encoded: None,
            },
        );
    }

    /// Stages a stripe whose data was recovered from the journal. It is closed, and waits to be
    /// sealed.
    pub(crate) fn recover(&self, id: StripeId, bytes: Vec<u8>) {
        let length = bytes.len();
        let staged = Staged {
            data: Arc::new(bytes.into()),
            length,
            journalled: length,
            placement: None,
            phase: Phase::Closed,
            may_leave_strays: false,
            sequence: Sequence::unknown(),
            order: None,
            must_shrink: false,
            encoded: None,
        };
        self.state.lock().stripes.insert(id, staged);
    }

    /// The allocation class of the shared lane's open stripe, if it has one.
    pub(crate) fn open_class(&self) -> Option<AllocationClass> {
        let mut state = self.state.lock();
        state.open_stripe(Lane::Shared)?.1.placement.as_ref().map(|placement| placement.class)
    }

    /// Appends as much as fits to a lane's open stripe, and says where and how much. A stripe that
    /// is full is left open, so that the caller can record the bytes before it may be sealed. One
    /// that is out of order counts as full at `breaks_max` extents, since sorting it changes them
    /// all in one transaction.
    pub(crate) fn append(
        &self,
        lane: Lane,
        origin: Origin,
        bytes: &[u8],
        breaks_max: usize,
    ) -> Option<(StripeId, StripeOffset, usize)> {
        let mut state = self.state.lock();
        let (id, staged) = state.open_stripe(lane)?;
        let (start, count) =
            (staged.length, bytes.len().min(staged.placement.as_ref()?.capacity() - staged.length));
        if count == 0 || (staged.sequence.is_out_of_order && staged.sequence.breaks >= breaks_max) {
            return None;
        }
        Arc::get_mut(&mut staged.data).expect("an open stripe is not shared")[start..start + count]
            .copy_from_slice(&bytes[..count]);
        staged.length += count;
        staged.sequence.note(origin, count);
        Some((id, StripeOffset(start as u32), count))
    }

    /// Has a staged stripe compressed with zstd, whatever the setting.
    pub(crate) fn must_shrink(&self, id: StripeId) {
        self.state
            .lock()
            .stripes
            .get_mut(&id)
            .into_iter()
            .for_each(|staged| staged.must_shrink = true);
    }

    /// Closes a lane's open stripe, which hands it to whoever seals.
    pub(crate) fn close_lane(&self, lane: Lane) {
        if let Some((_, staged)) = self.state.lock().open_stripe(lane) {
            staged.phase = Phase::Closed;
            self.changed.notify_all();
        }
    }

    /// Closes every open stripe.
    pub(crate) fn close(&self) {
        self.close_before(StripeId(u64::MAX));
    }

    /// Closes the open stripes that have a lower number than `end`.
    pub(crate) fn close_before(&self, end: StripeId) {
        let mut state = self.state.lock();
        let open = state.stripes.range_mut(..end).map(|(_, staged)| staged);
        self.close_beyond(open.filter(|staged| staged.is_open()), |_| 1, 0);
    }

    /// Closes the fullest open stripes, until those left hold at most `bytes`.
    pub(crate) fn close_down_to(&self, bytes: usize) {
        let mut state = self.state.lock();
        let mut open: Vec<_> =
            state.stripes.values_mut().filter(|staged| staged.is_open()).collect();
        open.sort_by_key(|staged| staged.length);
        self.close_beyond(open.into_iter(), |staged| staged.length, bytes);
    }

    /// Closes the oldest of the streams' stripes, until those left take at most `bytes` of memory.
    pub(crate) fn close_streams_down_to(&self, bytes: usize) {
        let mut state = self.state.lock();
        let is_streams =
            |staged: &&mut Staged| matches!(staged.phase, Phase::Open(Lane::Stream(_)));
        let open = state.stripes.values_mut().rev().filter(is_streams);
        self.close_beyond(open, |staged| staged.data.len(), bytes);
    }

    /// Leaves open as many of the first of `open` as weigh at most `limit`, and closes the rest.
    fn close_beyond<'a>(
        &self,
        open: impl Iterator<Item = &'a mut Staged>,
        weight: fn(&Staged) -> usize,
        limit: usize,
    ) {
        let mut sum = 0;
        for staged in open {
            sum += weight(staged);
            if sum > limit {
                staged.phase = Phase::Closed;
                self.changed.notify_all();
            }
        }
    }

    /// A copy of staged bytes, if the stripe is here and holds them.
    pub(crate) fn read(&self, id: StripeId, offset: StripeOffset, length: usize) -> Option<Chunk> {
        let state = self.state.lock();
        let staged = state.stripes.get(&id).filter(|staged| staged.phase != Phase::Recorded)?;
        let bytes = staged.data[..staged.length].get(offset.index()..offset.index() + length)?;
        Some(Buffer::from(bytes.to_vec()).into())
    }

    pub(crate) fn count(&self) -> usize {
        self.state.lock().stripes.len()
    }

    pub(crate) fn oldest(&self) -> Option<StripeId> {
        self.state.lock().stripes.keys().next().copied()
    }

    /// Whether a shard file may belong to a staged stripe. While a recovered stripe is being placed
    /// its salt is not known here, so every file with its number counts.
    pub(crate) fn owns(&self, name: ShardName) -> bool {
        let owns = |staged: &mut Staged| match &staged.placement {
            Some(placement) => placement.salt == name.salt,
            None => {
                // The file may as well be one from before the crash.
                staged.may_leave_strays |= staged.phase == Phase::Sealing;
                staged.phase == Phase::Sealing
            }
        };
        self.state.lock().stripes.get_mut(&name.stripe).is_some_and(owns)
    }

    /// How many bytes are staged, and how many of them the journal lacks.
    pub(crate) fn backlog(&self) -> (usize, usize) {
        self.state.lock().stripes.values().fold((0, 0), |(all, new), staged| {
            (all + staged.length, new + staged.length - staged.journalled)
        })
    }

    /// Hands over the bytes that the journal lacks, and counts them as journalled.
    pub(crate) fn take_tails(&self, mut to: impl FnMut(StripeId, StripeOffset, &[u8])) {
        for (id, staged) in &mut self.state.lock().stripes {
            if staged.journalled < staged.length {
                to(
                    *id,
                    StripeOffset(staged.journalled as u32),
                    &staged.data[staged.journalled..staged.length],
                );
                staged.journalled = staged.length;
            }
        }
    }

    /// Passes all staged bytes to `to`, for a new journal to start with.
    pub(crate) fn for_each(&self, mut to: impl FnMut(StripeId, StripeOffset, &[u8])) {
        for (id, staged) in self.state.lock().stripes.iter().filter(|(_, staged)| staged.length > 0)
        {
            to(*id, StripeOffset(0), &staged.data[..staged.length]);
        }
    }

    /// Claims a closed stripe for the caller to seal. `release` or `remove` must follow.
    pub(crate) fn claim(&self) -> Option<StripeId> {
        self.state.lock().claim()
    }

    /// Waits until fewer than `limit` stripes are closed or being sealed, which gives `None`, or
    /// until there is one for the caller to seal.
    pub(crate) fn claim_while_at_least(&self, limit: usize) -> Option<StripeId> {
        let mut state = self.state.lock();
        while state.stripes.values().filter(|staged| !staged.is_open()).count() >= limit {
            // A writer that sealed beside the others would come back late to fill the next stripe.
            let is_helped =
                limit > 1 && state.stripes.values().any(|staged| staged.phase == Phase::Sealing);
            if !is_helped && let Some(id) = state.claim() {
                return Some(id);
            }
            self.changed.wait(state.raw());
        }
        None
    }

    /// Waits a while for a stripe to be closed.
    pub(crate) fn await_closed(&self, time: std::time::Duration) {
        let mut state = self.state.lock();
        if !state.stripes.values().any(|staged| staged.phase == Phase::Closed) {
            self.changed.wait_for(state.raw(), time);
        }
    }

    /// The order in which a claimed stripe is sealed, if not as it was appended. If it is out of
    /// order, `choose` decides that, and only once: a disk may keep a shard from a failed attempt,
    /// so every attempt must write the same bytes.
    pub(crate) fn order(
        &self,
        id: StripeId,
        choose: impl FnOnce() -> Result<Option<Order>>,
    ) -> Result<Option<Order>> {
        if self.with_claimed(id, |staged| staged.sequence.is_out_of_order) {
            let order = choose()?;
            self.with_claimed(id, |staged| {
                // Only damaged records point past the end. They must cost no other file its data.
                let is_inside =
                    |order: &Order| order.iter().all(|bytes| bytes.end <= staged.length);
                (staged.order, staged.sequence.is_out_of_order) = (order.filter(is_inside), false)
            });
        }
        Ok(self.with_claimed(id, |staged| staged.order.clone()))
    }

    /// Writes the shards of a claimed stripe.
    pub(crate) fn seal(&self, id: StripeId, store: &Store) -> Result<Sealed> {
        let (placement, order, appended) = self.with_claimed(id, |staged| {
            (staged.placement.clone(), staged.order.clone(), staged.length)
        });
        let length = order.as_ref().map_or(appended, |order| order.iter().map(Range::len).sum());
        let placement = match placement {
            Some(placement) => placement,
            None => store.place(
                id,
                id.0 as usize,
                AllocationClass::Upkeep,
                Capacity::Exactly(length),
            )?,
        };
        self.with_claimed(id, |staged| staged.placement = Some(placement.clone()));
        let encoded = self.encoded(id, &placement, order, store)?;
        store.write_stripe(&placement, &encoded)
    }

    /// Encodes a claimed stripe, unless an earlier attempt has.
    fn encoded(
        &self,
        id: StripeId,
        placement: &Placement,
        order: Option<Order>,
        store: &Store,
    ) -> Result<Arc<Encoded>> {
        let (earlier, length, must_shrink) = self
            .with_claimed(id, |staged| (staged.encoded.clone(), staged.length, staged.must_shrink));
        if let Some(encoded) = earlier {
            return Ok(encoded);
        }
        let draft = match order {
            Some(order) => {
                let appended = self.with_claimed(id, |staged| Arc::clone(&staged.data));
                Draft::sorted(&appended, &order, placement, &self.spares)
            }
            None => Draft { data: self.padded(id, placement.padded_bytes(length)), length },
        };
        let mut framing = *store.framing.lock();
        if must_shrink {
            framing.compression = Compression::Zstd;
        }
        let encoded = Arc::new(store.encode(id, placement, draft, framing, &self.spares)?);
        self.with_claimed(id, |staged| staged.encoded = Some(Arc::clone(&encoded)));
        Ok(encoded)
    }

    /// A claimed stripe's bytes, with zeros after them up to `size`.
    fn padded(&self, id: StripeId, size: usize) -> Arc<Buffer> {
        self.with_claimed(id, |staged| {
            let length = staged.length;
            // Pad in place, unless the buffer is too small.
            if let Some(data) = Arc::get_mut(&mut staged.data).filter(|data| data.len() >= size) {
                data[length..size].fill(0);
            } else {
                let mut data = Buffer::zeroed(size);
                data[..length].copy_from_slice(&staged.data[..length]);
                staged.data = Arc::new(data);
            }
            Arc::clone(&staged.data)
        })
    }

    /// Stops serving reads of a claimed stripe. To be called in the transaction that records it,
    /// once that can no longer fail.
    pub(crate) fn mark_recorded(&self, id: StripeId) {
        self.with_claimed(id, |staged| staged.phase = Phase::Recorded);
    }

    fn with_claimed<T>(&self, id: StripeId, work: impl FnOnce(&mut Staged) -> T) -> T {
        work(
            self.state
                .lock()
                .stripes
                .get_mut(&id)
                .expect("a claimed stripe stays until it is removed"),
        )
    }

    /// Gives back a claimed stripe that could not be sealed.
    pub(crate) fn release(&self, id: StripeId) {
        self.with_claimed(id, |staged| {
            (staged.phase, staged.may_leave_strays) = (Phase::Closed, true)
        });
        self.changed.notify_all();
    }

    /// Whether the disks need a survey once a claimed stripe is sealed.
    pub(crate) fn may_leave_strays(&self, id: StripeId) -> bool {
        self.with_claimed(id, |staged| staged.may_leave_strays)
    }

    /// Drops a claimed stripe that is recorded or not needed, and tells where it was placed.
    pub(crate) fn remove(&self, id: StripeId) -> Option<Placement> {
        let staged = self.state.lock().stripes.remove(&id)?;
        if let Some(encoded) = staged.encoded.and_then(Arc::into_inner) {
            encoded.recycle(&self.spares);
        }
        self.spares.keep(staged.data);
        self.changed.notify_all();
        staged.placement
    }

    /// Gives the spare buffers back to the system.
    pub(crate) fn trim(&self) {
        self.spares.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_spared_while_a_recovered_stripe_is_placed_calls_for_another_survey() {
        let (staging, stripe) = (Staging::default(), StripeId(7));
        let old = ShardName { stripe, salt: 1, node: 0 };
        staging.recover(stripe, vec![1; 10]);
        assert!(!staging.owns(old));
        assert_eq!(staging.claim(), Some(stripe));
        assert!(!staging.may_leave_strays(stripe));
        assert!(staging.owns(old) && staging.may_leave_strays(stripe));
    }
}
