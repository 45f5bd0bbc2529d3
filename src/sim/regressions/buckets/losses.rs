//! Objects that are lost or wrong, and the doubts that they do and do not raise.

use std::sync::Arc;

use super::troubles::{locked, one_store};
use super::{STORES, buckets, cost, keys, plain_buckets};
use crate::backend::{Open, PAGE_BYTES, Patch, Refusal, Tampering};
use crate::disk::{DiskId, Doubt, Sign, names};
use crate::meta::FileOffset;
use crate::service::Service;
use crate::sim::drive::Entry;
use crate::sim::regressions::FILE;
use crate::sim::run::Run;
use crate::sim::server::file_of;
use crate::sim::store::{cancel_pause, pause_after};
use crate::sim::world::path_of;
use crate::volume::{Access, Commit, Settings};

fn open(run: &Run, stores: usize, settings: Settings) -> crate::error::Result<Arc<Service>> {
    let paths: Vec<_> = (0..stores).map(path_of).collect();
    Service::open_on(Arc::new(run.world.clone()), &paths, settings)
}

fn doubt(service: &Service) -> Option<Doubt> {
    service.volume().disks().doubts().get(DiskId(0))
}

fn object(run: &Run, key: &str) -> Vec<u8> {
    let drive = &mut run.world.state().drives[0];
    let Some(Entry::File(number)) = drive.find(key) else { panic!("{key} is gone") };
    let mut bytes = vec![0; drive.inode(number).size()];
    drive.inode(number).read(&mut bytes, 0);
    bytes
}

#[test]
fn a_shard_is_healed_without_being_read_a_second_time() {
    let mut run = plain_buckets();
    run.fill(0, 20_000);
    run.attempt(|run| run.commit(Commit::Rest));
    let volume = run.service().volume();
    let all = crate::stripe::StripeId(0)..=crate::stripe::StripeId(u64::MAX);
    let stripe = volume.stripes(all, 1).unwrap().remove(0);
    let key = keys(&run, 0).into_iter().find(|key| key.contains("shards")).unwrap();
    let right = object(&run, &key);
    let mut wrong = right.clone();
    wrong[right.len() / 2] ^= 1;
    run.world.state().drives[0].put_object(&key, &wrong).unwrap();
    let inspection = volume.store().inspect_all(&stripe);
    run.world.state().drives[0].delete_object(&key);
    let heal = |_: &mut Run| {
        assert!(volume.store().heal_inspected(&stripe, &[], inspection).unwrap().healed > 0)
    };
    assert_eq!(cost(&mut run, 0, heal)[..2], [0, 1]);
    assert!(object(&run, &key) == right);
}

#[test]
fn a_patch_does_not_make_up_a_shard_that_is_gone() {
    let world = one_store(false);
    let directory = locked(&world);
    let shards = directory.shards("shards").unwrap();
    let failures = shards.patch("a/1", &Patch { stages: vec![vec![(9, b"x")]], size: None });
    assert_eq!(failures.unwrap()[0].kind(), std::io::ErrorKind::NotFound);
    assert_eq!(shards.list("a").unwrap(), [""; 0]);
}

#[test]
fn an_object_of_the_index_that_was_lost_while_unmounted_is_not_forgotten_by_a_killed_mount() {
    for request in 0.. {
        let mut run = buckets(0);
        run.fill(0, 100);
        run.attempt(Run::close);
        let oldest = keys(&run, 0).into_iter().find(|key| file_of(key) == Some(names::INDEX));
        run.world.state().drives[0].delete_object(&oldest.unwrap());
        let world = run.world.clone();
        pause_after(request, move || world.state().stores.process += 1);
        let killed = open(&run, STORES, run.plan.settings.clone());
        if cancel_pause() {
            return assert!(request > 20);
        }
        run.world.state().stores.process += 1;
        drop(killed);
        let next = open(&run, STORES, run.plan.settings.clone()).unwrap();
        assert!(doubt(&next).is_some(), "at {request}");
    }
}

#[test]
fn a_bucket_that_lacks_a_label_or_its_index_has_its_shards_downloaded() {
    for name in [names::LABELS[0], names::INDEX] {
        let mut run = plain_buckets();
        run.fill(0, 20_000);
        run.attempt(|run| run.commit(Commit::Rest));
        run.attempt(Run::close);
        let key = keys(&run, 0).into_iter().find(|key| key.contains("shards")).unwrap();
        let right = object(&run, &key);
        let mut wrong = right.clone();
        wrong[right.len() / 2] ^= 1;
        run.world.state().drives[0].put_object(&key, &wrong).unwrap();
        run.world.state().drives[0].remove_metadata(name);
        run.attempt(Run::heal);
        assert!(object(&run, &key) == right, "without {name}");
    }
}

#[test]
fn cleaning_reports_an_object_that_is_gone_and_puts_nothing_in_its_place() {
    let world = one_store(false);
    let directory = locked(&world);
    let file = directory.open("file", Open::Write).unwrap();
    // The second write leaves the first object mostly dead, so the sync moves its last page.
    file.write_at(&[&vec![1; 100 * PAGE_BYTES]], 0).unwrap();
    file.sync().unwrap();
    file.drop_cache().unwrap();
    let objects = || {
        let keys = world.state().drives[0].files().into_iter().map(|(key, _)| key);
        keys.filter(|key| file_of(key) == Some("file")).collect::<Vec<_>>()
    };
    let first = objects().remove(0);
    world.state().drives[0].delete_object(&first);
    file.write_at(&[&vec![2; 99 * PAGE_BYTES]], 0).unwrap();
    assert!(file.sync().is_err() && file.sync().is_err());
    assert_eq!(objects(), [""; 0]);
    assert_eq!(directory.take_tampering().unwrap(), [Tampering::Removed("file".into())]);
}

#[test]
fn a_new_machine_writes_off_only_buckets_that_it_was_given() {
    let mut run = buckets(0);
    run.attempt(Run::close);
    run.world.state().stores.are_unknown = true;
    let settings = Settings { accept_loss: true, ..run.plan.settings.clone() };
    let refusal = open(&run, 1, settings.clone()).err().unwrap().to_string();
    assert!(refusal.contains("leaves out buckets") && refusal.contains("gone for good"));
    for drive in 1..STORES {
        run.world.state().server(drive).refusal = Some(Refusal::Key("there is no key".into()));
    }
    open(&run, STORES, settings).unwrap().volume().require_writable().unwrap();
}

#[test]
fn gets_that_fail_put_no_bucket_in_doubt() {
    let mut run = plain_buckets();
    run.fill(0, 200_000);
    run.attempt(Run::close);
    let service = open(&run, STORES, run.plan.settings.clone()).unwrap();
    run.world.state().server(0).denies = Some(("GET", "shards"));
    for at in (0..200_000).step_by(4096) {
        service.volume().read(FILE, FileOffset(at), 4096).unwrap();
    }
    assert!(service.volume().store().requests.next_heal().is_some());
    service.close().unwrap();
    assert!(doubt(&service).is_none());
}

#[test]
fn gets_of_metadata_that_fail_in_a_mount_call_for_no_download() {
    for name in [names::LABELS[1], names::INDEX, "detfs.journal"] {
        let mut run = plain_buckets();
        run.fill(0, 20_000);
        run.attempt(Run::close);
        run.world.state().server(0).denies = Some(("GET", name));
        let service = open(&run, STORES, run.plan.settings.clone()).unwrap();
        assert!(doubt(&service).is_none_or(|doubt| !doubt.needs_download), "for {name}");
    }
}

#[test]
fn the_labels_keep_whether_a_doubt_needs_a_download() {
    for needs_download in [false, true] {
        let run = plain_buckets();
        let service = run.service();
        let disk = service.volume().disks().get(DiskId(0)).unwrap();
        let later = needs_download.then_some(Sign::Damaged("a shard"));
        for sign in [Sign::ShardsGone].into_iter().chain(later) {
            disk.doubt(sign);
            service.watch(run.plan.settings.grace).unwrap();
        }
        run.world.state().stores.process += 1;
        let settings = Settings { access: Access::ReadOnly, ..run.plan.settings.clone() };
        let next = open(&run, STORES, settings).unwrap();
        assert_eq!(doubt(&next).unwrap().needs_download, needs_download);
    }
}
