//! How many requests a pool makes of its stores.

use super::{cost, keys, pass, plain_buckets};
use crate::backend::Refusal;
use crate::sim::fault::Harm;
use crate::sim::run::Run;
use crate::volume::{Access, Commit};

#[test]
fn an_idle_hour_costs_a_listing_and_a_put_a_minute() {
    let mut run = plain_buckets();
    // A pool of buckets comes to rest only after five quiet minutes.
    pass(&mut run, 360);
    assert_eq!(cost(&mut run, 0, |run| pass(run, 3600)), [0, 60, 60, 0]);
}

#[test]
fn a_commit_costs_a_put_and_a_listing() {
    let mut run = plain_buckets();
    let trickle = |run: &mut Run| {
        for line in 0..24 {
            run.fill(line * 80, 80);
            pass(run, 5);
        }
    };
    // Two of each are renewals.
    assert_eq!(cost(&mut run, 0, trickle), [0, 26, 26, 0]);
}

#[test]
fn a_long_journal_stays_few_objects_and_is_not_sent_again_and_again() {
    let mut run = plain_buckets();
    let before = run.world.state().server(0).counts.bytes_sent;
    for line in 0..200 {
        run.fill(line * 80, 80);
        run.attempt(|run| run.commit(Commit::Sync).and_then(|()| run.watch()));
        assert!(keys(&run, 0).len() < 48, "{:?}", keys(&run, 0));
    }
    let sent = run.world.state().server(0).counts.bytes_sent - before;
    assert!((200 * 4096..200 * 4096 * 4).contains(&sent), "{sent}");
}

#[test]
fn a_store_that_is_refused_is_asked_less_and_less_often() {
    let mut run = plain_buckets();
    run.plan.settings.spare_after *= 100;
    run.attempt(Run::close);
    run.attempt(Run::watch);
    run.budget.charge(0, Harm::Passing, false);
    run.world.state().server(0).refusal = Some(Refusal::Key("the key is wrong".into()));
    pass(&mut run, 600);
    assert_eq!(cost(&mut run, 0, |run| pass(run, 600)), [0, 0, 10, 0]);
    run.world.state().server(0).refusal = None;
    pass(&mut run, 61);
    assert!(run.service().volume().disks().members()[0].absence.is_none());
}

#[test]
fn a_mount_that_only_reads_makes_no_put_or_delete() {
    let mut run = plain_buckets();
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.attempt(Run::close);
    run.plan.settings.access = Access::ReadOnly;
    let [_, puts, _, deletes] = cost(&mut run, 0, |run| {
        run.service = run.open(run.plan.settings.clone()).unwrap().ok();
        run.read_all().unwrap();
        run.world.state().await_renewals();
        run.watch().unwrap();
        run.service().close().unwrap();
    });
    assert_eq!((puts, deletes), (0, 0));
}
