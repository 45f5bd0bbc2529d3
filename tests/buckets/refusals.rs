//! A refused key, a missing bucket and a wrong clock: each is named, and none passes for an empty disk.

use std::fs;

use crate::common::*;
use crate::fixtures::*;

/// Checks that the first disk is named for its fault, and that not even `repair` writes to it.
fn assert_left_alone(rig: &Rig, stores: &[Store], words: &str) {
    wait_refused(rig, 0, words);
    let requests = requests_during(&stores[..1], || {
        let (code, repair) = rig.json("repair");
        assert_eq!((code, number(&repair["bytes_rebuilt"])), (3, 0), "{repair:#}");
        assert_data(rig);
    });
    assert!(requests[0].iter().all(|it| it.method == "GET"), "{requests:#?}");
    wait_until("the log names the fault", || rig.log().contains(words));
}

#[test]
fn a_refused_key_is_named_and_a_corrected_one_needs_no_remount() {
    let stores = stores::<3>();
    let mut rig = Rig::on_stores(&stores, 0).with_short_leases();
    let (file, keys) = (rig.top.join("keys"), fs::read_to_string(CREDENTIALS_FILE).unwrap());
    let set_secret = |secret| {
        let own = format!("[own]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {secret}");
        fs::write(file.with_extension("new"), format!("{keys}\n{own}\n")).unwrap();
        fs::rename(file.with_extension("new"), &file).unwrap();
    };
    set_secret(KEY_SECRET);
    rig.variables.push(("AWS_SHARED_CREDENTIALS_FILE", file.clone()));
    rig.disks[0] = rig.disks[0].to_str().unwrap().replace("profile=test", "profile=own").into();
    let rig = with_data(rig, &["--parity", "1"], "grace=0");
    let requests = requests_during(&stores, || {
        stores[0].proxy.set(Link::Revoked);
        assert_left_alone(&rig, &stores, "refuses the key");
        rig.unmount();
        stores[0].proxy.set(Link::Up);

        set_secret("mistyped");
        rig.mount("grace=0");
        assert_left_alone(&rig, &stores, "refuses the key");
        set_secret(KEY_SECRET);
        rig.wait_state("healthy");
    });
    assert_eq!(shard_bytes_up(&requests[0]), 0);
    rig.unmount();

    stores.iter().for_each(|store| store.proxy.set(Link::Revoked));
    let said = rig.try_mount(&rig.disks, &["--create"], "").unwrap_err();
    assert!(said.contains("refuses the key"), "{said}");
}

#[test]
fn a_missing_bucket_is_named_and_rebuilt_only_once_it_is_made() {
    let stores = [Store::with_own_bucket(), Store::new(), Store::new()];
    let rig = Rig::on_stores(&stores, 0).with_short_leases();
    let rig = with_data(rig, &["--parity", "1"], "grace=0");
    // The daemon must not see the moment in which the bucket is there and empty.
    stores[0].proxy.set(Link::Stalled);
    stores[0].delete_bucket();
    stores[0].proxy.set(Link::Up);
    assert_left_alone(&rig, &stores, "bucket does not exist");
    rig.remount("grace=0");
    assert_left_alone(&rig, &stores, "bucket does not exist");
    stores[0].make_bucket();
    wait_rebuilt(&rig);
    rig.unmount();
}

#[test]
fn a_wrong_clock_is_named() {
    let stores = stores::<3>();
    let rig = with_data(Rig::on_stores(&stores, 0), &[], "");
    rig.unmount();
    let objects = stores.each_ref().map(Store::objects);
    // Five minutes are too many for a write, but not for a read.
    for offset in ["-2h", "-5m"] {
        let ran = repair_with_clock(&rig, offset);
        let said = format!("{}{}", ran.out, ran.err);
        assert!(ran.code != 0 && said.contains("s behind the server's"), "{offset}: {ran:?}");
        assert_eq!(stores.each_ref().map(Store::objects), objects);
    }
    // Some servers take a signature that is dated in their future.
    let ran = repair_with_clock(&rig, "+2h");
    assert!(ran.code == 0 || ran.err.contains("s ahead of the server's"), "{ran:?}");
    rig.mount("");
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 0);
    assert_data(&rig);
    rig.unmount();
}

#[test]
fn a_clock_that_goes_wrong_under_the_daemon_is_named_and_can_be_set_right() {
    require("faketime", "apt-get install faketime");
    let stores = stores::<3>();
    let mut rig = Rig::on_stores(&stores, 0).with_short_leases();
    let file = rig.top.join("clock");
    let set_clock = |offset| {
        fs::write(file.with_extension("new"), offset).unwrap();
        fs::rename(file.with_extension("new"), &file).unwrap();
    };
    set_clock("+0");
    let library = sh(&rig.top, "faketime -m -f +0 printenv LD_PRELOAD");
    rig.variables = vec![
        ("LD_PRELOAD", library.trim().into()),
        ("FAKETIME_TIMESTAMP_FILE", file.clone()),
        ("FAKETIME_CACHE_DURATION", "1".into()),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
    ];
    let rig = with_data(rig, &[], "grace=0");
    set_clock("-2h");
    (0..stores.len()).for_each(|disk| drop(wait_refused(&rig, disk, "s behind the server's")));
    set_clock("+0");
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 0);
    write_noise(&rig.path("later"), 2, KIB);
    assert_data(&rig);
    rig.unmount();
}
