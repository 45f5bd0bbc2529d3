//! Disks that do not answer. These scripts use real threads, and no outcome depends on their pace.

use std::io::ErrorKind;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::pool;
use crate::error::Error;
use crate::service::Service;
use crate::sim::drive::Drive;
use crate::sim::fault::Fault;
use crate::sim::hang::Spot;
use crate::sim::plan::Plan;
use crate::sim::run::Run;
use crate::sim::world::path_of;
use crate::volume::Commit;

/// Closes a pool while the repair that `repair` starts is stuck in a read. The clock stands still,
/// so no commit comes due by itself.
fn commits_go_on_while_closing(repair: fn(&Arc<Service>)) {
    let mut run = pool((3, 2, 2), 3, 0);
    run.fill(0, 5000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.harm(0, Fault::Emptied);
    run.attempt(|run| run.tick(run.plan.settings.grace));
    run.attempt(Run::watch);
    let (service, hang) = (run.service(), Arc::clone(&run.world.hang));
    let volume = service.volume();
    hang.begin(1, Spot::ReadShard);
    thread::scope(|scope| {
        scope.spawn(|| repair(&service));
        hang.await_request();
        let closing = scope.spawn(|| service.close());
        for offset in [5000, 5100] {
            run.fill(offset, 100);
            let sequence = volume.meta().backlog().sequence;
            while !volume.meta().log().is_durable(sequence) && hang.lasts() {
                thread::sleep(Duration::from_millis(1));
            }
            assert!(hang.lasts(), "a write waited for the repair to end");
        }
        assert!(!closing.is_finished());
        hang.end();
        closing.join().unwrap().unwrap();
    });
}

#[test]
fn commits_go_on_while_a_close_waits_for_a_background_thread() {
    commits_go_on_while_closing(|service| service.start(Box::new(drop)).unwrap());
}

#[test]
fn commits_go_on_while_a_close_waits_for_a_command() {
    commits_go_on_while_closing(|service| {
        assert!(matches!(service.repair(), Ok(_) | Err(Error::Closed)));
    });
}

/// Gives a command the path of a drive that hangs. Drive 0 is a deleted member, and 3 is new.
fn times_out(drive: usize, spot: Spot, command: fn(&Service) -> Result<(), Error>) {
    let mut plan = Plan::plain((3, 2, 2), 3);
    plan.settings.disk_timeout = Duration::from_millis(50);
    let mut run = Run::new(plan, Rng::with_seed(0));
    run.attempt(Run::watch);
    run.harm(0, Fault::Deleted);
    run.world.state().drives.push(Drive::new(4 << 20));
    // The members were opened without threads, so only the command's own jobs can time out.
    run.world.state().threaded = true;
    run.world.hang.begin(drive, spot);
    let outcome = command(&run.service());
    assert!(run.world.hang.lasts(), "the command waited out a hang in {spot:?}");
    let Err(Error::Io { source, .. }) = &outcome else { panic!("{spot:?}: {outcome:?}") };
    assert_eq!(source.kind(), ErrorKind::TimedOut);
    let message = outcome.unwrap_err().to_string();
    assert!(message.contains(path_of(drive).to_str().unwrap()), "{message}");
    assert_eq!(run.members(), [0, 1, 2]);
    run.world.hang.end();
}

#[test]
fn add_times_out_on_a_path_that_hangs() {
    for spot in [Spot::Resolve, Spot::OpenDirectory, Spot::CreateDirectory] {
        times_out(3, spot, |service| service.add(&path_of(3)));
    }
}

#[test]
fn replace_times_out_on_a_path_that_hangs() {
    for spot in [Spot::Resolve, Spot::OpenDirectory, Spot::CreateDirectory] {
        times_out(3, spot, |service| service.replace(&path_of(0), &path_of(3)));
    }
    times_out(0, Spot::CreateDirectory, |service| service.replace(&path_of(0), &path_of(0)));
}
