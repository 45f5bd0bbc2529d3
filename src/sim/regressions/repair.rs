//! Lost disks, the repair of their shards, and the shards that are left over.

use std::time::Duration;

use super::{at_every_request, pool, with_file};
use crate::maintenance::Scope;
use crate::service::{DiskState, PoolState};
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::volume::{Access, Commit};

#[test]
fn a_spare_copy_of_a_shard_goes_once_its_stripe_is_whole() {
    let mut run = pool((4, 2, 2), 5, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.harm(0, Fault::Unplugged);
    run.attempt(|run| run.idle(3600));
    run.harm(1, Fault::Emptied);
    run.attempt(Run::heal);
}

#[test]
fn stray_shards_go_once_there_is_a_majority() {
    let mut run = pool((3, 1, 1), 3, 0);
    run.fill(0, 5000);
    run.attempt(|run| Err(run.stop(Stop::Kill)));
    run.harm(0, Fault::Unplugged);
    run.harm(1, Fault::Unplugged);
    run.attempt(|run| run.idle(1));
    run.attempt(Run::heal);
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

#[test]
fn a_blank_disk_does_not_inherit_the_back_off_of_one_that_kept_failing() {
    let mut run = pool((3, 2, 2), 3, 0);
    let grace = run.plan.settings.grace.as_secs();
    run.ail(0, Fault::WriteError);
    run.attempt(|run| run.commit(Commit::Rest));
    for _ in 0..3 {
        run.attempt(|run| run.idle(8 * grace));
    }
    run.cure_all();
    run.attempt(|run| run.idle(grace));
    assert_eq!(run.disk_states()[0], DiskState::Faulted, "there is no back-off to inherit");
    run.harm(0, Fault::SwappedForBlank);
    run.attempt(|run| run.idle(grace));
    assert_eq!(run.disk_states()[0], DiskState::Online);
}

#[test]
fn disks_deleted_moments_apart_are_repaired_in_one_pass() {
    let repair = |seconds_apart| {
        let mut run = pool((6, 4, 2), 6, 0);
        run.fill(0, 50_000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.harm(0, Fault::Deleted);
        run.attempt(|run| run.idle(seconds_apart));
        run.harm(1, Fault::Deleted);
        let mut together = true;
        for _ in 0..run.plan.settings.grace.as_secs() {
            run.attempt(|run| run.idle(1));
            together &= run.disk_states()[0] == run.disk_states()[1];
        }
        assert_eq!(run.disk_states(), [DiskState::Online; 6]);
        (together, run.service().status().repaired)
    };
    let (_, at_once) = repair(0);
    assert!(at_once.bytes_rebuilt > 0);
    assert_eq!(repair(2), (true, at_once));
}

#[test]
fn a_disk_with_gaps_all_over_is_checked_whole_afterwards_rather_than_delay_repair() {
    let plan = Plan { sizes: vec![256 << 20; 2], ..Plan::plain((2, 1, 1), 2) };
    let mut run = with_file(plan, 0);
    for stripe in 0..1100 {
        run.fill(stripe, 1);
        run.service().volume().appender().seal_all().unwrap();
    }
    run.attempt(|run| run.commit(Commit::Rest));
    let files = run.world.state().drives[0].files();
    for (name, _) in files.iter().filter(|(name, _)| name.contains('/')).step_by(2) {
        run.world.state().drives[0].remove(name);
    }
    let open = || run.open_copy(&run.world.fork(), Access::ReadWrite).unwrap();
    let copy = open();
    while copy.step(Scope::All).unwrap() {}
    let status = copy.status();
    assert!(status.repaired.bytes_rebuilt > 0);
    assert_eq!((status.state, status.tolerance), (PoolState::Repairing, 0));
    assert_eq!(copy.repair().unwrap().state, PoolState::Healthy);
    assert_eq!(open().scrub().unwrap().state, PoolState::Healthy);
}

#[test]
fn a_disk_is_not_checked_before_a_slow_removal_has_reached_its_shards() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.attempt(|run| run.idle(0));
    let files = run.world.state().drives[0].files();
    let (shards, metadata) = files.into_iter().partition(|(name, _)| name.contains('/'));
    let remove = |run: &mut Run, files: Vec<(String, usize)>, seconds| {
        files.iter().for_each(|(name, _)| run.world.state().drives[0].tamper(name));
        run.attempt(|run| run.idle(0));
        run.attempt(|run| run.idle(seconds));
    };
    let grace = run.plan.settings.grace.as_secs();
    remove(&mut run, metadata, grace);
    remove(&mut run, shards, 1);
    assert_eq!(run.service().status().tolerance, 0);
    run.attempt(Run::heal);
}

#[test]
fn shards_that_are_deleted_while_inotify_overflows_are_rebuilt() {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.features.notices = true;
    let mut run = with_file(plan, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.attempt(|run| run.idle(1));
    let mut state = run.world.state();
    let drive = &mut state.drives[0];
    let shard = drive.files().into_iter().find(|(name, _)| name.contains("shards")).unwrap();
    drive.tamper(&shard.0);
    drive.listener.as_mut().unwrap().overflow();
    drop(state);
    run.attempt(|run| run.idle(10));
    assert!(run.world.state().drives[0].find(&shard.0).is_some());
}

#[test]
fn a_disk_whose_shard_folder_was_made_anew_is_not_taken_for_a_copy() {
    let mut plan = Plan::plain((3, 2, 2), 3);
    (plan.features.births, plan.features.notices) = (true, false);
    let mut run = with_file(plan, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.attempt(|run| run.idle(1));
    let mut state = run.world.state();
    let drive = &mut state.drives[0];
    let (shard, _) = drive.files().into_iter().find(|(name, _)| name.contains("shards")).unwrap();
    let top = shard.split('/').next().unwrap();
    drive.remove(&shard);
    drive.remove(shard.rsplit_once('/').unwrap().0);
    drive.remove(top);
    drive.create(top, true).unwrap();
    drop(state);
    run.service().repair().unwrap();
    run.attempt(|run| run.idle(10));
    run.attempt(Run::close);
    run.attempt(Run::mount);
    let disks = std::sync::Arc::clone(run.service().volume().disks());
    assert!(disks.members().iter().all(|member| disks.doubts().get(member.id).is_none()));
}

#[test]
fn a_shard_that_was_rebuilt_on_another_disk_counts_only_once_that_is_durable() {
    for (seed, steps) in (0..6).flat_map(|seed| (1..5).map(move |steps| (seed, steps))) {
        let mut plan = Plan::plain((3, 2, 2), 4);
        plan.settings.grace = Duration::from_secs(7200);
        let mut run = with_file(plan, seed);
        run.fill(0, 5000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.attempt(|run| run.idle(0));
        run.harm(0, Fault::Emptied);
        run.attempt(|run| {
            run.idle(0)?;
            run.tick(Duration::from_secs(3600))?;
            run.watch()?;
            run.steps(Phase::Upkeep, steps)?;
            // The disk is made anew in the middle of that, which calls for a census.
            run.world.state().clock += Duration::from_secs(3601);
            run.watch()?;
            (0..4).try_for_each(|_| run.steps(Phase::Upkeep, 1).and_then(|_| run.probe_tolerance()))
        });
    }
}
