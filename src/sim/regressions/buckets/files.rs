//! One file in a store, beside a model of it.

use fastrand::Rng;

use super::troubles::{locked, one_store};
use crate::backend::{File, Open, PAGE_BYTES};
use crate::sim::fault::Fault;
use crate::sim::world::World;

fn content(file: &dyn File) -> Vec<u8> {
    let mut bytes = vec![0; file.size().unwrap() as usize];
    assert_eq!(file.read_at(&mut bytes, 0).unwrap(), bytes.len());
    bytes
}

fn stored(world: &World) -> Option<Vec<u8>> {
    world.open_bucket(0).unwrap().open("file", Open::Read).ok().map(|file| content(&*file))
}

fn objects(world: &World, prefix: &str) -> Vec<String> {
    let keys = world.state().drives[0].files().into_iter().map(|(key, _)| key);
    keys.filter(|key| key.starts_with(prefix)).collect()
}

/// Changes a file of about `size` bytes at random, while requests fail, are repeated and arrive
/// late. Each sync has up to `writes` of them.
fn churn(size: usize, writes: usize, syncs: usize) -> World {
    let (world, mut random, mut model) =
        (one_store(false), Rng::with_seed(size as u64), vec![0; size]);
    let mut directory = locked(&world);
    let mut file = directory.open("file", Open::Write).unwrap();
    file.resize(size as u64).unwrap();
    world.state().server(0).repeats = Some(4);
    for round in 1..=syncs {
        for _ in 0..random.usize(1..=writes) {
            let (at, length) = (random.usize(..size), random.usize(1..3 * PAGE_BYTES));
            let bytes = vec![random.u8(..8); length];
            model.resize(model.len().max(at + length), 0);
            model[at..at + length].copy_from_slice(&bytes);
            file.write_at(&[&bytes], at as u64).unwrap();
        }
        if random.u8(..8) == 0 {
            model.resize(random.usize(size - size / 8..size), 0);
            file.resize(model.len() as u64).unwrap();
        }
        world.state().drives[0].ailment = Some((Fault::Timeout, 4));
        let failed = file.sync().is_err();
        world.state().drives[0].ailment = None;
        if failed {
            file.sync().unwrap();
        }
        assert!(directory.is_in_place().unwrap());
        if round % (syncs / 4) == 0 {
            assert!(content(&*file) == model);
            world.state().stores.process += 1;
            directory = locked(&world);
            file = directory.open("file", Open::Write).unwrap();
            file.sync().unwrap();
            world.state().deliver(0, 1);
            assert!(stored(&world).unwrap() == model);
        }
    }
    world.state().server(0).repeats = None;
    world.state().await_renewals();
    assert!(directory.is_in_place().unwrap());
    directory.unlock().unwrap();
    assert!(stored(&world).unwrap() == model);
    let space = world.state().drives[0].space();
    assert!(space.total - space.free < 3 * size as u64 + (1 << 20));
    assert!(objects(&world, "detfs.meta/").len() < 70);
    world
}

#[test]
fn a_small_file_follows_its_model() {
    churn(100_000, 3, 200);
}

#[test]
fn a_scattered_file_follows_its_model() {
    churn(3 << 20, 20, 160);
}

#[test]
fn a_large_file_keeps_its_pages_out_of_the_listing_of_each_sync() {
    let world = churn(40 << 20, 100, 24);
    assert!(!objects(&world, "detfs.bulk/").is_empty());
}

#[test]
fn pages_are_stored_before_a_sync_once_there_are_many() {
    let world = one_store(false);
    let directory = locked(&world);
    let file = directory.open("file", Open::Write).unwrap();
    (0..10).for_each(|part| file.write_at(&[&vec![1; 1 << 20]], part << 20).unwrap());
    assert_eq!(stored(&world).unwrap().len(), 8 << 20);
}

#[test]
fn a_lost_object_reads_as_damage_and_a_damaged_header_as_no_file() {
    let world = one_store(false);
    let directory = locked(&world);
    let file = directory.open("file", Open::Write).unwrap();
    for page in 0..3 {
        file.write_at(&[&[1; PAGE_BYTES]], page * PAGE_BYTES as u64).unwrap();
        file.sync().unwrap();
    }
    let versions = objects(&world, "detfs.meta/file");
    world.state().drives[0].delete_object(&versions[1]);
    assert_eq!(
        stored(&world),
        Some([[1; PAGE_BYTES], [0xff; PAGE_BYTES], [1; PAGE_BYTES]].concat())
    );
    world.state().drives[0].put_object(&versions[2], &[1; PAGE_BYTES]).unwrap();
    assert_eq!(stored(&world), None);
}
