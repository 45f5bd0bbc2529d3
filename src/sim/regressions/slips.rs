//! Slips of a hurried owner: a write-off that came too soon, and copies made with hard links.

use std::ops::Range;

use super::{at_every_request, pool};
use crate::disk::names;
use crate::service::{DiskState, Shape};
use crate::sim::drive::Drive;
use crate::sim::fault::{Fault, Harm, Phase, Stop};
use crate::sim::run::Run;
use crate::sim::world::{Event, path_of};
use crate::volume::{Commit, Settings};

#[test]
fn disks_that_were_written_off_during_a_conversion_bring_every_file_back() {
    for steps in 0..12 {
        for away in [[0, 1], [2, 3]] {
            let mut run = pool((4, 3, 3), 4, steps as u64);
            for file_part in 0..4 {
                run.fill(file_part * 20_000, 20_000);
                run.attempt(Run::close);
            }
            run.attempt(|run| run.idle(0));
            run.service().convert(Shape { mode: Some(1), ..Shape::default() }).unwrap();
            run.attempt(|run| run.steps(Phase::Upkeep, steps).map(drop));
            run.attempt(|run| run.write_off_and_bring_back(&away.into()));
        }
    }
}

/// The simulated drives fail a test that writes to a file of metadata which has a second name.
#[test]
fn metadata_that_is_shared_by_hard_links_is_never_written() {
    let setup = |seed| {
        let mut run = pool((2, 1, 1), 2, seed);
        run.fill(0, 5000);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        run.close()?;
        run.world.state().drives.iter_mut().for_each(|drive| drive.link_metadata());
        run.mount()
    });
}

#[test]
fn an_unreadable_page_does_not_keep_an_index_from_being_unshared() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(Run::close);
    run.spoil(0, "index", 2);
    run.world.state().drives.iter_mut().for_each(|drive| drive.link_metadata());
    run.attempt(|run| run.idle(0));
    assert!(!run.disk_states().contains(&DiskState::Faulted));
    run.attempt(Run::read_all);
}

impl Run {
    /// Puts these copies in the place of some drives, between two rounds of the monitor.
    fn swap_in(&mut self, copies: &[Drive], swapped: Range<usize>) {
        for number in swapped {
            let drive = &mut self.world.state().drives[number];
            let session = drive.session + 1;
            *drive = copies[number].clone();
            (drive.session, drive.listener) = (session, None);
        }
        (0..3).for_each(|_| self.attempt(Run::watch));
    }
}

#[test]
fn the_drives_of_a_backup_that_are_swapped_in_under_a_mount_are_left_alone() {
    for (swapped, is_cold) in [(3, true), (6, true), (6, false)] {
        let mut run = pool((6, 4, 2), 6, 0);
        run.fill(0, 20_000);
        run.attempt(|run| if is_cold { run.close() } else { run.commit(Commit::Rest) });
        let backup = run.world.state().drives.clone();
        run.fill(0, 20_000);
        run.attempt(|run| run.commit(Commit::Rest).and_then(|()| run.idle(60)));

        let originals = run.world.state().drives.clone();
        run.swap_in(&backup, 0..swapped);
        for (back, copy) in backup.iter().enumerate().take(swapped) {
            assert_eq!(run.disk_states()[back..swapped], vec![DiskState::Foreign; swapped - back]);
            assert_eq!(run.world.state().drives[back].changes, copy.changes);
            run.swap_in(&originals, back..back + 1);
        }
        run.attempt(Run::heal);
    }
}

#[test]
fn a_backup_at_the_pools_own_paths_does_not_take_a_disk_that_was_added() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.world.state().features.births = true;
    run.attempt(Run::close);
    run.attempt(|run| run.idle(0));
    let total = run.world.state().drives[0].total;
    let added = run.world.state().attach(Drive::new(total));
    run.service().add(&path_of(added)).unwrap();
    run.fill(0, 20_000);
    run.attempt(|run| run.idle(60).and_then(|()| run.close()));
    for drive in &mut run.world.state().drives[..added] {
        *drive = drive.copy(drive.made_at + 1000);
    }
    let before = run.world.state().changes()[added];
    run.listed.remove(&added);
    let service = run.open(run.plan.settings.clone()).unwrap().unwrap();
    assert_eq!(service.volume().disks().present().len(), added);
    assert_eq!(run.world.state().changes()[added], before);
}

#[test]
fn a_disk_that_returns_after_a_stand_in_is_not_blamed_for_what_it_missed() {
    let mut run = pool((3, 2, 2), 3, 0);
    run.attempt(|run| run.commit(Commit::Rest));
    let unplugged = run.world.state().drives.clone();
    run.harm(0, Fault::SwappedForBlank);
    run.attempt(Run::heal);
    run.fill(0, 200_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.budget.charge(0, Harm::Lasting, false);
    run.swap_in(&unplugged, 0..1);
    run.attempt(Run::heal);
    let status = run.service().status();
    assert!(status.repaired.bytes_rebuilt > 0 && status.advice.is_empty(), "{status:?}");
}

#[test]
fn a_backup_is_left_alone_while_the_other_half_of_a_mirror_is_behind() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.attempt(Run::close);
    let backup = run.world.state().drives.clone();
    run.attempt(|run| run.idle(0));
    run.harm(0, Fault::Unplugged);
    run.fill(0, 20_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.cure_all();
    run.attempt(Run::watch);
    let volume = run.service().volume();
    let mut check = volume.begin_index_check(|_| false);
    while !volume.continue_index_check(&mut check).unwrap() {}
    drop((volume, check));
    run.swap_in(&backup, 1..2);
    assert_eq!(run.disk_states()[1], DiskState::Foreign);
    assert!(run.service().status().advice.concat().contains("delete no file"));
    run.service = None;
    let settings = Settings { accept_minority: true, ..run.plan.settings.clone() };
    let refusal = run.open(settings).unwrap().err().unwrap();
    assert!(refusal.to_string().contains("old copy overwritten"), "{refusal}");
    assert_eq!(run.world.state().drives[1].changes, backup[1].changes);
}

#[test]
fn a_backup_is_left_alone_while_a_dead_disk_is_being_replaced() {
    let mut run = pool((2, 1, 1), 2, 0);
    run.fill(0, 20_000);
    run.attempt(Run::close);
    let backup = run.world.state().drives.clone();
    run.attempt(|run| run.idle(0));
    run.harm(0, Fault::Unplugged);
    let new = run.world.state().attach(Drive::new(backup[0].total));
    run.service().replace(&path_of(0), &path_of(new)).unwrap();
    run.service().volume().disks().present().iter().for_each(|disk| disk.set_caught_up(true));
    run.swap_in(&backup, 1..2);
    assert_eq!(run.world.state().drives[1].changes, backup[1].changes);
}

#[test]
fn the_stale_half_of_a_mirror_gets_no_majority_from_a_backup_or_from_bare_shards() {
    for is_backup in [true, false] {
        let mut run = pool((2, 1, 1), 2, 0);
        run.attempt(Run::close);
        let backup = run.world.state().drives[1].clone();
        run.attempt(Run::watch);
        run.harm(0, Fault::Unplugged);
        run.fill(0, 20_000);
        run.attempt(Run::close);
        let mut state = run.world.state();
        state.cure(0);
        if is_backup {
            state.drives[1] = backup;
        } else {
            let files = [names::LABELS.as_slice(), &names::JOURNALS, &[names::INDEX]].concat();
            files.into_iter().for_each(|name| state.drives[1].remove(name));
        }
        drop(state);
        let opened = run.open(run.plan.settings.clone()).unwrap();
        assert!(opened.ok().is_none_or(|service| service.read_only()));
    }
}

#[test]
fn an_old_copy_does_not_vouch_for_what_was_last_written() {
    for was_closed in [false, true] {
        let mut run = pool((3, 2, 2), 3, 0);
        run.attempt(Run::close);
        let backup = run.world.state().drives[1].clone();
        run.attempt(Run::watch);
        if was_closed {
            run.attempt(Run::close);
            run.world.state().drives[2].unplugged = true;
        }
        run.fill(0, 100);
        run.attempt(|run| run.commit(Commit::Sync));
        run.service = None;
        let mut state = run.world.state();
        (state.drives[0].unplugged, state.drives[2].unplugged) = (true, false);
        state.drives[1] = backup;
        drop(state);
        let refusal = run.open(run.plan.settings.clone()).unwrap().err().unwrap();
        assert!(refusal.to_string().contains("--accept-minority"), "{refusal}");
    }
}

#[test]
fn disks_that_are_back_too_early_to_be_written_are_not_blamed() {
    let mut run = pool((6, 4, 2), 6, 0);
    (0..5).for_each(|drive| run.world.state().strike(drive, Fault::Unplugged));
    run.attempt(Run::watch);
    (0..2).for_each(|drive| run.world.state().cure(drive));
    run.attempt(Run::watch);
    assert_eq!(run.disk_states()[..2], [DiskState::Rebuilding; 2]);
    assert!(!run.service().status().advice.concat().contains("Check the filesystem"));
}
