//! Reads what one request to one local disk can give, and has that disk's thread deliver it.
//!
//! A small read spends most of its time waking threads. The caller's thread still waits, to give up
//! on a disk that hangs, but the user need not wait for it to wake.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Chunk;
use super::fetch::{Purpose, read_runs};
use super::record::Stripe;
use super::store::Store;
use crate::code::Code;

/// Takes the verified bytes of a read, on any thread. It may be called after the read has returned,
/// if that gave up on the disk.
pub(crate) type Deliver = Arc<dyn Fn(&[u8]) + Send + Sync>;

impl Store {
    /// Stored bytes that lie in one symbol of a shard that is open. `None` leaves them to
    /// `read_stored`, which also deals with every failure.
    pub(super) fn read_single(
        &self,
        stripe: &Stripe,
        bytes: Range<usize>,
        deliver: &Deliver,
        wake_all: bool,
    ) -> Option<Chunk> {
        let pieces = stripe.data_pieces(&Code::shared(stripe.record.geometry), bytes);
        let [(slot, part)] = <[_; 1]>::try_from(pieces).ok()?;
        let (name, layout) = (stripe.shard_name(slot.node), stripe.layout());
        let bytes = layout.in_symbol(slot.symbol, part);
        if stripe.record.missing.contains(slot.node) || self.cache.prefix(name, &bytes).is_some() {
            return None;
        }
        let disk =
            self.disks.get(stripe.record.disks[slot.node]).filter(|disk| !disk.is_bucket())?;
        let kept = self.open_shards.get(name, &disk)?;
        let (owner, shard, deliver) =
            (Arc::clone(&disk), self.shard(stripe, slot.node), Arc::clone(deliver));
        let read = disk.read_shards(move |shards| {
            let blocks = vec![layout.blocks_of(&bytes)];
            let (open, runs) = read_runs(&owner, shards, shard, Some(kept), blocks, Purpose::User)?;
            let chunk = runs.first().and_then(|run| run.verified(&bytes));
            Ok((open, runs, chunk.inspect(|chunk| deliver(chunk))))
        });
        let (open, runs, chunk) =
            if wake_all { self.disks.wait_and_wake(read) } else { read.wait() }.ok()?;
        chunk.inspect(|_| self.account(stripe, slot.node, open, &runs, Purpose::User))
    }
}
