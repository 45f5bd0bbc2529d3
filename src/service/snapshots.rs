//! The commands on snapshots. Whether a user may give them is the caller's to check.

use std::sync::atomic::Ordering::SeqCst;

use super::handle::Service;
use crate::error::{Error, Result};
use crate::meta::{Period, Snapshot};
use crate::volume::{Commit, Difference, SnapshotTotals};

impl Service {
    /// Takes a snapshot of every write that has returned, and makes it durable. Without a name it
    /// is named by the time. `period` is `None` unless the schedule takes it.
    pub(crate) fn create_snapshot(
        &self,
        name: Option<&str>,
        period: Option<Period>,
    ) -> Result<Snapshot> {
        self.require_writable()?;
        let snapshot = self.volume.take_snapshot(name, period)?;
        self.volume.sync().map_err(|error| {
            not_durable(&format!("the snapshot {:?} is taken", snapshot.name), &error)
        })?;
        Ok(snapshot)
    }

    /// Oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.volume.snapshots()
    }

    /// Oldest first, each with the bytes of files that deleting it alone would free. It reads all
    /// the extents that snapshots hold.
    pub(crate) fn snapshots_with_sizes(&self) -> Result<Vec<(Snapshot, u64)>> {
        self.volume.snapshots_with_sizes()
    }

    /// Deletes all of these durably, or none. Their space comes back in the background.
    pub(crate) fn delete_snapshots(&self, names: &[&str]) -> Result<()> {
        self.require_writable()?;
        self.volume.delete_snapshots(names)?;
        self.wake();
        self.volume
            .commit(Commit::Sync)
            .map_err(|error| not_durable("the deletion is made", &error))
    }

    /// Gives `visit` each difference between a snapshot and another, or the live files. It may take
    /// its time, and an error from it ends the walk.
    pub(crate) fn diff_snapshots(
        &self,
        old: &str,
        new: Option<&str>,
        visit: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<()> {
        self.volume.diff_snapshots(old, new, visit)
    }

    /// Returns the files to a snapshot, durably. Returns the new snapshot that keeps the state from
    /// before, which is named by the time unless `keep_as` is given. The pool must not be mounted.
    pub(crate) fn roll_back(&self, name: &str, keep_as: Option<&str>) -> Result<Snapshot> {
        self.require_writable()?;
        let kept = self.volume.begin_rollback(name, keep_as)?;
        let finish = || {
            while self.volume.continue_rollback()? {
                if !self.started.load(SeqCst) {
                    self.tick()?;
                }
            }
            self.volume.commit(Commit::Sync)
        };
        finish().map_err(|error| {
            Error::Refused(format!(
                "the rollback was cut short: {error}; if the snapshot {:?} is there at the next mount, the files are rolled back, and otherwise they are unchanged",
                kept.name
            ))
        })?;
        Ok(kept)
    }

    /// It needs no drive.
    pub(crate) fn snapshot_totals(&self) -> Result<SnapshotTotals> {
        self.volume.snapshot_totals()
    }

    /// Whether a user has changed anything since a snapshot was taken, in this mount or an earlier
    /// one. Access times do not count. It needs no drive.
    pub(crate) fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        self.volume.has_changed_since(snapshot.moment.snapshot)
    }
}

fn not_durable(done: &str, cause: &Error) -> Error {
    Error::Refused(format!("{done}, but a crash may still undo that: {cause}"))
}
