//! Finds room for a writer on a pool that looks full.
//!
//! Nobody is told `ENOSPC` while deleted files or snapshots, dead bytes or slack in the metadata
//! could still give the room: what background work would get to is done at once.

use super::compact::Urgency;
use crate::error::{Error, Result};
use crate::volume::commit::Commit;
use crate::volume::handle::Volume;

/// How often `make_room` tidies the metadata. An index shrinks over several checkpoints, but other
/// writers may keep it from ever being tidy, so there must be a limit.
const TIDYINGS_MAX: usize = 4;

impl Volume {
    /// Works until there is room for a stripe, and for `needed` bytes. Returns whether there is.
    pub(in crate::volume) fn make_room(&self, needed: u64) -> Result<bool> {
        let has = |bytes| !self.gauge.is_full() && self.space().free >= bytes;
        self.gauge.measure();
        if has(needed) {
            return Ok(true);
        } else if needed > self.space().total {
            return Ok(false);
        }
        // Aim for a whole stripe's worth. Stopping at the first free page would make each new
        // stripe smaller than the last.
        let stripe_bytes = self.settings.limits.stripe_bytes as u64;
        let wanted = needed.max(self.gauge.least_reserve().min(stripe_bytes));
        let mut tidyings = 0..TIDYINGS_MAX;
        loop {
            let worked = self.reclaim_some()?
                || (!has(needed) && tidyings.next().is_some() && self.tidy()?);
            // Another thread may have been freeing meanwhile.
            self.gauge.measure();
            if !worked || has(wanted) {
                return Ok(has(needed));
            }
        }
    }

    /// Refuses to add records to an index that is near its limit even with deleted files gone.
    pub(in crate::volume) fn require_index_room(&self) -> Result<()> {
        if !self.gauge.is_index_full() {
            return Ok(());
        }
        while self.reap_orphans()? || self.fold_snapshots()? {}
        self.tidy()?;
        if self.gauge.is_index_full() { Err(Error::NoSpace) } else { Ok(()) }
    }

    fn reclaim_some(&self) -> Result<bool> {
        let fold = || match self.fold_snapshots() {
            // Compaction may make the room that it lacks.
            Err(Error::NoSpace) => Ok(false),
            other => other,
        };
        if self.free_stripes()?
            || self.reap_orphans()?
            || fold()?
            || self.compact(Urgency::Full)? > 0
        {
            return Ok(true);
        }
        if self.disks.machine.threaded() {
            self.holds.await_leaving();
        }
        // Meanwhile other threads may have let go of a file, or emptied a stripe.
        Ok(self.reap_orphans()? || self.free_stripes()? || self.compact(Urgency::Full)? > 0)
    }

    /// Cuts the journal, the index and the open stripe to size. Returns whether that was called
    /// for.
    fn tidy(&self) -> Result<bool> {
        if !self.is_untidy() {
            return Ok(false);
        }
        match self.commit(Commit::Rest) {
            Err(Error::NoSpace) => Ok(false),
            other => other.map(|()| true),
        }
    }
}
