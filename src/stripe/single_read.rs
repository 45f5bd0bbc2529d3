//! Reads a few blocks of a local disk on the caller's own thread.
//!
//! Handing a small read to the disk's threads and back costs a fifth of its time on an SSD. The
//! price of doing without is that a disk which hangs takes the caller with it, so the caller must
//! hold nothing that others wait for, and somebody else must be ready to take over its request.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Chunk;
use super::frames::Readable;
use super::open_shards::OpenShard;
use super::record::StripeOffset;
use super::shard::Shard;
use super::store::Store;
use crate::code::Code;

/// In a longer read the handing over is lost.
const SINGLE_MAX_BYTES: usize = 64 << 10;

/// Payload bytes of a shard that is open. It needs no pin: an open file outlives its stripe.
pub(crate) struct SingleRead {
    shard: Shard,
    open: Arc<OpenShard>,
    bytes: Range<usize>,
}

impl Store {
    /// `None` unless the user bytes are stored as they are in one symbol, on a local disk that
    /// answers, and are not cached.
    pub(crate) fn plan_single_read(
        &self,
        readable: &Readable,
        offset: StripeOffset,
        length: usize,
    ) -> Option<SingleRead> {
        let stored = readable.stored_as_is(&(offset.index()..offset.index() + length));
        let (stripe, stored) = (&readable.stripe, stored.filter(|_| length <= SINGLE_MAX_BYTES)?);
        let pieces = stripe.data_pieces(&Code::shared(stripe.record.geometry), stored);
        let [(slot, part)] = <[_; 1]>::try_from(pieces).ok()?;
        let (name, bytes) =
            (stripe.shard_name(slot.node), stripe.layout().in_symbol(slot.symbol, part));
        if stripe.record.missing.contains(slot.node) || self.cache.prefix(name, &bytes).is_some() {
            return None;
        }
        let disk = self.disks.get(stripe.record.disks[slot.node]);
        let disk = disk.filter(|disk| !disk.is_bucket() && !disk.is_hung())?;
        let open = self.open_shards.get(name, &disk)?;
        Some(SingleRead { shard: self.shard(stripe, slot.node), open, bytes })
    }

    /// May never return. `None` after any fault, which an ordinary read must then deal with.
    pub(crate) fn read_single(
        &self,
        SingleRead { shard, open, bytes }: SingleRead,
    ) -> Option<Chunk> {
        let (blocks, table) = (shard.layout.blocks_of(&bytes), open.table.as_deref());
        let failed = |error: &_| open.disk.count_read_error(error);
        let run = shard.read_run(&failed, &*open.handle.file(), table, blocks);
        let whole = shard.layout.bytes_of(&run.blocks);
        self.cache.insert(
            shard.name,
            whole.start,
            run.verified(&whole).filter(|_| !run.table_is_bad)?,
        );
        run.verified(&bytes)
    }
}
