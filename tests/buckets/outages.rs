//! Stores that go away, stall or are emptied under a mounted pool.

use crate::common::*;
use crate::fixtures::*;

#[test]
fn after_an_outage_only_what_was_missed_is_sent() {
    let stores = stores::<3>();
    let rig = Rig::on_stores(&stores, 0).with_short_leases();
    let rig = with_data(rig, &["--parity", "1"], "");
    let had = stores[0].shards();
    stores[0].proxy.set(Link::CutOff);
    wait_disk(&rig, 0, "unplugged");
    write_to_shards(&rig, "missed", 2);
    assert_data(&rig);
    let requests = requests_during(&stores, || {
        stores[0].proxy.set(Link::Up);
        wait_rebuilt(&rig);
    });
    let new = stores[0].shards().into_iter().filter(|(name, _)| !had.contains_key(name));
    let missed: u64 = new.map(|(_, size)| size).sum();
    assert!(missed > 0);
    assert_eq!((shard_bytes_up(&requests[0]), shard_bytes_down(&requests[0])), (missed, 0));
    rig.unmount();

    stores[1].empty();
    rig.mount("ro");
    assert_data(&rig);
    assert_noise(&rig.path("missed"), 2, DATA_BYTES);
    rig.unmount();
}

#[test]
fn a_prefix_that_is_emptied_under_the_daemon_is_rebuilt() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0).with_short_leases(), &[], "");
    let shards = stores[2].shards();
    stores[2].empty();
    rig.wait_status("the store is rebuilt", |status| {
        status["state"] == "healthy" && stores[2].shards() == shards
    });
    assert_eq!(rig.change(&["scrub", "--download"], &[]).0, 0);
    assert_eq!(rig.status()["last_scrub"]["blocks_healed"], 0);
    rig.unmount();
}

#[test]
fn a_stalled_store_is_read_round() {
    let stores = stores::<4>();
    let rig = with_data(Rig::on_stores(&stores, 0), &["--parity", "1"], "");
    rig.remount(&format!("ro,{UNCACHED},disk_timeout=1h"));
    rig.wait_state("healthy");
    let slow = busiest(&rig, &stores);
    stores[slow].proxy.set(Link::Stalled);
    // A busy machine may have made the store look slow already, and then it is not asked at first.
    wait_until("a read meets the stall", || {
        let requests = requests_during(&stores, || assert_data(&rig));
        requests[slow].iter().any(|it| it.is_of_shard("GET"))
    });
    assert_eq!(disk_state(&rig.status(), &rig.disks[slow]), Some("online"));
    assert_eq!(errors(&rig), [0; 4]);
    stores[slow].proxy.set(Link::Up);
    rig.unmount();
}

#[test]
fn a_pool_goes_on_after_its_network_was_down_for_longer_than_the_lease() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0).with_short_leases(), &[], "");
    stores.iter().for_each(|store| store.proxy.set(Link::CutOff));
    (0..stores.len()).for_each(|disk| drop(wait_disk(&rig, disk, "unplugged")));
    let write =
        || run(command("sh").args(["-c", "echo new >new && sync new"]).current_dir(&rig.mnt));
    assert_ne!(write().code, 0);
    let requests = requests_during(&stores, || {
        stores.iter().for_each(|store| store.proxy.set(Link::Up));
        rig.wait_state("healthy");
    });
    assert_eq!(shard_bytes_up(&requests.concat()), 0);
    assert_eq!(write().code, 0);
    rig.remount("ro");
    assert_data(&rig);
    assert_eq!(sh(&rig.mnt, "cat new"), "new\n");
    rig.unmount();
}
