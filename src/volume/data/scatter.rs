//! Tells whether a file's bytes lie scattered, and notes the ranges that may.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use super::extents::Mapped;
use crate::error::Result;
use crate::meta::{FileOffset, InodeId, Scattered, Transaction};
use crate::stripe::StripeId;

/// The sizes by which scatter is judged, which follow from that of a full stripe.
#[derive(Clone, Copy)]
pub(in crate::volume) struct Sizes {
    /// How much of a file is judged, and rewritten, at a time.
    pub(in crate::volume) window: u64,
    /// Reading a run this long takes far longer than seeking to it.
    pub(in crate::volume) long: u64,
    /// Less than this is not worth putting in order.
    pub(in crate::volume) least: u64,
}

impl Sizes {
    pub(in crate::volume) fn of(stripe_bytes: u64) -> Self {
        Self { window: stripe_bytes.max(1), long: stripe_bytes / 4, least: stripe_bytes / 64 }
    }
}

/// Notes that a range of a file may be scattered. It is widened to whole windows, so that few
/// writes change the record.
pub(in crate::volume) fn mark(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    range: Range<u64>,
    sizes: Sizes,
) -> Result<()> {
    let start = range.start - range.start % sizes.window;
    note(transaction, id, start..range.end.next_multiple_of(sizes.window))
}

/// Like `mark`, for exactly this range.
pub(in crate::volume) fn note(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    range: Range<u64>,
) -> Result<()> {
    let (key, end) = ((id, FileOffset(range.start)), FileOffset(range.end));
    if transaction.view().get::<Scattered>(&key)?.is_none_or(|noted| noted.end < end) {
        transaction.put(&key, &Scattered { end });
    }
    Ok(())
}

/// The keys of all of a file's notes.
pub(in crate::volume) fn notes_of(id: InodeId) -> RangeInclusive<(InodeId, FileOffset)> {
    (id, FileOffset(0))..=(id, FileOffset::MAX)
}

/// Drops the first notes of a file that is deleted. Defragmenting drops any beyond these.
pub(in crate::volume) fn drop_notes(transaction: &mut Transaction<'_>, id: InodeId) -> Result<()> {
    const BATCH: usize = 256;
    for (key, _) in transaction.view().scan::<Scattered>(notes_of(id), BATCH)? {
        transaction.delete::<Scattered>(&key);
    }
    Ok(())
}

/// Whether the extents of one window are worth rewriting: a quarter of their bytes are in short
/// *runs*. A run is extents that lie in order in one stripe. Overwriting a few bytes in it does not
/// cut it in two, so a database is not rewritten for every change.
pub(in crate::volume) fn is_scattered(extents: &[Mapped], sizes: Sizes) -> bool {
    let mut lengths: Vec<u64> = Vec::new();
    // For each stripe, its last extent so far, and which run that belongs to.
    let mut last: BTreeMap<StripeId, (Mapped, usize)> = BTreeMap::new();
    let mut previous_end = 0;
    for &mapped in extents {
        let continues = |(before, _): &&(Mapped, usize)| {
            let gap = mapped.extent.offset.index().checked_sub(before.stripe_bytes().end);
            let is_after_patch =
                gap.map(|gap| gap as u64) == mapped.start.checked_sub(before.end());
            let is_after_hole = gap == Some(0) && before.end() == previous_end;
            // Compaction leaves out the bytes that a patch has replaced.
            let lengths = u64::from(before.extent.length) + u64::from(mapped.extent.length);
            let is_packed =
                gap == Some(0) && mapped.start.saturating_sub(before.end()) < lengths / 4;
            is_after_patch || is_after_hole || is_packed
        };
        let run = last
            .get(&mapped.extent.stripe)
            .filter(continues)
            .map_or(lengths.len(), |(_, run)| *run);
        lengths.resize(lengths.len().max(run + 1), 0);
        lengths[run] += u64::from(mapped.extent.length);
        last.insert(mapped.extent.stripe, (mapped, run));
        previous_end = mapped.end();
    }
    let total: u64 = lengths.iter().sum();
    let short: Vec<u64> =
        lengths.into_iter().filter(|run| *run < sizes.long.min(total / 4)).collect();
    total >= sizes.least && short.len() >= 3 && 4 * short.iter().sum::<u64>() >= total
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::meta::Extent;
    use crate::stripe::StripeOffset;

    /// Judges 32 blocks of 100 bytes, given the start in the file, stripe and offset of each.
    fn judge(block: impl Fn(u32) -> (u32, u32, u32)) -> bool {
        let extent = |(start, stripe, offset): (u32, u32, u32)| Mapped {
            start: u64::from(start) * 100,
            extent: Extent {
                stripe: StripeId(stripe.into()),
                offset: StripeOffset(offset * 100),
                length: 100,
            },
        };
        is_scattered(&(0..32).map(block).map(extent).collect::<Vec<_>>(), Sizes::of(3200))
    }

    #[test]
    fn only_a_window_with_many_short_runs_is_scattered() {
        assert!(!judge(|at| (at, 1, at)), "in order");
        assert!(!judge(|at| (at, at / 11, at % 11)), "in three stripes");
        assert!(!judge(|at| (3 * at, 1, at)), "in order, with holes");
        assert!(!judge(|at| if at % 8 == 3 { (at, 2 + at, 0) } else { (at, 1, at) }), "patched");
        assert!(
            judge(|at| if at % 2 == 1 { (at, 2 + at, 0) } else { (at, 1, at) }),
            "half replaced"
        );
        assert!(judge(|at| (at, 1, 31 - at)), "backwards");
        assert!(judge(|at| (at, 1, 8 * at)), "mixed with other files");
        assert!(judge(|at| (at, at % 3, at / 3)), "from three stripes in turn");
    }
}
