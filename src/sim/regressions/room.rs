//! Disks that run out of room, and the room that compaction wins back.

use super::{FILE, at_every_request, pool};
use crate::sim::fault::{Fault, Phase};
use crate::sim::operation::Operation;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::volume::{Commit, Urgency};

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
