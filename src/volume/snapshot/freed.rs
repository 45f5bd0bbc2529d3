//! Works out what deleting a snapshot would free: the bytes that nothing else reads.

use std::ops::{Range, RangeInclusive};

use super::covered::gaps;
use super::layers::reach;
use crate::error::Result;
use crate::meta::{Extent, FileOffset, InodeId, Moment, Reference, Snapshot, SnapshotId, View};
use crate::stripe::{StripeId, coalesce};
use crate::volume::data::{BATCH, Batch, FIRST, Mapped, is_shared};
use crate::volume::handle::Volume;

/// One snapshot, among the others.
struct Candidate<'a> {
    moment: Moment,
    earlier: &'a [Snapshot],
    /// The numbers of its layers, and of those of the deleted snapshots that it is heir to.
    holders: RangeInclusive<InodeId>,
}

impl Candidate<'_> {
    /// The ranges of a file in which an extent is read by this snapshot alone.
    fn sole_ranges(
        &self,
        view: &View<'_>,
        holder: InodeId,
        mapped: Mapped,
    ) -> Result<Vec<Range<u64>>> {
        if !self.holders.contains(&holder) {
            return Ok(Vec::new());
        }
        let mut sole = reach(view, self.moment, holder, mapped)?.ranges;
        for earlier in self.earlier.iter().rev() {
            let theirs = reach(view, earlier.moment, holder, mapped)?;
            sole = sole.iter().flat_map(|range| gaps(range, &theirs.ranges)).collect();
            if theirs.is_final || sole.is_empty() {
                break;
            }
        }
        Ok(sole)
    }

    /// Whether an extent is the first of this snapshot's in its stripe.
    fn is_first(&self, view: &View<'_>, holder: InodeId, mapped: Mapped) -> Result<bool> {
        let own = (mapped.extent.stripe, holder, FileOffset(mapped.start));
        let first = view.first::<Reference>((own.0, *self.holders.start(), FileOffset(0))..=own)?;
        Ok(first.is_some_and(|(key, _)| key == own))
    }
}

impl Volume {
    /// Every snapshot, oldest first, with the bytes of files that deleting it alone would free. It
    /// takes time in proportion to the extents that snapshots hold.
    pub(crate) fn snapshots_with_sizes(&self) -> Result<Vec<(Snapshot, u64)>> {
        let snapshots = self.snapshots()?;
        let freed = |(at, snapshot): (usize, &Snapshot)| {
            let next = snapshots.get(at + 1).map_or(SnapshotId::END, |next| next.moment.snapshot);
            let holders = InodeId(0).in_snapshot(snapshot.moment.snapshot)
                ..=InodeId::LIVE_MAX.in_snapshot(next.previous());
            let candidate =
                Candidate { moment: snapshot.moment, earlier: &snapshots[..at], holders };
            Ok((snapshot.clone(), self.freed_by(&candidate)?))
        };
        snapshots.iter().enumerate().map(freed).collect()
    }

    fn freed_by(&self, candidate: &Candidate<'_>) -> Result<u64> {
        let (mut freed, mut next) = (0, Some((*candidate.holders.start(), FileOffset(0))));
        while let Some(from) = next {
            let mut shared = Vec::new();
            next = self.meta.read(|view| {
                let rest = from..=(*candidate.holders.end(), FileOffset::MAX);
                let mut extents = view.scan::<Extent>(rest, BATCH / 8 + 1)?;
                let next = (extents.len() > BATCH / 8).then(|| extents.pop()).flatten();
                for ((holder, start), extent) in extents {
                    let mapped = Mapped { start: start.0, extent };
                    if !is_shared(view, extent.stripe)? {
                        let sole = candidate.sole_ranges(view, holder, mapped)?;
                        freed += sole.iter().map(|range| range.end - range.start).sum::<u64>();
                    } else if candidate.is_first(view, holder, mapped)? {
                        shared.push(extent.stripe);
                    }
                }
                Ok(next.map(|(key, _)| key))
            })?;
            for stripe in shared {
                freed += self.freed_in_shared(candidate, stripe)?;
            }
        }
        Ok(freed)
    }

    /// Where extents may share bytes, all that point into the stripe must be looked at.
    fn freed_in_shared(&self, candidate: &Candidate<'_>, stripe: StripeId) -> Result<u64> {
        let (mut used, mut staying, mut next) = (Vec::new(), Vec::new(), Some(FIRST));
        while let Some(from) = next {
            next = self.meta.read(|view| {
                let batch = Batch::read(view, stripe, from)?;
                for (holder, mapped) in batch.extents {
                    let sole = candidate.sole_ranges(view, holder, mapped)?;
                    let rest = gaps(&(mapped.start..mapped.end()), &sole);
                    let rest = rest.iter().filter_map(|range| mapped.within(range));
                    staying.extend(rest.map(Mapped::stripe_bytes));
                    used.push(mapped.stripe_bytes());
                }
                Ok(batch.next)
            })?;
            (used, staying) = (coalesce(used), coalesce(staying));
        }
        let length = |ranges: &[Range<usize>]| ranges.iter().map(Range::len).sum::<usize>() as u64;
        Ok(length(&used) - length(&staying))
    }
}
