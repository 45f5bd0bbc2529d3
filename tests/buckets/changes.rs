//! Commands that take a URL: changes of disks, and those that work on a pool that is not mounted.

use std::path::Path;

use crate::common::*;
use crate::fixtures::*;

#[test]
fn buckets_are_added_replaced_and_removed() {
    let stores = stores::<5>();
    let mut rig = with_data(Rig::on_stores(&stores[..2], 1), &["--parity", "1"], "");
    let (url, directory) = (stores.each_ref().map(Store::url), rig.disks[2].clone());
    let change = |verb, disks: &[&Path]| {
        let (code, said) = rig.change(&[verb], disks);
        assert_eq!(code, 0, "{verb}: {said}\n{:#}", rig.status());
    };
    change("replace", &[&directory, &url[2]]);
    change("replace", &[&url[0], &url[3]]);
    change("add", &[&url[4]]);
    change("remove", &[&url[1]]);
    for store in &stores[..2] {
        wait_until("the store that left is empty", || store.objects().is_empty());
    }
    rig.unmount();

    rig.disks = url[2..].to_vec();
    stores[2].empty();
    let other = rig.on_another_machine();
    other.mount("ro");
    assert_data(&other);
    other.unmount();
}

#[test]
fn status_repair_and_scrub_work_offline() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0), &[], "");
    rig.unmount();
    let (rig, shards) = (rig.on_another_machine(), stores[1].shards());
    assert_eq!(rig.json("status").0, 0);
    stores[1].empty();
    let (code, status) = rig.json("status");
    assert_eq!((code, disk_state(&status, &rig.disks[1])), (3, Some("missing")), "{status:#}");
    assert!(stores[1].objects().is_empty());

    let (code, repair) = rig.json("repair");
    assert!(code == 0 && number(&repair["bytes_rebuilt"]) > 0, "{repair:#}");
    assert_eq!(stores[1].shards(), shards);
    let (code, scrub) = rig.json("scrub");
    assert!(code == 0 && number(&scrub["bytes_listed"]) > DATA_BYTES as u64, "{scrub:#}");
}
