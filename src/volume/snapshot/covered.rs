//! The ranges of a file that are saved for a snapshot.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::{Covered, FileOffset, InodeId, SnapshotId, Transaction, View};

/// What is saved of one file's content for one snapshot: some ranges, and the extents in them.
#[derive(Clone, Copy)]
pub(super) struct Layer {
    pub(super) file: InodeId,
    pub(super) snapshot: SnapshotId,
}

/// The parts of a range that lie in none of `taken`, which ascend and do not overlap.
pub(in crate::volume) fn gaps(range: &Range<u64>, taken: &[Range<u64>]) -> Vec<Range<u64>> {
    let (mut gaps, mut at) = (Vec::new(), range.start);
    for taken in taken {
        gaps.push(at..taken.start.min(range.end));
        at = at.max(taken.end);
    }
    gaps.push(at..range.end);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}

impl Layer {
    /// The number that its extents are stored under.
    pub(super) fn holder(self) -> InodeId {
        self.file.in_snapshot(self.snapshot)
    }

    fn key(self, end: u64) -> (InodeId, SnapshotId, FileOffset) {
        (self.file, self.snapshot, FileOffset(end))
    }

    /// The first `limit` ranges whose ends lie between two offsets, both included.
    fn ending(self, view: &View<'_>, from: u64, to: u64, limit: usize) -> Result<Vec<Range<u64>>> {
        let range = |((_, _, end), covered): ((_, _, FileOffset), Covered)| {
            Some(covered.start.0..end.0)
                .filter(|range| !range.is_empty())
                .ok_or(Error::Miscount("a saved range that is empty"))
        };
        view.scan(self.key(from)..=self.key(to), limit)?.into_iter().map(range).collect()
    }

    /// The first `limit` ranges that end after an offset.
    pub(super) fn after(self, view: &View<'_>, at: u64, limit: usize) -> Result<Vec<Range<u64>>> {
        self.ending(view, at.saturating_add(1), u64::MAX, limit)
    }

    /// The first `limit` ranges that overlap or touch a range, whole.
    pub(super) fn near(
        self,
        view: &View<'_>,
        range: &Range<u64>,
        limit: usize,
    ) -> Result<Vec<Range<u64>>> {
        let mut near = self.ending(view, range.start, range.end, limit)?;
        if near.len() < limit {
            near.extend(self.after(view, range.end, 1)?.pop_if(|next| next.start <= range.end));
        }
        Ok(near)
    }

    /// Adds a range, and returns the parts of it that are new.
    pub(super) fn cover(
        self,
        transaction: &mut Transaction<'_>,
        range: &Range<u64>,
    ) -> Result<Vec<Range<u64>>> {
        let near = self.near(&transaction.view(), range, usize::MAX)?;
        let new = gaps(range, &near);
        if !new.is_empty() {
            let start = near.first().map_or(range.start, |first| first.start.min(range.start));
            let end = near.last().map_or(range.end, |last| last.end.max(range.end));
            near.iter().for_each(|old| transaction.delete::<Covered>(&self.key(old.end)));
            transaction.put(&self.key(end), &Covered { start: FileOffset(start) });
        }
        Ok(new)
    }

    /// Takes from one of the ranges all that lies before an offset.
    pub(super) fn uncover(self, transaction: &mut Transaction<'_>, range: &Range<u64>, until: u64) {
        if until < range.end {
            transaction.put(&self.key(range.end), &Covered { start: FileOffset(until) });
        } else {
            transaction.delete::<Covered>(&self.key(range.end));
        }
    }
}
