//! A machine that is short of memory or descriptors, which must not be taken for damage.

use std::collections::BTreeSet;

use super::{FILE, at_every_request, pool};
use crate::error::Error;
use crate::maintenance::Scope;
use crate::meta::FileOffset;
use crate::service::{DiskState, PoolState};
use crate::sim::fault::Fault;
use crate::sim::run::Run;
use crate::sim::world::Event;
use crate::stripe::{Stripe, StripeId, StripeRecord};
use crate::volume::{Access, Commit};

fn stocked(geometry: (usize, usize, usize)) -> Run {
    let mut run = pool(geometry, geometry.0, 0);
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.attempt(|run| run.idle(0));
    run
}

fn starve(run: &Run, starved: bool) {
    run.world.state().drives.iter_mut().for_each(|drive| drive.starved = starved);
}

#[test]
fn a_shard_that_there_is_no_memory_to_read_is_not_damaged() {
    let run = stocked((3, 2, 2));
    starve(&run, true);
    let volume = run.service().volume();
    let all = StripeId(0)..=StripeId(u64::MAX);
    let (id, record) =
        volume.meta().read(|view| view.scan::<StripeRecord>(all, 1)).unwrap().remove(0);
    let refusal = volume.store().heal(&Stripe { id, record }, &[]).unwrap_err();
    assert!(refusal.to_string().contains("memory"));
    let mut named = BTreeSet::new();
    assert!(volume.find_damaged(id, &mut named).is_err() && named.is_empty());
    assert!(volume.disks().members().iter().all(|member| member.errors == Default::default()));
}

#[test]
fn a_folder_that_there_is_no_memory_to_list_is_not_gone() {
    let run = stocked((3, 2, 2));
    let reader = run.open_copy(&run.world, Access::ReadOnly).unwrap();
    starve(&run, true);
    assert!(reader.step(Scope::All).is_err());
    starve(&run, false);
    while reader.step(Scope::All).unwrap() {}
    assert_eq!(reader.status().state, PoolState::Healthy);
}

#[test]
fn a_damaged_file_stays_named_when_a_salvage_fails() {
    let mut run = stocked((3, 2, 2));
    (0..2).for_each(|drive| run.spoil(drive, "/", 1));
    assert_eq!(run.service().scrub().unwrap().unrecoverable_files.len(), 1);
    starve(&run, true);
    run.service().volume().store().requests.ask(crate::stripe::Request::Census);
    assert!((0..10).any(|_| run.service().step(Scope::All).is_err()));
    starve(&run, false);
    while run.service().step(Scope::All).unwrap() {
        assert_eq!(run.service().status().damaged_file_count, 1);
    }
    assert_eq!(run.service().status().state, PoolState::Damaged);
}

#[test]
fn a_stripe_that_cannot_be_checked_holds_up_no_repair() {
    let mut run = stocked((4, 2, 2));
    run.harm(0, Fault::Emptied);
    run.attempt(|run| run.tick(run.plan.settings.grace * 2));
    run.attempt(Run::watch);
    run.world.state().drives[1].starved = true;
    run.attempt(Run::read_all);
    let volume = run.service().volume();
    let all = StripeId(0)..=StripeId(u64::MAX);
    let first = volume.meta().read(|view| view.first::<StripeRecord>(all)).unwrap().unwrap().0;
    volume.store().requests.ask(crate::stripe::Request::Heal { stripe: first, at_fault: None });
    let failures = (0..100).filter(|_| run.service().step(Scope::All).is_err()).count();
    assert!(failures > 0);
    assert_eq!(run.disk_states()[0], DiskState::Online);
}

#[test]
fn a_table_that_there_is_no_memory_to_read_is_held_against_no_disk() {
    let setup = |_| {
        let mut run = stocked((3, 2, 2));
        run.plan.settings.cache_bytes = 0;
        run.attempt(Run::close);
        run.attempt(|_| Ok(()));
        run.service().volume().store().close_shards();
        run
    };
    at_every_request(setup, Event::Shortage, |run| {
        let volume = run.service().volume();
        volume.read(FILE, FileOffset(0), 50_000).unwrap();
        assert!(volume.store().requests.suspected_disks().is_empty());
        Ok(())
    });
}

#[test]
fn a_disk_that_a_shortage_puts_out_of_a_checkpoint_returns_at_once_and_unblamed() {
    let setup = |_| {
        let mut run = stocked((3, 2, 2));
        run.fill(0, 100);
        run
    };
    at_every_request(setup, Event::Shortage, |run| {
        let errors = run.error_counts();
        let committed = run.service().volume().commit(Commit::Rest);
        assert!(committed.err().is_none_or(|error| matches!(error, Error::Io { .. })));
        if run.world.state().fuses.is_empty() {
            run.watch()?;
        }
        assert!(!run.disk_states().contains(&DiskState::Faulted));
        run.require_no_blame(&errors)
    });
}

#[test]
fn a_mount_does_not_take_a_shortage_for_missing_disks() {
    let mut run = stocked((3, 2, 2));
    run.attempt(Run::close);
    for rarity in 2..100 {
        let world = run.world.fork();
        world.state().shortage = Some(rarity);
        match run.open_copy(&world, Access::ReadWrite) {
            Ok(service) => assert_eq!(service.volume().disks().present().len(), 3),
            Err(error) => assert!(!error.to_string().contains("--accept"), "{error}"),
        }
    }
}
