//! Moves live bytes out of a sealed stripe.
//!
//! The bytes are appended like any write. Extents that shared them still share them afterwards,
//! and one that changed meanwhile is left as it now is.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::{Extent, InodeId, Transaction};
use crate::stripe::{
    AllocationClass, Chunk, Lane, Origin, StripeId, StripeOffset, StripeRecord, coalesce,
};
use crate::volume::admission::Growth;
use crate::volume::data::{Batch, FIRST, Mapped, Piece, adjust_usage, insert, overlapping, punch};
use crate::volume::handle::Volume;

const WINDOW_BYTES: usize = 1 << 20;
/// With more pieces than this, a stripe is read whole rather than piece by piece.
const PIECES_MAX: usize = 32;

fn windows(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = bytes.end;
    bytes.step_by(WINDOW_BYTES).map(move |start| start..end.min(start + WINDOW_BYTES))
}

fn extent_of(stripe: StripeId, bytes: &Range<usize>) -> Extent {
    Extent { stripe, offset: StripeOffset(bytes.start as u32), length: bytes.len() as u32 }
}

impl Volume {
    /// Calls `visit` with the live pieces of a stripe, a batch at a time. Each batch is sorted by
    /// file and offset, so that a file's bytes stay together when they are moved.
    pub(super) fn for_pieces(
        &self,
        stripe: StripeId,
        mut visit: impl FnMut(Vec<Piece>) -> Result<()>,
    ) -> Result<()> {
        let mut from = Some(FIRST);
        while let Some(start) = from {
            let batch = self.meta.read(|view| Batch::read(view, stripe, start))?;
            visit(batch.sorted_pieces())?;
            from = batch.next;
        }
        Ok(())
    }

    pub(super) fn read_stripe(&self, stripe: StripeId, bytes: &Range<usize>) -> Result<Chunk> {
        let _pin = self.pins.pin();
        let source = self.meta.read(|view| self.locate(view, extent_of(stripe, bytes)))?;
        Ok(Chunk::join(&self.load(source)?))
    }

    /// Moves all that is live and readable out of a sealed stripe. Returns whether all was
    /// readable.
    pub(crate) fn evacuate(&self, stripe: StripeId) -> Result<bool> {
        self.evacuate_to(stripe, Lane::Shared)
    }

    pub(super) fn evacuate_to(&self, stripe: StripeId, lane: Lane) -> Result<bool> {
        let mut whole = true;
        let length = self
            .meta
            .read(|view| view.get::<StripeRecord>(&stripe))?
            .map_or(0, |record| record.length as usize);
        self.for_pieces(stripe, |pieces| {
            let all = (pieces.len() > PIECES_MAX)
                .then(|| self.read_stripe(stripe, &(0..length)).ok())
                .flatten();
            for piece in &pieces {
                for window in windows(piece.bytes.clone()) {
                    match all.as_ref().and_then(|all| all.get(window.clone())) {
                        Some(bytes) => self.relocate(lane, &piece.extents, window.start, bytes)?,
                        None => match self.read_stripe(stripe, &window) {
                            Ok(bytes) => {
                                self.relocate(lane, &piece.extents, window.start, &bytes)?
                            }
                            Err(Error::Unreadable(_)) => whole = false,
                            Err(error) => return Err(error),
                        },
                    }
                }
            }
            Ok(())
        })?;
        Ok(whole)
    }

    /// Appends bytes that start at `from` in their stripe, and points those parts of `extents` there
    /// that pointed to them.
    pub(super) fn relocate(
        &self,
        lane: Lane,
        extents: &[(InodeId, Mapped)],
        mut from: usize,
        mut bytes: &[u8],
    ) -> Result<()> {
        let Some((file, first)) = extents.first() else {
            return Ok(());
        };
        while !bytes.is_empty() {
            self.admit(Growth::Neutral)?;
            let mut turn = self.appender.lock();
            let offset = first.start + from.saturating_sub(first.extent.offset.index()) as u64;
            let origin = Origin { file: file.0, offset };
            let new =
                self.appender.append(&mut turn, lane, origin, bytes, AllocationClass::Upkeep)?;
            let moved = from..from + new.length as usize;
            self.update(|transaction| {
                let mut used = Vec::new();
                for (id, old) in extents {
                    used.extend(repoint(transaction, *id, *old, &moved, new)?);
                }
                // Bytes that several extents share are live only once.
                let live: usize = coalesce(used).iter().map(Range::len).sum();
                if live == 0 {
                    return Ok(());
                }
                adjust_usage(transaction, new.stripe, |usage| usage.live += live as u32)
            })?;
            (from, bytes) = (moved.end, &bytes[moved.len()..]);
        }
        Ok(())
    }

    /// Adds to `damaged` the inodes with bytes in a stripe that cannot be read.
    pub(crate) fn find_damaged(
        &self,
        stripe: StripeId,
        damaged: &mut BTreeSet<InodeId>,
    ) -> Result<()> {
        self.for_pieces(stripe, |pieces| {
            for (id, mapped) in pieces.iter().flat_map(|piece| &piece.extents) {
                if damaged.contains(id) {
                    continue;
                }
                match windows(mapped.stripe_bytes())
                    .find_map(|window| self.read_stripe(stripe, &window).err())
                {
                    // An I/O error, such as a shortage of memory, does not show that the file is
                    // damaged. It must not be listed, since users delete the files that are.
                    Some(error @ Error::Io { .. }) => return Err(error),
                    Some(_) => drop(damaged.insert(*id)),
                    None => {}
                }
            }
            Ok(())
        })
    }
}

/// Redirects part of the extent `old` to `new`, which is a copy of the `moved` bytes of its stripe.
/// Parts of the file that changed since `old` was read are left alone. Returns the ranges of the
/// old stripe that were redirected.
fn repoint(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    old: Mapped,
    moved: &Range<usize>,
    new: Extent,
) -> Result<Vec<Range<usize>>> {
    let mut repointed = Vec::new();
    let (start, end) =
        (old.stripe_bytes().start.max(moved.start), old.stripe_bytes().end.min(moved.end));
    if start >= end {
        return Ok(repointed);
    }
    let in_file = |offset: usize| old.start + (offset - old.extent.offset.index()) as u64;
    let range = in_file(start)..in_file(end);
    for current in overlapping(&transaction.view(), id, &range, usize::MAX)?
        .into_iter()
        .filter_map(|current| current.within(&range))
    {
        let place = current.start..current.end();
        if old.within(&place).is_some_and(|old| old.extent == current.extent) {
            let offset =
                StripeOffset(new.offset.0 + (current.extent.offset.index() - moved.start) as u32);
            punch(transaction, id, &place)?;
            insert(
                transaction,
                id,
                Mapped {
                    start: current.start,
                    extent: Extent { offset, length: current.extent.length, ..new },
                },
                false,
            )?;
            repointed.push(current.stripe_bytes());
        }
    }
    Ok(repointed)
}
