//! Slips of a hurried owner: a write-off that came too soon, and copies made with hard links.

use super::{at_every_request, pool};
use crate::service::{DiskState, Shape};
use crate::sim::drive::Drive;
use crate::sim::fault::{Phase, Stop};
use crate::sim::run::Run;
use crate::sim::world::Event;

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

#[test]
fn the_drives_of_a_backup_that_are_swapped_in_under_a_mount_are_left_alone() {
    for swapped in [3, 6] {
        let mut run = pool((6, 4, 2), 6, 0);
        run.fill(0, 20_000);
        run.attempt(Run::close);
        let backup = run.world.state().drives.clone();
        run.attempt(|run| run.idle(0));
        run.fill(0, 20_000);
        run.attempt(|run| run.idle(60));

        let originals = run.world.state().drives.clone();
        let swap_in = |run: &mut Run, drives: &[Drive]| {
            for (drive, new) in run.world.state().drives.iter_mut().zip(drives).take(swapped) {
                let session = drive.session + 1;
                *drive = new.clone();
                (drive.session, drive.listener, drive.unplugged) = (session, None, true);
            }
            run.attempt(Run::watch);
            run.world.state().drives.iter_mut().for_each(|drive| drive.unplugged = false);
        };
        swap_in(&mut run, &backup);
        let before = run.world.state().changes();
        (0..3).for_each(|_| run.attempt(Run::watch));
        assert_eq!(run.disk_states()[..swapped], vec![DiskState::Foreign; swapped]);
        assert_eq!(run.world.state().changes()[..swapped], before[..swapped]);
        swap_in(&mut run, &originals);
        run.attempt(Run::heal);
    }
}
