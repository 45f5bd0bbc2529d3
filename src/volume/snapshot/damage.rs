//! Finds the files that have bytes which cannot be read, live and in each snapshot.

use std::collections::BTreeSet;
use std::ops::Range;

use super::layers::reach;
use crate::error::{Error, Result};
use crate::meta::{InodeId, Snapshot};
use crate::stripe::StripeId;
use crate::volume::data::Mapped;
use crate::volume::handle::Volume;
use crate::volume::space::windows;

/// Once so many files are named, each further one is named only where it is newest. A few files in
/// many snapshots must not fill the list.
const REPEATS_MAX: usize = 2000;

impl Volume {
    /// Adds to `damaged` the inodes with bytes in a stripe that cannot be read.
    pub(crate) fn find_damaged(
        &self,
        stripe: StripeId,
        damaged: &mut BTreeSet<InodeId>,
    ) -> Result<()> {
        let snapshots = self.snapshots()?;
        self.for_pieces(stripe, |pieces| {
            let extents = pieces.iter().flat_map(|piece| &piece.extents);
            extents
                .filter(|(holder, _)| holder.forwarded_stripe().is_none())
                .try_for_each(|(holder, mapped)| self.blame(*holder, *mapped, &snapshots, damaged))
        })
    }

    /// Adds the files that read an extent and fail to, newest first.
    fn blame(
        &self,
        holder: InodeId,
        mapped: Mapped,
        snapshots: &[Snapshot],
        damaged: &mut BTreeSet<InodeId>,
    ) -> Result<()> {
        let ((own, file), whole) = (holder.split(), mapped.start..mapped.end());
        // What the last one read that was found damaged, to spare the drives the same reads.
        let (mut failed, mut is_named) = (None, holder.is_live());
        if holder.is_live() && !damaged.contains(&holder) {
            if self.is_readable(mapped, std::slice::from_ref(&whole))? {
                return Ok(());
            }
            damaged.insert(holder);
            failed = Some(vec![whole]);
        }
        let may_read = |it: &Snapshot| holder.is_live() || it.moment.snapshot <= own;
        for Snapshot { moment, .. } in snapshots[..snapshots.partition_point(may_read)].iter().rev()
        {
            let id = file.in_snapshot(moment.snapshot);
            if is_named && damaged.len() >= REPEATS_MAX {
                break;
            } else if damaged.contains(&id) {
                is_named = true;
                continue;
            }
            let reach = self.meta.read(|view| reach(view, *moment, holder, mapped))?;
            if failed.as_ref() == Some(&reach.ranges) || !self.is_readable(mapped, &reach.ranges)? {
                damaged.insert(id);
                (failed, is_named) = (Some(reach.ranges), true);
            } else if reach.is_final {
                break;
            }
        }
        Ok(())
    }

    /// Whether an extent can be read in these ranges of its file.
    fn is_readable(&self, mapped: Mapped, ranges: &[Range<u64>]) -> Result<bool> {
        let parts = ranges.iter().filter_map(|range| mapped.within(range));
        let mut reads = parts.flat_map(|part| windows(part.stripe_bytes()));
        match reads.find_map(|window| self.read_stripe(mapped.extent.stripe, &window).err()) {
            // An I/O error, such as a shortage of memory, does not show that the file is damaged.
            // It must not be listed, since users delete the files that are.
            Some(error @ Error::Io { .. }) => Err(error),
            failure => Ok(failure.is_none()),
        }
    }
}
