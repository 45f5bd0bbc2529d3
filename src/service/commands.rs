//! The commands that wait for background work: `repair`, `scrub`, and the end of a change to the
//! pool.

use std::time::Duration;

use super::handle::Service;
use super::report::{PoolState, RepairReport, RepairTraffic, ScrubReport};
use crate::error::{Error, Result};
use crate::lock::{FairMutexGuard, rank};
use crate::maintenance::{Order, Scheduler, Scope};
use crate::stripe::Request;
use crate::volume::Commit;

impl Service {
    /// Like `Volume::require_writable`, but the error tells the user how to get a writable pool.
    pub(super) fn require_writable(&self) -> Result<()> {
        let volume = &self.volume;
        volume.require_writable().map_err(|error| match error {
            Error::ReadOnly if volume.disks().is_minority() => Error::Minority(
                "the pool is read-only, since no majority of its disks is present: bring the others back, or if they were not written without these, unmount it and give --accept-minority".into(),
            ),
            Error::ReadOnly => {
                Error::Refused("the pool is open read-only: unmount it, and mount it for writing".into())
            }
            other => other,
        })
    }

    /// Runs the monitor with no grace period, so that lost disks are taken up at once, and requests
    /// a survey of every disk. Returns the scheduler, locked.
    fn look_afresh(&self) -> Result<FairMutexGuard<'_, Scheduler, rank::Scheduler>> {
        let volume = &self.volume;
        // Twice: the first round may only notice that a disk is lost, and the second bring it back.
        self.watch(Duration::ZERO)?;
        self.watch(Duration::ZERO)?;
        self.require_writable()?;
        let scheduler = self.scheduler.lock();
        volume
            .disks()
            .present()
            .iter()
            .for_each(|disk| volume.store().requests.ask(Request::Survey(disk.id)));
        Ok(scheduler)
    }

    /// Rebuilds all that is missing.
    pub(crate) fn repair(&self) -> Result<RepairReport> {
        let volume = &self.volume;
        let before = volume.store().traffic();
        let mut scheduler = self.look_afresh()?;
        volume.verify_small_files()?;
        scheduler.order(Order::CheckIndexes)?;
        drop(scheduler);
        self.finish(Scope::Repair)?;
        volume.commit(Commit::Periodic)?;
        let status = self.status();
        Ok(RepairReport {
            state: status.state,
            traffic: RepairTraffic::between(before, volume.store().traffic()),
            unrecoverable_files: status.damaged_files,
        })
    }

    /// Verifies every byte, and heals what it can.
    pub(crate) fn scrub(&self) -> Result<ScrubReport> {
        let volume = &self.volume;
        let before = volume.store().traffic();
        let mut scheduler = self.look_afresh()?;
        scheduler.order(Order::Scrub)?;
        drop(scheduler);
        self.finish(Scope::Scrub)?;
        volume.require_writable()?;
        volume.commit(Commit::Periodic)?;
        let (status, (_, tally)) = (self.status(), volume.upkeep()?.last_scrub.unwrap_or_default());
        Ok(ScrubReport {
            state: status.state,
            bytes_checked: tally.bytes_checked,
            blocks_healed: tally.blocks_healed,
            traffic: RepairTraffic::between(before, volume.store().traffic()),
            unrecoverable_files: status.damaged_files,
        })
    }

    /// Waits until the work of `add`, `remove`, `replace` and `convert` is done.
    pub(crate) fn settle(&self) -> Result<PoolState> {
        self.finish(Scope::Reshape)?;
        self.volume.require_writable()?;
        self.volume.commit(Commit::Periodic)?;
        let (status, situation) = (self.status(), self.shared.situation());
        let unconverted = self
            .shared
            .findings
            .lock()
            .census
            .as_ref()
            .is_some_and(|census| census.unconverted > 0);
        if unconverted || situation.members.keys().any(|id| situation.is_leaving(*id)) {
            return Err(Error::Refused("the change is held up by a disk that is away, damaged files or lack of room, and goes on by itself once that is put right: see `detfs status`".into()));
        }
        Ok(status.state)
    }
}
