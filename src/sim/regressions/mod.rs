//! Bugs that were found, each as a script of its own that no change to the seeds can lose.
mod advice;
mod bill;
mod buckets;
mod changes;
mod compression;
mod counts;
mod creation;
mod encryption;
mod hangs;
mod layout;
mod lost_index;
mod metadata_only;
mod migration;
mod order;
mod read_ahead;
mod recovery;
mod repair;
mod room;
mod shortage;
mod slips;
mod snapshots;
mod streaming;
mod trickle;
mod unreadable;

use crate::meta::InodeId;
use crate::service::DiskState;
use crate::volume::Commit;
use std::time::Duration;

use fastrand::Rng;

use super::background::TICK;
use super::fault::{Fault, Phase};
use super::operation::{Data, Operation};
use super::plan::Plan;
use super::run::{Run, Step};
use super::world::Event;

const FILE: InodeId = InodeId(2);

/// A mounted pool with one empty file.
fn pool(geometry: (usize, usize, usize), disks: usize, seed: u64) -> Run {
    with_file(Plan::plain(geometry, disks), seed)
}

fn with_file(plan: Plan, seed: u64) -> Run {
    let mut run = Run::new(plan, Rng::with_seed(seed));
    let make = Operation::Make((InodeId::ROOT, b"file".into()), libc::S_IFREG, Vec::new());
    run.attempt(|run| run.operate(make).map(drop));
    run
}

/// Does all that the pool's threads would do in so many seconds.
fn pass(run: &mut Run, seconds: u32) {
    for _ in 0..seconds {
        run.attempt(|run| {
            (0..4).try_for_each(|_| run.tick(TICK))?;
            run.watch()?;
            run.steps(Phase::Upkeep, 500).map(drop)
        });
    }
}

/// Plays a script again and again, with `event` at each of its requests in turn, and demands each
/// time that the pool then mounts and becomes healthy.
fn at_every_request(setup: impl Fn(u64) -> Run, event: Event, script: impl Fn(&mut Run) -> Step) {
    for request in 1.. {
        let mut run = setup(request.into());
        run.world.state().fuses.push((request, event));
        run.attempt(&script);
        let unspent = std::mem::take(&mut run.world.state().fuses);
        run.attempt(Run::heal);
        if !unspent.is_empty() {
            assert!(request > 1, "the script makes no request");
            return;
        }
    }
}

impl Run {
    fn harm(&mut self, drive: usize, fault: Fault) {
        assert!(self.budget.charge(drive, fault.harm(), true));
        self.world.state().strike(drive, fault);
        self.attempt(Self::watch);
    }

    /// Like `harm`, but the fault spoils every request that it applies to.
    fn ail(&mut self, drive: usize, fault: Fault) {
        self.harm(drive, fault);
        self.world.state().drives[drive].ailment = Some((fault, 1));
    }

    fn disk_states(&self) -> Vec<DiskState> {
        self.service().status().disks.iter().map(|disk| disk.state).collect()
    }

    /// Makes a sector unreadable in each of a drive's files whose name holds `part`.
    fn spoil(&mut self, drive: usize, part: &str, sector: usize) {
        let drive = &mut self.world.state().drives[drive];
        let files = drive.files().into_iter().filter(|(name, _)| name.contains(part));
        assert!(files.map(|(_, number)| drive.inode(number).bad_sector = Some(sector)).count() > 0);
    }

    fn fill(&mut self, offset: usize, length: usize) {
        let write = Operation::Write(FILE, offset, Data::random(&mut self.random, length));
        self.attempt(|run| run.operate(write).map(drop));
    }

    fn commit(&mut self, how: Commit) -> Step {
        let committed = self.call(Phase::Commit, |service| service.volume().commit(how))?;
        self.acknowledge(committed, "commit");
        Ok(())
    }

    /// Lets so many seconds pass, and all background work be done.
    fn idle(&mut self, seconds: u64) -> Step {
        self.watch()?;
        self.steps(Phase::Upkeep, 500)?;
        self.tick(Duration::from_secs(seconds))?;
        self.watch()?;
        assert!(self.steps(Phase::Upkeep, 500)?.is_some(), "work is left");
        Ok(())
    }
}
