//! Slips of a hurried owner: a write-off that came too soon, and copies made with hard links.

use std::ops::Range;

use super::{at_every_request, pool};
use crate::service::{DiskState, Shape};
use crate::sim::drive::Drive;
use crate::sim::fault::{Phase, Stop};
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::volume::Commit;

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
    /// Unplugs some drives, and plugs in these copies of them.
    fn swap_in(&mut self, copies: &[Drive], swapped: Range<usize>) {
        for number in swapped {
            let drive = &mut self.world.state().drives[number];
            let session = drive.session + 1;
            *drive = copies[number].clone();
            (drive.session, drive.listener, drive.unplugged) = (session, None, true);
        }
        self.attempt(Run::watch);
        self.world.state().drives.iter_mut().for_each(|drive| drive.unplugged = false);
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
