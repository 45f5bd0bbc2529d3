//! Stripes that are still in memory: one open for appending, and a few waiting to be sealed.
//!
//! A stripe stays here, and readable, until its record is in the metadata.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Condvar;

use super::cache::Chunk;
use super::placement::{AllocationClass, Placement};
use super::record::{StripeId, StripeOffset};
use super::shard_names::ShardName;
use super::store::Store;
use super::write::Sealed;
use crate::backend::Buffer;
use crate::error::Result;
use crate::lock::Mutex;

/// Buffers kept for the next stripes, since fresh memory costs a page fault every 4 KiB.
const SPARES_MAX: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    Closed,
    Sealing,
}

struct Staged {
    data: Arc<Buffer>,
    length: usize,
    /// How much of it the current journal holds.
    journalled: usize,
    /// `None` for a stripe recovered from the journal, until it is placed anew.
    placement: Option<Placement>,
    phase: Phase,
    /// An attempt to seal it has failed.
    retried: bool,
}

#[derive(Default)]
struct State {
    stripes: BTreeMap<StripeId, Staged>,
    spares: Vec<Buffer>,
}

impl State {
    /// A buffer of at least this size. It may hold old data.
    fn buffer(&mut self, size: usize) -> Buffer {
        let fits = self.spares.iter().enumerate().filter(|(_, spare)| spare.len() >= size);
        match fits.min_by_key(|(_, spare)| spare.len()) {
            Some((at, _)) => self.spares.swap_remove(at),
            None => Buffer::zeroed(size),
        }
    }

    fn recycle(&mut self, buffer: Arc<Buffer>) {
        self.spares.extend(Arc::into_inner(buffer));
        if self.spares.len() > SPARES_MAX {
            self.spares.remove(0);
        }
    }

    fn open_stripe(&mut self) -> Option<(StripeId, &mut Staged)> {
        self.stripes
            .iter_mut()
            .next_back()
            .filter(|(_, staged)| staged.phase == Phase::Open)
            .map(|(id, staged)| (*id, staged))
    }
}

#[derive(Default)]
pub(crate) struct Staging {
    state: Mutex<State>,
    changed: Condvar,
}

impl Staging {
    /// Begins a new stripe, after the open one has been closed.
    pub(crate) fn open(&self, id: StripeId, placement: Placement) {
        let mut state = self.state.lock();
        let data = Arc::new(state.buffer(placement.capacity()));
        state.stripes.insert(
            id,
            Staged {
                data,
                length: 0,
                journalled: 0,
                placement: Some(placement),
                phase: Phase::Open,
                retried: false,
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
            retried: false,
        };
        self.state.lock().stripes.insert(id, staged);
    }

    /// The allocation class of the open stripe, if one is open.
    pub(crate) fn open_class(&self) -> Option<AllocationClass> {
        self.state.lock().open_stripe()?.1.placement.as_ref().map(|placement| placement.class)
    }

    /// Appends as much as fits to the open stripe, and says where and how much. A stripe that is
    /// full is left open, so that the caller can record the bytes before it may be sealed.
    pub(crate) fn append(&self, bytes: &[u8]) -> Option<(StripeId, StripeOffset, usize)> {
        let mut state = self.state.lock();
        let (id, staged) = state.open_stripe()?;
        let (start, count) =
            (staged.length, bytes.len().min(staged.placement.as_ref()?.capacity() - staged.length));
        Arc::get_mut(&mut staged.data).expect("an open stripe is not shared")[start..start + count]
            .copy_from_slice(&bytes[..count]);
        staged.length += count;
        (count > 0).then_some((id, StripeOffset(start as u32), count))
    }

    /// Closes the open stripe, which hands it to whoever seals.
    pub(crate) fn close(&self) {
        if let Some((_, staged)) = self.state.lock().open_stripe() {
            staged.phase = Phase::Closed;
            self.changed.notify_all();
        }
    }

    /// A copy of staged bytes, if the stripe is here and holds them.
    pub(crate) fn read(&self, id: StripeId, offset: StripeOffset, length: usize) -> Option<Chunk> {
        let state = self.state.lock();
        let staged = state.stripes.get(&id)?;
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
        let owns = |staged: &Staged| {
            staged
                .placement
                .as_ref()
                .map_or(staged.phase == Phase::Sealing, |placement| placement.salt == name.salt)
        };
        self.state.lock().stripes.get(&name.stripe).is_some_and(owns)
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

    /// Claims the oldest closed stripe for the caller to seal. `release` or `remove` must follow.
    pub(crate) fn claim(&self) -> Option<StripeId> {
        let mut state = self.state.lock();
        let (id, staged) =
            state.stripes.iter_mut().find(|(_, staged)| staged.phase == Phase::Closed)?;
        staged.phase = Phase::Sealing;
        Some(*id)
    }

    /// Waits until fewer than `limit` stripes are closed or being sealed, which gives `None`, or
    /// until there is one for the caller to seal.
    pub(crate) fn claim_while_at_least(&self, limit: usize) -> Option<StripeId> {
        let mut state = self.state.lock();
        while state.stripes.values().filter(|staged| staged.phase != Phase::Open).count() >= limit {
            if let Some((id, staged)) =
                state.stripes.iter_mut().find(|(_, staged)| staged.phase == Phase::Closed)
            {
                staged.phase = Phase::Sealing;
                return Some(*id);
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

    /// Writes the shards of a claimed stripe.
    pub(crate) fn seal(&self, id: StripeId, store: &Store) -> Result<Sealed> {
        let (placement, length) =
            self.with_claimed(id, |staged| (staged.placement.clone(), staged.length));
        let placement = match placement {
            Some(placement) => placement,
            None => store.place(id, id.0 as usize, AllocationClass::Upkeep, Some(length))?,
        };
        let size = placement.symbol_bytes_for(length);
        let padded = size * placement.geometry.data_symbols();
        let data = self.with_claimed(id, |staged| {
            staged.placement = Some(placement.clone());
            // Pad with zeros in place if possible. The buffer may be too small, or still be held by
            // a hung disk's job from an earlier attempt.
            if let Some(data) = Arc::get_mut(&mut staged.data).filter(|data| data.len() >= padded) {
                data[length..padded].fill(0);
            } else {
                let mut data = Buffer::zeroed(padded);
                data[..length].copy_from_slice(&staged.data[..length]);
                staged.data = Arc::new(data);
            }
            Chunk::of(Arc::clone(&staged.data))
        });
        let mut parity =
            Arc::new(self.state.lock().buffer(size * placement.geometry.parity_symbols()));
        let sealed = store.seal(id, &placement, &data, length, &mut parity);
        self.state.lock().recycle(parity);
        sealed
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
        self.with_claimed(id, |staged| (staged.phase, staged.retried) = (Phase::Closed, true));
        self.changed.notify_all();
    }

    /// Whether a claimed stripe has been given back before.
    pub(crate) fn is_retried(&self, id: StripeId) -> bool {
        self.with_claimed(id, |staged| staged.retried)
    }

    /// Drops a claimed stripe that is recorded or not needed, and tells where it was placed.
    pub(crate) fn remove(&self, id: StripeId) -> Option<Placement> {
        let mut state = self.state.lock();
        let staged = state.stripes.remove(&id)?;
        state.recycle(staged.data);
        self.changed.notify_all();
        staged.placement
    }

    /// Gives the spare buffers back to the system.
    pub(crate) fn trim(&self) {
        self.state.lock().spares.clear();
    }
}
