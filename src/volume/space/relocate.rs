//! Moves live bytes out of a sealed stripe.
//!
//! The bytes are appended like any write. Extents that shared them still share them afterwards,
//! and one that changed meanwhile is left as it now is.

use std::ops::Range;

use super::forward::uncopied;
use crate::error::{Error, Result};
use crate::meta::{Extent, InodeId, Transaction};
use crate::stripe::{
    AllocationClass, Chunk, Lane, Origin, StripeId, StripeOffset, StripeRecord, coalesce,
};
use crate::volume::admission::Growth;
use crate::volume::data::{
    Batch, FIRST, Mapped, Piece, adjust_usage, insert, is_shared, overlapping, punch,
};
use crate::volume::handle::Volume;

pub(super) const WINDOW_BYTES: usize = 1 << 20;
/// With more pieces than this, a stripe is read whole rather than piece by piece.
const PIECES_MAX: usize = 32;

/// Some bytes of a stripe, and the extents that point to any of them.
pub(super) struct Part<'a> {
    pub(super) bytes: Range<usize>,
    pub(super) extents: &'a [(InodeId, Mapped)],
}

/// Where a range of a file was when it was read, and where its copy is.
struct Move {
    id: InodeId,
    old: Mapped,
    new: Mapped,
}

pub(in crate::volume) fn windows(bytes: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = bytes.end;
    bytes.step_by(WINDOW_BYTES).map(move |start| start..end.min(start + WINDOW_BYTES))
}

fn extent_of(stripe: StripeId, bytes: &Range<usize>) -> Extent {
    Extent { stripe, offset: StripeOffset(bytes.start as u32), length: bytes.len() as u32 }
}

impl Volume {
    /// Calls `visit` with the live pieces of a stripe, a batch at a time. Each batch is sorted by
    /// file and offset, so that a file's bytes stay together when they are moved.
    pub(in crate::volume) fn for_pieces(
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

    pub(in crate::volume) fn read_stripe(
        &self,
        stripe: StripeId,
        bytes: &Range<usize>,
    ) -> Result<Chunk> {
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
        let forwarding = InodeId::forwarding(stripe).ok_or_else(|| {
            Error::Unreadable(format!("stripe {stripe} has an impossible number"))
        })?;
        let whole = self.copy_out(stripe, forwarding, lane);
        let settled = self.settle_or_leave(stripe, forwarding);
        whole.and_then(|whole| settled.map(|()| whole))
    }

    /// Copies a stripe's live bytes. Their extents follow at once, unless they may share bytes.
    fn copy_out(&self, stripe: StripeId, forwarding: InodeId, lane: Lane) -> Result<bool> {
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
                    for bytes in self.meta.read(|view| uncopied(view, forwarding, window))? {
                        let part = &[Part { bytes: bytes.clone(), extents: &piece.extents }];
                        let record = |transaction: &mut Transaction<'_>, done, new: Extent| {
                            if is_shared(&transaction.view(), stripe)? {
                                self.forward(transaction, forwarding, bytes.start + done, new)
                            } else {
                                repoint(transaction, moves(part, done, new), new.stripe)
                            }
                        };
                        match all.as_ref().and_then(|all| all.get(bytes.clone())) {
                            Some(data) => self.append_copy(lane, part, data, record)?,
                            None => match self.read_stripe(stripe, &bytes) {
                                Ok(data) => self.append_copy(lane, part, &data, record)?,
                                Err(Error::Unreadable(_)) => whole = false,
                                Err(error) => return Err(error),
                            },
                        }
                    }
                }
            }
            Ok(())
        })?;
        Ok(whole)
    }

    /// Appends `bytes`, which are those of `parts` one after another, and points the parts' extents
    /// there.
    pub(super) fn relocate(&self, lane: Lane, parts: &[Part<'_>], bytes: &[u8]) -> Result<()> {
        self.append_copy(lane, parts, bytes, |transaction, done, new| {
            repoint(transaction, moves(parts, done, new), new.stripe)
        })
    }

    /// Appends the bytes of `parts`. `record` is given each extent that they go to, and how many of
    /// them came before it.
    fn append_copy(
        &self,
        lane: Lane,
        parts: &[Part<'_>],
        bytes: &[u8],
        record: impl Fn(&mut Transaction<'_>, usize, Extent) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            self.admit(Growth::Neutral)?;
            let mut turn = self.appender.lock();
            let Some((file, first)) = parts.first().and_then(|part| part.extents.first()) else {
                return Ok(());
            };
            let skipped = parts[0].bytes.start.saturating_sub(first.extent.offset.index());
            let origin = Origin { file: file.0, offset: first.start + (skipped + done) as u64 };
            let (rest, class) = (&bytes[done..], AllocationClass::Upkeep);
            let new = self.appender.append(&mut turn, lane, origin, rest, class)?;
            self.update(|transaction| record(transaction, done, new))?;
            done += new.length as usize;
        }
        Ok(())
    }
}

/// The moves that follow when the bytes of `parts`, from the `skipped`th on, are copied to `copy`.
fn moves(parts: &[Part<'_>], skipped: usize, copy: Extent) -> Vec<Move> {
    let (copied, mut at, mut moves) = (skipped..skipped + copy.length as usize, 0, Vec::new());
    for part in parts {
        for &(id, old) in part.extents {
            // The bytes that the extent and the part have in common, counted along all the parts.
            let along = |offset: usize| {
                at + offset.clamp(part.bytes.start, part.bytes.end) - part.bytes.start
            };
            let start = along(old.stripe_bytes().start).max(copied.start);
            let end = along(old.stripe_bytes().end).min(copied.end);
            if start < end {
                let first = part.bytes.start + start - at - old.extent.offset.index();
                let in_copy = copy.offset.index() + start - skipped;
                let extent = extent_of(copy.stripe, &(in_copy..in_copy + end - start));
                moves.push(Move {
                    id,
                    old,
                    new: Mapped { start: old.start + first as u64, extent },
                });
            }
        }
        at += part.bytes.len();
    }
    moves
}

/// Makes the moves, all to one stripe. Parts of a file that changed since it was read are left
/// alone. Neighbours are joined before any record changes, which saves most of the work.
fn repoint(
    transaction: &mut Transaction<'_>,
    mut moves: Vec<Move>,
    stripe: StripeId,
) -> Result<()> {
    moves.sort_by_key(|one| (one.id, one.new.start));
    moves.dedup_by_key(|one| (one.id, one.new.start, one.new.extent, one.old.extent.stripe));
    let mut joined: Vec<(InodeId, Mapped)> = Vec::new();
    for Move { id, old, new } in moves {
        let range = new.start..new.end();
        let present = overlapping(&transaction.view(), id, &range, usize::MAX)?;
        for current in present.into_iter().filter_map(|current| current.within(&range)) {
            let place = current.start..current.end();
            let is_unchanged = old.within(&place).is_some_and(|old| old.extent == current.extent);
            let Some(new) = new.within(&place).filter(|_| is_unchanged) else { continue };
            match joined.last_mut().filter(|(own, last)| *own == id && last.runs_into(new)) {
                Some((_, last)) => last.extent.length += new.extent.length,
                None => joined.push((id, new)),
            }
        }
    }
    for &(id, new) in &joined {
        punch(transaction, id, &(new.start..new.end()))?;
        insert(transaction, id, new, false)?;
    }
    // Bytes that several extents share are live only once.
    let used = coalesce(joined.iter().map(|(_, new)| new.stripe_bytes()).collect());
    match used.iter().map(Range::len).sum::<usize>() {
        0 => Ok(()),
        live => adjust_usage(transaction, stripe, |usage| usage.live += live as u32),
    }
}
