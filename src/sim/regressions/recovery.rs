//! Crashes that follow one another, which must not make sound disks look old or damaged.

use super::{at_every_request, pool};
use crate::sim::fault::{Fault, Phase, Stop};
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
