//! How many requests a pool makes of its stores.

use super::troubles::one_store;
use super::{STORES, cost, keys, pass, plain_buckets};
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

#[test]
fn a_key_that_cannot_delete_is_named_and_tried_less_and_less_often() {
    let mut run = plain_buckets();
    run.world.state().server(0).denies = Some(("DELETE", "detfs.meta"));
    run.fill(0, 100);
    run.attempt(|run| run.commit(Commit::Rest));
    pass(&mut run, 600);
    let [_, _, lists, deletes] = cost(&mut run, 0, |run| pass(run, 600));
    assert!(lists == 10 && (1..5).contains(&deletes), "{lists} {deletes}");
    let detail = |run: &Run| run.service().status().disks[0].detail.clone();
    assert!(detail(&run).unwrap().contains("cannot be deleted: the request is denied"));
    run.world.state().server(0).denies = None;
    pass(&mut run, 600);
    assert_eq!((detail(&run), keys(&run, 0).len()), (None, keys(&run, 1).len()));
}

#[test]
fn without_a_quorum_stores_that_fail_writes_are_tried_less_and_less_often() {
    let mut run = plain_buckets();
    let service = run.service();
    let deny = |run: &Run, denies| {
        (0..STORES).for_each(|drive| run.world.state().server(drive).denies = denies)
    };
    let watch = |run: &mut Run, seconds| {
        for _ in 0..seconds {
            run.world.state().clock += std::time::Duration::from_secs(1);
            _ = service.watch(std::time::Duration::from_secs(10));
        }
    };
    run.fill(0, 100);
    deny(&run, Some(("PUT", "detfs.meta/detfs.")));
    assert!(service.volume().commit(Commit::Sync).is_err());
    watch(&mut run, 300);
    // Half of them are renewals.
    let [_, puts, ..] = cost(&mut run, 0, |run| watch(run, 600));
    assert!((11..=30).contains(&puts), "{puts}");
    deny(&run, None);
    watch(&mut run, 61);
    service.volume().commit(Commit::Sync).unwrap();
}

#[test]
fn of_a_prefix_that_is_somebody_elses_one_page_is_listed_and_shards_are_still_found() {
    let world = one_store(false);
    world.state().server(0).page_keys = Some(10);
    for key in (0..200).map(|number| format!("a{number}")).chain(["detfs.shards.1.2/a/b".into()]) {
        world.state().drives[0].put_object(&key, b"theirs").unwrap();
    }
    let names = world.open_bucket(0).unwrap().list("").unwrap();
    assert_eq!((names.len(), names[10].as_str()), (11, "detfs.shards.1.2"));
    assert_eq!(world.state().server(0).counts.lists, 4);
}
