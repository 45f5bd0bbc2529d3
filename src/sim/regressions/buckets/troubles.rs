//! What goes wrong with stores.

use super::{STORES, buckets, cost, keys, pass, plain_buckets};
use crate::backend::bucket::SETTLING_TIME;
use crate::backend::{Directory, Locked, Open, Refusal, Tampering, is_full};
use crate::disk::names;
use crate::service::DiskState;
use crate::sim::fault::{Fault, Harm, Phase, Stop};
use crate::sim::regressions::at_every_request;
use crate::sim::run::Run;
use crate::sim::server::{Late, file_of};
use crate::sim::world::{Event, Features, World, path_of};
use crate::volume::Commit;

#[test]
fn the_power_may_fail_at_any_request() {
    let setup = |seed| {
        let mut run = buckets(seed);
        run.fill(0, 20_000);
        run
    };
    at_every_request(setup, Event::Stop(Stop::PowerCut), |run| {
        run.commit(Commit::Sync)?;
        run.commit(Commit::Rest)?;
        run.close()?;
        run.mount()
    });
}

#[test]
fn a_refused_store_is_named_and_is_not_rebuilt() {
    let mut run = plain_buckets();
    run.budget.charge(0, Harm::Passing, false);
    run.world.state().server(0).refusal = Some(Refusal::NoBucket("no such bucket".into()));
    let [_, puts, ..] = cost(&mut run, 0, |run| pass(run, 100));
    assert_eq!((puts, run.disk_states()[0]), (0, DiskState::Unplugged));
    assert!(format!("{:?}", run.service().status()).contains("no such bucket"));
}

#[test]
fn after_an_outage_a_store_gets_only_the_shards_that_it_missed() {
    let mut run = plain_buckets();
    run.fill(0, 2_000_000);
    run.attempt(|run| run.commit(Commit::Rest));
    run.harm(0, Fault::Unplugged);
    assert_eq!(run.disk_states()[0], DiskState::Unplugged);
    run.fill(2_000_000, 100_000);
    run.attempt(|run| run.commit(Commit::Rest));
    let before = run.world.state().server(0).counts.bytes_sent;
    run.attempt(Run::heal);
    let sent = run.world.state().server(0).counts.bytes_sent - before;
    assert!((50_000..500_000).contains(&sent), "{sent}");
}

#[test]
fn no_fsync_succeeds_on_a_store_that_has_lost_the_start_of_its_journal_or_its_index() {
    for files in [&names::JOURNALS[..], &[names::INDEX]] {
        let mut run = plain_buckets();
        run.fill(0, 100);
        run.attempt(|run| run.commit(Commit::Sync));
        for drive in 0..STORES {
            for file in files {
                let oldest = keys(&run, drive).into_iter().find(|key| file_of(key) == Some(file));
                run.world.state().drives[drive].delete_object(&oldest.unwrap());
            }
        }
        run.fill(100, 100);
        assert!(run.service().volume().commit(Commit::Sync).is_err());
    }
}

#[test]
fn a_store_whose_loss_was_found_by_a_sync_returns_to_service() {
    let mut run = plain_buckets();
    run.budget.charge(0, Harm::Lasting, false);
    run.world.state().drives[0].remove_metadata(names::INDEX);
    run.fill(0, 100);
    run.attempt(|run| run.commit(Commit::Periodic));
    assert_eq!(run.disk_states()[0], DiskState::Faulted);
    // With no grace period the monitor tries the disk again before it has heard of the loss.
    run.plan.settings.grace = std::time::Duration::ZERO;
    run.attempt(Run::watch);
    assert!(run.service().volume().disks().present()[0].is_in_service());
    run.attempt(Run::heal);
}

#[test]
fn a_label_that_expires_is_noticed_at_the_next_renewal_and_written_again() {
    let mut run = plain_buckets();
    run.budget.charge(0, Harm::Lasting, false);
    run.world.state().drives[0].remove_metadata(names::LABELS[1]);
    pass(&mut run, 80);
    assert!(keys(&run, 0).iter().any(|key| file_of(key) == Some(names::LABELS[1])));
    assert!(run.error_counts()[0].checksum > 0);
    run.attempt(Run::heal);
}

#[test]
fn a_bucket_that_is_replaced_is_left_empty() {
    let mut run = plain_buckets();
    run.fill(0, 50_000);
    run.attempt(|run| run.commit(Commit::Rest));
    let drive = run.world.state().new_drive(0);
    let new = run.world.state().attach(drive);
    let replace = |service: &crate::service::Service| service.replace(&path_of(0), &path_of(new));
    run.call(Phase::Replace, replace).unwrap().unwrap();
    run.attempt(Run::heal);
    assert_eq!(keys(&run, 0), [""; 0]);
}

/// A world with one blank store.
pub(super) fn one_store(is_sized: bool) -> World {
    let world = World::new(0, &[256 << 20], Features::default());
    world.state().drives[0].server = Some(Default::default());
    world.state().server(0).is_sized = is_sized;
    world
}

pub(super) fn locked(world: &World) -> std::sync::Arc<dyn Directory> {
    let directory = world.open_bucket(0).unwrap();
    assert_eq!(directory.lock("", Open::Write).unwrap(), Locked::Yes);
    directory
}

#[test]
fn a_lease_does_not_make_a_prefix_look_used() {
    let world = one_store(false);
    let directory = locked(&world);
    assert_eq!(world.open_bucket(0).unwrap().list("").unwrap(), [""; 0]);
    drop(directory);
    assert_eq!(world.state().drives[0].files(), []);
}

#[test]
fn a_store_that_does_not_list_its_lease_is_read_but_not_written() {
    let world = one_store(false);
    world.state().drives[0].ailment = Some((Fault::LostWrite, 1));
    let error = locked(&world).open("file", Open::Write).err().unwrap();
    assert!(error.to_string().contains("consistent listings"), "{error}");
}

#[test]
fn a_size_counts_reservations_puts_deletes_and_listings() {
    let world = one_store(true);
    world.state().drives[0].total = 1 << 20;
    let directory = locked(&world);
    let (shards, used) = (directory.shards("shards").unwrap(), |it: &dyn Directory| {
        (1 << 20) - it.space().unwrap().free
    });
    shards.reserve("a/1", 700_000).unwrap();
    assert!(is_full(&shards.reserve("a/2", 700_000).unwrap_err()));
    shards.put("a/1", &[&[1; 1000]]).unwrap();
    shards.put("a/2", &[&[1; 500]]).unwrap();
    shards.put("a/2", &[&[1; 200]]).unwrap();
    assert_eq!(used(&*directory), 1200);
    shards.delete("a/1").unwrap();
    assert_eq!(used(&*directory), 200);
    directory.unlock().unwrap();
    let again = locked(&world);
    assert_eq!(again.shards("shards").unwrap().sizes("a").unwrap(), Some(vec![("2".into(), 200)]));
    assert_eq!(used(&*again), 200);
}

#[test]
fn a_shard_is_not_put_while_a_delete_of_it_may_arrive() {
    let world = one_store(false);
    let directory = locked(&world);
    let shards = directory.shards("shards").unwrap();
    world.state().server(0).repeats = Some(1);
    shards.delete("a/1").unwrap();
    assert!(is_full(&shards.put("a/1", &[b"shard"]).unwrap_err()));
    world.state().stores.ahead += SETTLING_TIME;
    shards.put("a/1", &[b"shard"]).unwrap();
    world.state().deliver(0, 1);
    assert_eq!(shards.list("a").unwrap(), ["1"]);
}

#[test]
fn a_shard_that_a_dead_process_deletes_late_is_reported() {
    let world = one_store(false);
    let killed = locked(&world);
    world.state().stores.process += 1;
    drop(killed);
    let directory = locked(&world);
    directory.shards("shards").unwrap().put("a/1", &[b"shard"]).unwrap();
    let late = Late { key: "shards/a/1".into(), bytes: None, sent: Default::default() };
    world.state().server(0).late.push(late);
    world.state().deliver(0, 1);
    world.state().stores.ahead += SETTLING_TIME;
    assert!(directory.is_in_place().unwrap());
    assert_eq!(directory.take_tampering().unwrap(), [Tampering::Removed("shards/a/1".into())]);
}

#[test]
fn a_locked_store_has_an_identity_that_no_earlier_copy_has() {
    let world = one_store(false);
    let writer = locked(&world);
    let file = writer.open("file", Open::Write).unwrap();
    file.write_at(&[b"bytes"], 0).unwrap();
    file.sync().unwrap();
    writer.unlock().unwrap();
    let seen = || {
        world.state().stores.process += 1;
        world.open_bucket(0).unwrap().identity("").unwrap()
    };
    let copy = seen();
    let held = locked(&world);
    let own = held.identity("").unwrap();
    assert!(own != copy && own == seen());
}

#[test]
fn a_total_outage_calls_no_file_readable_and_condemns_no_store() {
    let mut run = plain_buckets();
    run.fill(0, 100);
    let (service, error) = (run.service(), std::io::ErrorKind::ConnectionRefused.into());
    service.volume().disks().present().iter().for_each(|disk| disk.fail(&error));
    let status = service.status();
    assert!(status.disks.iter().all(|disk| disk.state == DiskState::Unplugged));
    let said = status.advice.concat();
    assert!(!said.contains("every file") && !said.contains("accept-loss"), "{said}");
    service.watch(std::time::Duration::ZERO).unwrap();
    pass(&mut run, 30);
    assert_eq!(run.service().status().advice, [""; 0]);
}
