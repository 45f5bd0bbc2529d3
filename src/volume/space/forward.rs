//! Moves bytes that extents share, however many those are, so that they stay shared.
//!
//! Each byte is copied once, and the copy is recorded as an extent of the stripe's *forwarding
//! file*, at the offset that the byte has in the stripe. That file has no inode. The stripe's
//! extents then follow in transactions of bounded size, and the file is dropped. Since its extents
//! are like any others, they keep the copies alive and right meanwhile, over a crash too.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use crate::error::{Error, Result};
use crate::meta::{Extent, FileOffset, InodeId, Reference, Transaction, View};
use crate::stripe::StripeId;
use crate::volume::data::{BATCH, FIRST, Mapped, Position, bounded, insert, overlapping, punch};
use crate::volume::handle::Volume;
use crate::volume::snapshot::gaps;

/// How many extents follow in one transaction.
const FOLLOW_MAX: usize = BATCH / 8;

fn as_offsets(bytes: Range<usize>) -> Range<u64> {
    bytes.start as u64..bytes.end as u64
}

/// The parts of some bytes of a stripe that have no copy yet.
pub(super) fn uncopied(
    view: &View<'_>,
    forwarding: InodeId,
    bytes: Range<usize>,
) -> Result<Vec<Range<usize>>> {
    let range = as_offsets(bytes);
    let copies = overlapping(view, forwarding, &range, usize::MAX)?;
    let copied: Vec<_> = copies.into_iter().map(|copy| copy.start..copy.end()).collect();
    Ok(gaps(&range, &copied).into_iter().map(|gap| gap.start as usize..gap.end as usize).collect())
}

/// Points a batch of a stripe's extents to the copies of their bytes. Returns where to go on, and
/// whether any had a copy.
fn follow(
    transaction: &mut Transaction<'_>,
    (stripe, forwarding): (StripeId, InodeId),
    from: Position,
) -> Result<(Option<Position>, bool)> {
    let rest = (stripe, from.0, from.1)..=(stripe, InodeId::MAX, FileOffset::MAX);
    let references = transaction.view().scan::<Reference>(rest, FOLLOW_MAX + 1)?;
    let mut moved = 0;
    for (count, ((_, id, start), _)) in references.into_iter().enumerate() {
        if count == FOLLOW_MAX || moved >= FOLLOW_MAX {
            return Ok((Some((id, start)), moved > 0));
        }
        let extent = transaction.view().get::<Extent>(&(id, start))?;
        let extent = extent.ok_or(Error::Miscount("a reference to no extent"))?;
        let bytes = as_offsets(Mapped { start: start.0, extent }.stripe_bytes());
        // If it has more copies than this, the rest of it follows in the next pass.
        let copies = overlapping(&transaction.view(), forwarding, &bytes, BATCH)?;
        for copy in copies.into_iter().filter_map(|copy| copy.within(&bytes)) {
            let new = Mapped { start: start.0.saturating_add(copy.start - bytes.start), ..copy };
            punch(transaction, id, &(new.start..new.end()))?;
            insert(transaction, id, new, false)?;
            moved += 1;
        }
    }
    Ok((None, moved > 0))
}

impl Volume {
    /// Settles at the end of a move. Only if that fails is the file left to `settle_leftover`, which
    /// would otherwise drop it under a move that is still copying.
    pub(super) fn settle_or_leave(&self, stripe: StripeId, forwarding: InodeId) -> Result<()> {
        self.settle(stripe, forwarding).inspect_err(|_| self.may_be_forwarding.store(true, SeqCst))
    }

    /// Records the copy of a stripe's bytes from `start` on. Bytes that have one already keep it.
    pub(super) fn forward(
        &self,
        transaction: &mut Transaction<'_>,
        forwarding: InodeId,
        start: usize,
        extent: Extent,
    ) -> Result<()> {
        let copy = Mapped { start: start as u64, extent };
        let new = uncopied(&transaction.view(), forwarding, start..copy.end() as usize)?;
        for part in new.into_iter().filter_map(|bytes| copy.within(&as_offsets(bytes))) {
            insert(transaction, forwarding, part, true)?;
        }
        Ok(())
    }

    /// Has a stripe's extents follow all that was copied, and drops its forwarding file.
    fn settle(&self, stripe: StripeId, forwarding: InodeId) -> Result<()> {
        let all = 0..u64::MAX;
        if self.meta.read(|view| overlapping(view, forwarding, &all, 1))?.is_empty() {
            return Ok(());
        }
        // Users may share or save an extent behind the cursor, so the last pass must find none.
        let mut has_moved = true;
        while std::mem::take(&mut has_moved) {
            let mut next = Some(FIRST);
            while let Some(from) = next {
                let (rest, moved) =
                    self.maintain(|transaction| follow(transaction, (stripe, forwarding), from))?;
                (next, has_moved) = (rest, has_moved || moved);
            }
        }
        let (mut targets, mut at) = (BTreeSet::new(), 0);
        while at < all.end {
            at = self.maintain(|transaction| {
                let range = bounded(&transaction.view(), forwarding, at..all.end)?;
                let copies = overlapping(&transaction.view(), forwarding, &range, usize::MAX)?;
                targets.extend(copies.iter().map(|copy| copy.extent.stripe));
                punch(transaction, forwarding, &range).map(|()| range.end)
            })?;
        }
        // That has counted the copies as dead.
        targets.into_iter().try_for_each(|target| self.correct_usage(target).map(drop))
    }

    /// Finishes a move that a crash or an error cut short. Returns whether there was one.
    pub(super) fn settle_leftover(&self) -> Result<bool> {
        if !self.may_be_forwarding.swap(false, SeqCst) {
            return Ok(false);
        }
        let all = (InodeId::FIRST_FORWARDING, FileOffset(0))..=(InodeId::MAX, FileOffset::MAX);
        let settled = self.meta.read(|view| view.first::<Extent>(all)).and_then(|first| {
            let leftover = first.and_then(|((id, _), _)| Some((id.forwarded_stripe()?, id)));
            leftover.map_or(Ok(false), |(stripe, id)| self.settle(stripe, id).map(|()| true))
        });
        self.may_be_forwarding.fetch_or(!matches!(settled, Ok(false)), SeqCst);
        settled
    }
}
