//! Lost disks, the repair of their shards, and the shards that are left over.

use std::time::Duration;

use super::{at_every_request, pool};
use crate::sim::fault::{Fault, Stop};
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::volume::Commit;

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
