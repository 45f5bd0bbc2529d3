//! Crashes that follow one another, which must not make sound disks look old or damaged.

use super::{FILE, at_every_request, pool};
use crate::backend::PAGE_BYTES;
use crate::disk::names;
use crate::sim::fault::{Fault, Phase, Stop};
use crate::sim::file::Fate;
use crate::sim::operation::{Data, Operation};
use crate::sim::run::Run;
use crate::sim::world::{Event, Stopped};
use crate::volume::{Access, Commit};

/// A mirror of three whose checkpoint is cut off at a request. `None` if it has fewer requests.
fn killed_in_a_checkpoint(request: u32) -> Option<Run> {
    let mut run = pool((3, 1, 1), 3, 0);
    run.attempt(|run| run.commit(Commit::Sync));
    run.world.state().fuses.push((request, Event::Stop(Stop::Kill)));
    run.attempt(|run| run.commit(Commit::Rest));
    run.service.is_none().then_some(run)
}

/// The mount writes its journal over that of a checkpoint whose root reached one disk only.
#[test]
fn a_crash_in_a_checkpoint_and_another_in_the_next_mount_are_no_mixture_of_copies() {
    let firsts = (1..).step_by(3);
    for first in firsts.take_while(|request| killed_in_a_checkpoint(*request).is_some()) {
        for second in (1..).step_by(3) {
            let mut run = killed_in_a_checkpoint(first).unwrap();
            run.world.state().fuses.push((second, Event::Stop(Stop::Kill)));
            run.attempt(|_| Ok(()));
            if !run.world.state().fuses.is_empty() {
                break;
            }
        }
    }
}

#[test]
fn disks_that_a_checkpoint_left_out_are_not_taken_for_old_copies() {
    let setup = |seed| {
        let mut run = pool((3, 1, 1), 3, seed);
        run.attempt(|run| run.commit(Commit::Periodic));
        run.ail(0, Fault::NoSpace);
        run.ail(2, Fault::NoSpace);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        if run.commit(Commit::Rest).is_err() {
            run.service = None;
            run.cure_all();
            run.open_copy(&run.world.fork(), Access::ReadWrite).unwrap();
            return Err(Stopped);
        }
        Ok(())
    });
}

/// A disk that comes back into service has the current journal in both of its files.
#[test]
fn a_spare_journal_that_a_failed_checkpoint_wrote_over_is_not_damage() {
    let setup = |seed| {
        let mut run = pool((3, 2, 2), 3, seed);
        for part in 0..3 {
            run.fill(part * 10, 10);
            run.attempt(|run| run.commit(Commit::Periodic));
        }
        run.harm(0, Fault::Unplugged);
        run.cure_all();
        run.attempt(Run::watch);
        run.attempt(|run| run.steps(Phase::Upkeep, 500).map(drop));
        run
    };
    at_every_request(setup, Event::Stop(Stop::Kill), |run| {
        if run.commit(Commit::Rest).is_err() {
            run.service = None;
            run.mount()?;
            let status = run.service().status();
            assert!(status.disks.iter().all(|disk| disk.errors.checksum == 0), "{status:?}");
        }
        Ok(())
    });
}

/// A mirror whose drives have so many KiB free after `prepare`.
fn nearly_full(prepare: impl Fn(&mut Run), free_kib: u64) -> Run {
    let mut run = pool((2, 1, 1), 2, 0);
    prepare(&mut run);
    for drive in &mut run.world.state().drives {
        drive.resident += drive.space().free - (free_kib << 10);
    }
    run
}

fn mounts_for_writing(run: &Run) -> bool {
    run.open_copy(&run.world.fork(), Access::ReadWrite).is_ok_and(|service| !service.read_only())
}

/// A mount copies the journal, for which the index and the old journal may have left no room.
#[test]
fn a_checkpoint_that_was_cut_short_gives_its_room_to_the_next_mount() {
    let crowd = |run: &mut Run| {
        run.attempt(Run::crowd);
        run.attempt(|run| run.commit(Commit::Periodic));
    };
    for request in 1.. {
        let mut run = nearly_full(crowd, 450);
        run.world.state().fuses.push((request, Event::Stop(Stop::Kill)));
        run.attempt(|run| run.commit(Commit::Rest));
        if run.service.is_some() {
            return assert!(request > 1);
        }
        let mut state = run.world.state();
        for drive in &mut state.drives {
            drive.files().into_iter().for_each(|(_, file)| {
                drive.inode(file).settle(Fate::Kept, &mut run.random);
            });
        }
        drop(state);
        assert!(mounts_for_writing(&run), "at {request}");
    }
}

#[test]
fn a_journal_that_grew_ahead_gives_its_room_to_the_next_mount() {
    let fill = |run: &mut Run| {
        for number in 0..40 {
            let (name, value) = (format!("user.{number}"), Data::random(&mut run.random, 2000));
            let set = Operation::SetXattr(FILE, name.into(), Some(value));
            run.attempt(|run| run.operate(set).map(drop));
        }
        run.attempt(|run| run.commit(Commit::Periodic));
        run.attempt(|run| run.operate(Operation::SetOwner(FILE, 7)).map(drop));
        run.attempt(|run| run.commit(Commit::Periodic));
    };
    assert!(mounts_for_writing(&nearly_full(fill, 16)));
}

/// Recovery must be able to read the page after the journal's last, wherever that comes to be.
#[test]
fn a_scrub_heals_a_bad_sector_that_the_journal_has_yet_to_reach() {
    let mut run = pool((3, 2, 2), 3, 0);
    for part in 0..3 {
        run.fill(part * 10, 10);
        run.attempt(|run| run.commit(Commit::Periodic));
    }
    let used = run.service().volume().meta().log().journal_bytes();
    let mut state = run.world.state();
    let drive = &mut state.drives[0];
    for (name, number) in drive.files() {
        let file = drive.inode(number);
        if names::JOURNALS.contains(&name.as_str()) && file.size() > used + PAGE_BYTES {
            file.bad_sector = Some(file.size() / PAGE_BYTES - 1);
        }
    }
    assert!(drive.has_bad_sector());
    drop(state);
    run.service().volume().verify_small_files().unwrap();
    assert!(!run.world.state().drives[0].has_bad_sector());
}
