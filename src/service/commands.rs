//! The commands that order background work or wait for it: `repair`, `scrub`, `clear`, and the end
//! of a change to the pool.

use std::path::Path;
use std::time::Duration;

use super::handle::Service;
use super::prose::listed;
use super::report::{DiskState, PoolState, RepairReport, RepairTraffic, ScrubReport, Status};
use crate::backend::printable;
use crate::error::{Error, Result};
use crate::lock::{FairMutexGuard, rank};
use crate::maintenance::{Depth, Order, Scheduler, Scope};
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

    /// Has the background work look for all that is missing, without waiting out the grace period.
    pub(crate) fn begin_repair(&self) -> Result<()> {
        let mut scheduler = self.look_afresh()?;
        self.volume.verify_small_files()?;
        scheduler.order(Order::CheckIndexes)?;
        self.note("repair_started", "began a repair");
        Ok(())
    }

    /// Rebuilds all that is missing.
    pub(crate) fn repair(&self) -> Result<RepairReport> {
        let volume = &self.volume;
        let before = volume.store().traffic();
        self.begin_repair()?;
        self.finish(Scope::Repair)?;
        volume.commit(Commit::Periodic)?;
        let status = self.status();
        let traffic = RepairTraffic::between(before, volume.store().traffic());
        Ok(RepairReport {
            state: status.state,
            traffic,
            reason: (traffic.bytes_rebuilt == 0).then(|| why_nothing_was_rebuilt(&status)),
            unrecoverable_files: status.damaged_files,
            advice: status.advice,
        })
    }

    /// Has the background work resume a scrub that is paused, or else begin one.
    pub(crate) fn begin_scrub(&self, depth: Depth) -> Result<()> {
        self.look_afresh()?.order(Order::Scrub(depth))
    }

    /// Verifies every byte, and heals what it can.
    pub(crate) fn scrub(&self) -> Result<ScrubReport> {
        self.scrub_to(Depth::Download)
    }

    pub(crate) fn scrub_to(&self, depth: Depth) -> Result<ScrubReport> {
        let volume = &self.volume;
        let (before, cancelled_at) = (volume.store().traffic(), volume.scrub_stop()?.cancelled_at);
        self.begin_scrub(depth)?;
        self.finish(Scope::Scrub)?;
        volume.require_writable()?;
        let stop = volume.scrub_stop()?;
        if stop.paused {
            return Err(Error::Refused("the scrub was paused: `detfs scrub` resumes it".into()));
        } else if stop.cancelled_at != cancelled_at {
            return Err(Error::Refused("the scrub was cancelled before its end".into()));
        }
        volume.commit(Commit::Periodic)?;
        let (status, (_, tally)) = (self.status(), volume.upkeep()?.last_scrub.unwrap_or_default());
        Ok(ScrubReport {
            state: status.state,
            bytes_checked: tally.bytes_checked,
            bytes_listed: volume.scrub_listing()?.bytes_of_last,
            blocks_healed: tally.blocks_healed,
            traffic: RepairTraffic::between(before, volume.store().traffic()),
            unrecoverable_files: status.damaged_files,
            advice: status.advice,
        })
    }

    pub(crate) fn pause_scrub(&self) -> Result<()> {
        self.stop_scrub(Order::PauseScrub)
    }

    pub(crate) fn cancel_scrub(&self) -> Result<()> {
        self.stop_scrub(Order::CancelScrub)
    }

    fn stop_scrub(&self, order: Order) -> Result<()> {
        self.require_writable()?;
        self.scheduler.lock().order(order)?;
        // A command that waits for the scrub may be sitting out the rate limit.
        self.throttle.end_wait();
        self.wake();
        self.commit_with_history()
    }

    /// Forgets the error counts of one disk, or of all.
    pub(crate) fn clear_errors(&self, path: Option<&Path>) -> Result<()> {
        self.require_writable()?;
        let disks = self.volume.disks();
        let members = match path {
            Some(path) => vec![disks.member_at(path)?],
            None => disks.members(),
        };
        // Keeps the task that saves the counts from storing the old ones afterwards.
        let scheduler = self.scheduler.lock();
        members.iter().for_each(|member| disks.clear_errors(member.id));
        self.volume.save_errors()?;
        drop(scheduler);
        let whose = path.map_or("all disks".into(), printable);
        self.note("cleared", format!("cleared the error counts of {whose}"));
        self.commit_with_history()
    }

    fn commit_with_history(&self) -> Result<()> {
        self.shared.history.store(&self.volume);
        self.volume.commit(Commit::Sync)
    }

    /// Makes all that was written durable, and puts it into shards. Reading it then reads the
    /// disks, since nothing enters the cache by being written.
    pub(crate) fn seal(&self) -> Result<()> {
        self.require_writable()?;
        self.volume.appender().seal_all()?;
        // The caller may delete the only other copy, so metadata-only disks are not enough.
        self.volume.commit(Commit::Sync)?;
        self.volume.sync()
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

fn why_nothing_was_rebuilt(status: &Status) -> String {
    use DiskState::{Draining, Online, Rebuilding};
    let away =
        status.disks.iter().filter(|disk| ![Online, Rebuilding, Draining].contains(&disk.state));
    let away: Vec<String> =
        away.map(|disk| format!("{} is {}", disk.path, disk.state.word())).collect();
    match status.state {
        PoolState::Healthy => "no data was missing".into(),
        PoolState::Damaged => "too little is left to rebuild the damaged data from".into(),
        _ if away.is_empty() => "what is missing cannot be written at present".into(),
        _ => format!("repair writes only to disks in service, and {}", listed(&away)),
    }
}
