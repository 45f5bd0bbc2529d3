//! Two machines that reach the same stores.

use std::collections::BTreeSet;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use super::{STORES, buckets, keys, pass, plain_buckets};
use crate::backend::bucket::LEASE_DEFAULT;
use crate::error::{Error, Result};
use crate::maintenance::Scope;
use crate::service::{PoolState, Service};
use crate::sim::fault::Stop;
use crate::sim::history::Seen;
use crate::sim::model::Tree;
use crate::sim::operation::{Data, Operation};
use crate::sim::regressions::FILE;
use crate::sim::run::Run;
use crate::sim::store::{cancel_pause, pause_after};
use crate::sim::world::{World, path_of};
use crate::volume::{Access, Commit, Settings};

fn mount(world: &World, access: Access) -> Result<Arc<Service>> {
    let paths: Vec<_> = (0..STORES).map(path_of).collect();
    Service::open_on(Arc::new(world.clone()), &paths, Settings { access, ..Settings::default() })
}

fn shows(service: &Service, tree: &Tree) -> bool {
    let seen = Seen::read(&service.volume(), &BTreeSet::new()).unwrap();
    seen.unreadable.is_empty() && seen.difference(tree).is_none()
}

fn outlast_lease(world: &World) {
    world.state().stores.ahead += LEASE_DEFAULT + Duration::from_secs(1);
}

fn assert_refused(world: &World) {
    for access in [Access::ReadWrite, Access::ReadOnly, Access::Salvage] {
        let Err(Error::InUse(why)) = mount(world, access) else { panic!("it is not refused") };
        assert!(why.contains("in use by machine 0") && why.contains(" seconds"), "{why}");
    }
}

#[test]
fn a_second_machine_is_refused_until_the_first_unmounts() {
    let mut run = plain_buckets();
    run.world.state().stores.keeps_pauses = false;
    let second = run.world.elsewhere();
    run.fill(0, 50_000);
    for _ in 0..3 {
        pass(&mut run, 100);
        let before = keys(&run, 0);
        assert_refused(&second);
        assert_eq!(keys(&run, 0), before);
    }
    run.attempt(Run::close);
    assert!(shows(&mount(&second, Access::ReadWrite).unwrap(), &run.history.now().closed()));
}

#[test]
fn after_a_crash_the_same_machine_mounts_at_once_and_another_when_the_lease_has_run_out() {
    let mut run = buckets(1);
    let second = run.world.elsewhere();
    for _ in 0..2 {
        run.fill(0, 50_000);
        run.attempt(|run| run.commit(Commit::Sync));
        run.attempt(|run| Err(run.stop(Stop::PowerCut)));
        assert_refused(&second);
    }
    outlast_lease(&second);
    // The new machine needs nothing but the URLs, and may lack a store.
    run.world.state().drives[1].empty();
    assert!(shows(&mount(&second, Access::ReadWrite).unwrap(), &run.history.now().closed()));
}

#[test]
fn a_lease_that_ran_out_goes_on_if_nobody_took_it() {
    let mut run = plain_buckets();
    outlast_lease(&run.world);
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Sync).and_then(|()| run.watch()));
    assert_refused(&run.world.elsewhere());
}

#[test]
fn of_two_machines_that_mount_at_once_no_more_than_one_writes() {
    for request in 0.. {
        let mut run = buckets(request);
        run.attempt(Run::close);
        let (second, (send, receive)) = (run.world.elsewhere(), mpsc::channel());
        pause_after(request, move || _ = send.send(mount(&second, Access::ReadWrite)));
        let first = mount(&run.world, Access::ReadWrite);
        if cancel_pause() {
            return assert!(request > 20);
        }
        let second = receive.try_recv().unwrap();
        assert!(first.is_ok() != second.is_ok(), "at {request}: {:?}", [first.err(), second.err()]);
        assert!(shows(&first.or(second).unwrap(), &run.history.now().closed()));
    }
}

/// Lets the pool do all that it would, whatever fails.
fn carry_on(world: &World, service: &Service) {
    for _ in 0..3 {
        world.state().clock += Duration::from_secs(40);
        _ = (service.tick(), service.watch(Duration::ZERO));
        (0..100).take_while(|_| matches!(service.step(Scope::All), Ok(true))).for_each(drop);
    }
}

#[test]
fn a_writer_that_is_paused_at_any_request_and_wakes_harms_nothing() {
    for request in 0.. {
        let mut run = buckets(request);
        run.fill(0, 30_000);
        run.attempt(Run::close);
        let write =
            |run: &mut Run| Operation::Write(FILE, 0, Data::random(&mut run.random, 30_000));
        let (mine, theirs, too_late) = (write(&mut run), write(&mut run), write(&mut run));
        let old = run.history.now().closed();
        let [with_mine, with_theirs] = [&mine, &theirs].map(|it| old.after(it, 30_000).unwrap());

        let (second, (send, receive)) = (run.world.elsewhere(), mpsc::channel());
        let first = mount(&run.world, Access::ReadWrite).unwrap();
        pause_after(request, move || {
            outlast_lease(&second);
            let service = mount(&second, Access::ReadWrite).unwrap();
            let saw_mine = shows(&service, &with_mine);
            assert!(saw_mine || shows(&service, &old));
            theirs.perform(&service.volume()).unwrap();
            service.volume().commit(Commit::Rest).unwrap();
            // It either unmounts, or crashes.
            if request % 2 == 0 {
                service.close().unwrap();
            }
            send.send(saw_mine).unwrap();
        });
        let volume = first.volume();
        let synced = mine.perform(&volume).and_then(|_| volume.commit(Commit::Sync));
        _ = (volume.commit(Commit::Rest), first.repair());
        carry_on(&run.world, &first);
        if cancel_pause() {
            return assert!(request > 20);
        }
        let saw_mine = receive.try_recv().unwrap();
        assert!(saw_mine || synced.is_err(), "an acknowledged write is lost at {request}");

        outlast_lease(&run.world);
        carry_on(&run.world, &first);
        assert!(too_late.perform(&volume).and_then(|_| volume.commit(Commit::Sync)).is_err());
        _ = first.close();
        outlast_lease(&run.world);
        let third = mount(&run.world.elsewhere().elsewhere(), Access::ReadWrite).unwrap();
        assert!(shows(&third, &with_theirs), "at {request}");
        let report = third.scrub().unwrap();
        assert_eq!(report.state, PoolState::Healthy);
        assert!(third.volume().disks().members().iter().all(|it| it.errors == Default::default()));
    }
}

#[test]
fn a_machine_that_wakes_after_a_takeover_is_told_only_to_unmount() {
    for has_unmounted in [false, true] {
        let mut run = plain_buckets();
        run.world.state().stores.keeps_pauses = false;
        run.attempt(Run::close);
        let first = mount(&run.world, Access::ReadWrite).unwrap();
        outlast_lease(&run.world);
        let second = mount(&run.world.elsewhere(), Access::ReadWrite).unwrap();
        if has_unmounted {
            second.close().unwrap();
        }
        carry_on(&run.world, &first);
        let advice = first.status().advice;
        assert!(advice.len() == 1 && advice[0].contains("taken the pool over"), "{advice:?}");
        let refusal = first.volume().disks().require_quorum(|_| true).unwrap_err().to_string();
        assert!(
            refusal.contains("taken the pool over") && !refusal.contains("accept"),
            "{refusal}"
        );
    }
}
