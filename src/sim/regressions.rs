//! What the seeds have found, each as a script of its own that no change to the seeds can lose.

use std::time::Duration;

use fastrand::Rng;

use super::drive::Drive;
use super::fault::{Fault, Phase, Stop};
use super::operation::{Data, Operation};
use super::plan::Plan;
use super::run::{Run, Step};
use super::world::{Event, path_of};
use crate::error::Error;
use crate::meta::InodeId;
use crate::scrub::{PoolState, Shape};
use crate::volume::{Access, Commit, Urgency};

const FILE: InodeId = InodeId(2);

/// A mounted pool with one empty file.
fn pool(geometry: (usize, usize, usize), disks: usize, seed: u64) -> Run {
    let mut run = Run::new(Plan::plain(geometry, disks), Rng::with_seed(seed));
    let make = Operation::Make((InodeId::ROOT, b"file".into()), libc::S_IFREG, Vec::new());
    run.attempt(|run| run.operate(make).map(drop));
    run
}

/// Plays a script again and again, with `event` at each of its requests in turn, and demands each
/// time that the pool then mounts and mends.
fn at_every_request(setup: impl Fn(u64) -> Run, event: Event, script: impl Fn(&mut Run) -> Step) {
    for request in 1.. {
        let mut run = setup(request.into());
        run.world.state().fuses.push((request, event));
        run.attempt(&script);
        let unspent = std::mem::take(&mut run.world.state().fuses);
        run.attempt(Run::mend);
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

#[test]
fn a_crash_while_a_dead_disk_is_replaced_leaves_a_pool_that_mounts() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        run.harm(1, Fault::Unplugged);
        run.world.state().drives.push(Drive::new(4 << 20));
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        run.call(Phase::Replace, |service| service.replace(&path_of(1), &path_of(3)).unwrap())
    });
}

/// Disk 0 has been vacated, and disk 1 is away too.
fn vacated_and_degraded(seed: u64) -> Run {
    let mut run = pool((2, 1, 1), 4, seed);
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.budget.harmed.clear();
    run.harm(1, Fault::Unplugged);
    run
}

#[test]
fn a_vacated_disk_that_comes_back_blank_is_not_counted_on_too_soon() {
    let setup = |seed| {
        let run = vacated_and_degraded(seed);
        run.world.state().strike(0, Fault::SwappedForBlank);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| run.idle(6));
}

#[test]
fn removing_a_vacated_disk_costs_no_redundancy() {
    let mut run = vacated_and_degraded(0);
    run.service().remove(&path_of(0)).unwrap();
    assert_eq!(run.members(), [1, 2, 3]);
    run.attempt(|run| run.commit(Commit::Sync));
}

#[test]
fn a_conversion_ends_without_waiting_for_the_clock() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    let shape = Shape { parity: Some(2), ..Shape::default() };
    run.service().convert(shape).unwrap();
    run.attempt(|run| run.idle(0));
}

#[test]
fn compaction_counts_shared_bytes_as_live_once() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 9000);
    run.attempt(|run| {
        run.operate(Operation::Truncate(FILE, 1000))?;
        run.operate(Operation::Share((FILE, 0), (FILE, 2000), 1000))?;
        run.commit(Commit::Rest)
    });
    run.fill(5000, 9000);
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 3000)).map(drop));
    let volume = run.service().volume();
    assert_eq!(volume.compact(Urgency::Full).unwrap(), 9000);
    assert_eq!(volume.totals().unwrap().live, 1000);
}

#[test]
fn a_spare_copy_of_a_shard_goes_once_its_stripe_is_whole() {
    let mut run = pool((4, 2, 2), 5, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.harm(1, Fault::Emptied);
    run.attempt(Run::mend);
}

#[test]
fn stray_shards_go_once_there_is_a_majority() {
    let mut run = pool((3, 1, 1), 3, 0);
    run.fill(0, 5000);
    run.attempt(|run| Err(run.stop(Stop::Kill)));
    run.harm(0, Fault::Unplugged);
    run.harm(1, Fault::Unplugged);
    run.attempt(|run| run.idle(1));
    run.attempt(Run::mend);
}

#[test]
fn a_seal_that_fails_leaves_no_shard_on_a_substitute() {
    let mut run = pool((3, 2, 2), 4, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.idle(0));
    for drive in 0..3 {
        run.harm(drive, Fault::NoSpace);
        run.world.state().drives[drive].ailment = Some((Fault::NoSpace, 1));
    }
    assert!(run.service().volume().seal_all().is_err());
    run.attempt(Run::mend);
}

#[test]
fn a_placement_that_fails_leaves_no_shard_on_a_disk_that_dropped_out() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        run.attempt(|run| run.idle(0));
        run.harm(2, Fault::NoSpace);
        run.world.state().drives[2].ailment = Some((Fault::NoSpace, 1));
        assert!(run.budget.charge(0, Fault::Unplugged.harm(), true));
        run
    };
    at_every_request(setup, Event::Strike(0, Fault::Unplugged), |run| {
        run.fill(0, 5000);
        Ok(())
    });
}

#[test]
fn a_scrub_heals_unreadable_sectors_and_sets_no_disk_aside() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Rest));
    for drive in 0..3 {
        run.spoil(drive, "/", 2 * drive);
    }
    let report = run.service().scrub().unwrap();
    assert_eq!(report.state, PoolState::Healthy);
    assert!(report.blocks_healed >= 3);
    assert_eq!(run.service().scrub().unwrap().blocks_healed, 0);
}

#[test]
fn an_unreadable_label_is_overwritten_by_a_shorter_one() {
    let mut run = pool((2, 1, 1), 3, 0);
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.spoil(1, "label.0", 0);
    run.service().remove(&path_of(0)).unwrap();
    let seats = run.service().volume().disks.seats();
    assert!(seats.iter().all(|seat| seat.absence.is_none()));
}

#[test]
fn an_unreadable_sector_past_the_journals_end_stops_no_mount() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 3);
    run.spoil(1, "journal", 3);
    run.attempt(Run::read_all);
}

#[test]
fn an_unreadable_last_page_of_the_journal_is_not_taken_for_its_end() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 1);
    run.spoil(1, "journal", 1);
    let refusal = run.open_copy(&run.world, Access::ReadWrite).err();
    assert!(matches!(refusal, Some(Error::Unreadable(_))));
}

#[test]
fn an_unreadable_page_within_the_last_frame_is_not_taken_for_the_end() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.fill(0, 9000);
    run.attempt(|run| run.commit(Commit::Sync));
    run.attempt(|run| Err(run.stop(Stop::PowerCut)));
    run.spoil(0, "journal", 2);
    run.spoil(1, "journal", 2);
    let refusal = run.open_copy(&run.world, Access::ReadWrite).err();
    assert!(matches!(refusal, Some(Error::Unreadable(_))));
}

#[test]
fn a_scrub_heals_an_unreadable_sector_right_after_the_journal() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(|run| run.commit(Commit::Periodic));
    run.spoil(0, "journal", 2);
    assert_eq!(run.service().scrub().unwrap().blocks_healed, 1);
}

#[test]
fn a_repair_that_fails_for_room_leaves_no_file_behind() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 4, seed);
        run.fill(0, 20_000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.harm(0, Fault::Unplugged);
        run.attempt(|run| run.idle(5));
        assert!(run.budget.charge(3, Fault::Filled.harm(), true));
        run
    };
    at_every_request(setup, Event::Strike(3, Fault::Filled), |run| run.idle(3600));
}

#[test]
fn a_refused_command_does_not_stall_a_removal() {
    let mut run = pool((3, 2, 2), 4, 0);
    run.fill(0, 5000);
    run.service().remove(&path_of(0)).unwrap();
    assert!(run.service().remove(&path_of(1)).is_err());
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 0)).map(drop));
    run.attempt(Run::mend);
    assert_eq!(run.members(), [1, 2, 3]);
}

#[test]
fn a_substitute_that_drops_out_of_a_failed_seal_is_swept_later() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 4, seed);
        run.fill(0, 5000);
        run.attempt(|run| run.idle(0));
        for drive in 0..3 {
            run.harm(drive, Fault::NoSpace);
            run.world.state().drives[drive].ailment = Some((Fault::NoSpace, 1));
        }
        assert!(run.budget.charge(3, Fault::Unplugged.harm(), true));
        run
    };
    at_every_request(setup, Event::Strike(3, Fault::Unplugged), |run| {
        let sealed = run.call(Phase::Seal, |service| service.volume().seal_all())?;
        assert!(sealed.is_err());
        Ok(())
    });
}

#[test]
fn a_shard_that_a_crash_left_half_rebuilt_does_not_pass_for_whole() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        run.fill(0, 20_000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.harm(0, Fault::Emptied);
        run.attempt(|run| run.tick(Duration::from_secs(6)));
        run.attempt(Run::watch);
        run
    };
    at_every_request(setup, Event::Stop(Stop::Kill), |run| run.idle(6));
}
