//! Disks that run out of room, and the room that compaction wins back.

use std::time::Duration;

use fastrand::Rng;

use super::{FILE, at_every_request, pool, with_file};
use crate::error::Error;
use crate::meta::{FileOffset, InodeId};
use crate::service::{DiskState, PoolState};
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::operation::Operation;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::volume::{Commit, NewFile, Urgency};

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
        run.ail(drive, Fault::NoSpace);
    }
    assert!(run.service().volume().appender().seal_all().is_err());
    run.attempt(Run::heal);
}

#[test]
fn a_placement_that_fails_leaves_no_shard_on_a_disk_that_dropped_out() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        run.attempt(|run| run.idle(0));
        run.ail(2, Fault::NoSpace);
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
            run.ail(drive, Fault::NoSpace);
        }
        assert!(run.budget.charge(3, Fault::Unplugged.harm(), true));
        run
    };
    at_every_request(setup, Event::Strike(3, Fault::Unplugged), |run| {
        let sealed = run.call(Phase::Seal, |service| service.volume().appender().seal_all())?;
        assert!(sealed.is_err());
        Ok(())
    });
}

#[test]
fn no_room_at_a_sync_of_the_index_takes_the_disk_out_of_service() {
    let mut run = pool((3, 2, 2), 3, 0);
    // The monitor writes the ballast file. Only a disk that has one to give up retries a write that
    // found no room.
    run.attempt(Run::watch);
    run.fill(0, 5000);
    run.world.state().drives[0].full_at_index_sync = true;
    run.attempt(|run| run.commit(Commit::Rest));
    assert_eq!(run.disk_states()[0], DiskState::Faulted);
    run.attempt(Run::heal);
}

#[test]
fn a_recovered_stripe_that_finds_no_room_does_not_hold_up_commits() {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.settings.limits.journal_bytes = 64 << 10;
    let mut run = with_file(plan, 0);
    run.fill(0, 100);
    run.attempt(|run| run.commit(Commit::Sync).and_then(|()| Err(run.stop(Stop::Kill))));
    // More than a journal takes, so that a commit has to seal it.
    let length = run.plan.settings.limits.journal_bytes / 8 + 1;
    run.fill(100, length);
    assert_eq!(run.service().volume().appender().staged_bytes(), 100 + length);
    run.harm(2, Fault::Filled);
    let volume = run.service().volume();
    volume.commit(Commit::Sync).unwrap();
    assert_eq!(volume.appender().staged_bytes(), 100);
    run.attempt(Run::heal);
}

/// The file's one stripe lacks its shard on drive 2, which is in service and has no room.
fn sealed_short_of_a_shard() -> Run {
    let mut run = pool((3, 2, 2), 3, 0);
    run.attempt(|run| run.idle(0));
    run.fill(0, 5000);
    run.ail(2, Fault::NoSpace);
    let volume = run.service().volume();
    volume.appender().seal_all().unwrap();
    volume.commit(Commit::Sync).unwrap();
    for _ in 0..2 {
        assert!(matches!(volume.sync(), Err(Error::NoSpace)));
    }
    run
}

#[test]
fn fsync_fails_until_a_shard_that_found_no_room_is_repaired() {
    let mut run = sealed_short_of_a_shard();
    let volume = run.service().volume();
    run.cure_all();
    assert!(matches!(volume.sync(), Err(Error::NoSpace)));
    run.attempt(|run| run.idle(0));
    volume.sync().unwrap();
    assert_eq!(run.service().status().tolerance, 1);
}

#[test]
fn fsync_fails_until_a_stripe_that_found_no_room_is_deleted() {
    let mut run = sealed_short_of_a_shard();
    let volume = run.service().volume();
    run.attempt(|run| run.operate(Operation::Truncate(FILE, 0)).map(drop));
    assert!(volume.free_stripes().unwrap());
    volume.sync().unwrap();
}

#[test]
fn a_commit_that_fails_shows_in_the_status_until_its_changes_are_durable() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.attempt(|run| run.idle(0));
    let (service, world) = (run.service(), run.world.clone());
    let tick = |seconds| {
        world.state().clock += Duration::from_secs(seconds);
        let (ticked, status) = (service.tick(), service.status());
        assert!(!status.advice.concat().contains("Repair is waiting"));
        let advised = status.advice.iter().any(|line| line.contains("not on disk yet"));
        (ticked.is_ok(), status.state, advised)
    };
    assert_eq!(tick(0), (true, PoolState::Healthy, false));
    (0..3).for_each(|drive| run.ail(drive, Fault::NoSpace));
    assert_eq!(tick(4), (false, PoolState::Degraded, true));
    // A round in which no commit is due is no success.
    run.cure_all();
    assert_eq!(tick(0), (true, PoolState::Degraded, true));
    assert_eq!(tick(4), (true, PoolState::Healthy, false));
}

#[test]
fn an_index_near_its_limit_takes_no_more_until_files_are_deleted() {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.settings.limits.index_bytes = 64 << 10;
    let mut run = Run::new(plan, Rng::with_seed(0));
    run.attempt(|_| Ok(()));
    let volume = run.service().volume();
    let name = |number: usize| format!("{number:0200}").into_bytes();
    let make = |number| {
        let new = NewFile { mode: libc::S_IFREG, ..NewFile::default() };
        let made = volume.make(InodeId::ROOT, Some(&name(number)), new)?;
        volume.forget(made.id, 1);
        volume.commit(Commit::Rest)
    };
    let count = (0..1000).take_while(|&number| make(number).is_ok()).count();
    assert!(count > 10 && matches!(make(count), Err(Error::NoSpace)), "{count}");
    assert!(matches!(volume.write(FILE, FileOffset(0), b"more", None), Err(Error::NoSpace)));
    (1..count).for_each(|number| volume.remove(InodeId::ROOT, &name(number), false).unwrap());
    assert_eq!(volume.write(FILE, FileOffset(0), b"more", None).unwrap(), 4);
    make(count).unwrap();
}

#[test]
fn a_shard_that_found_no_room_and_a_disk_that_is_away_are_two_losses() {
    let mut run = pool((4, 2, 2), 4, 0);
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(0));
    run.fill(0, 5000);
    run.ail(1, Fault::NoSpace);
    assert_eq!(run.service().status().tolerance, 1);
    run.service().volume().appender().seal_all().unwrap();
    assert_eq!(run.service().status().tolerance, 0);
}
