//! Disks on other machines.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;

use crate::common::*;

/// Rebuilds one of six remote disks. Returns the bytes that the servers sent: for each byte that
/// was lost, and for each byte of the user's.
fn rebuild_traffic(mode: &str) -> (f64, f64) {
    // Six stripes in either mode, so that the lost disk had each role once.
    const STORED_BYTES: usize = 6 * 20 * (1328 << 10);
    let rig = Rig::blank(6);
    let mut links: Vec<_> = rig.disks.iter().map(|disk| Counted::mount(disk)).collect();
    rig.init(&["--mode", mode]);
    rig.mount("");
    write_noise(&rig.path("file"), 1, STORED_BYTES);
    rig.unmount();

    let sizes = shards_of(&export_of(&rig.disks[5])).into_iter();
    let lost: u64 = sizes.map(|shard| shard.metadata().unwrap().len()).sum();
    // Mounted anew, so that no client has anything in its cache.
    links.drain(..).for_each(Counted::hang_up);
    fs::remove_dir_all(export_of(&rig.disks[5])).unwrap();
    links.extend(rig.disks.iter().map(|disk| Counted::mount(disk)));
    let (code, report) = rig.json("repair");
    assert_eq!(code, 0, "{report:#}");
    let sent: u64 = links.iter().map(|link| link.sent.load(SeqCst)).sum();
    let received: u64 = links.iter().map(|link| link.received.load(SeqCst)).sum();
    println!("mode {mode}: {lost} lost, {sent} sent, {received} received by the servers; {report}");
    assert!(received < lost + lost / 20);

    links.drain(..2).for_each(Counted::hang_up);
    rig.mount("ro");
    assert_noise(&rig.path("file"), 1, STORED_BYTES);
    rig.unmount();
    (sent as f64 / lost as f64, sent as f64 / STORED_BYTES as f64)
}

#[test]
fn readahead_does_not_eat_the_saving_of_a_rebuild() {
    let (determinant, reed_solomon) = (rebuild_traffic("2"), rebuild_traffic("4"));
    println!("(6,4,2): {determinant:.3?}, (6,4,4): {reed_solomon:.3?}");
    // The code reads 7/3 and 4 bytes for a lost one, which is 0.7 and 1 for each of the user's.
    assert!((2.3..7.0 / 3.0 * 1.05).contains(&determinant.0));
    assert!((3.95..4.0 * 1.05).contains(&reed_solomon.0));
    assert!(determinant.1 / reed_solomon.1 < 0.7 * 1.05);
}

/// Takes disk 5 away and brings it back while the pool is in use.
fn assert_unplugged_between(rig: &Rig, cut: impl FnOnce(), restore: impl FnOnce()) {
    rig.init(&[]);
    rig.mount("cache_size=1M");
    write_noise(&rig.path("old"), 1, 24 * MIB);
    write_noise(&rig.path("deleted"), 2, 2 * MIB);
    assert_noise(&rig.path("old"), 1, 24 * MIB);
    cut();
    assert_noise(&rig.path("old"), 1, 24 * MIB);
    write_noise(&rig.path("new"), 3, 4 * MIB);
    fs::remove_file(rig.path("deleted")).unwrap();
    rig.wait_status("the disk is unplugged", |status| {
        disk_state(status, &rig.disks[5]) == Some("unplugged") && status["state"] == "degraded"
    });
    assert_eq!(rig.json("repair").1["bytes_rebuilt"], 0);

    restore();
    let status = rig.wait_state("healthy");
    let rebuilt = status["repaired"]["bytes_rebuilt"].as_u64().unwrap() as usize;
    assert!((MIB..2 * MIB).contains(&rebuilt), "more than it missed: {status:#}");
    assert_eq!(status["disks"][5]["errors"]["checksum"], 0);
    rig.unmount();
    rig.delete_disk(0);
    rig.delete_disk(1);
    rig.mount("ro");
    assert_noise(&rig.path("old"), 1, 24 * MIB);
    assert_noise(&rig.path("new"), 3, 4 * MIB);
    assert!(!rig.path("deleted").exists());
    rig.unmount();
}

#[test]
fn a_dropped_connection_is_an_unplugged_disk() {
    let rig = Rig::blank(6);
    let (link, mut next) = (Counted::mount(&rig.disks[5]), None);
    let restore = || {
        assert!(files_under(&rig.disks[5]).is_empty());
        next = Some(Counted::mount(&rig.disks[5]));
    };
    assert_unplugged_between(&rig, || link.hang_up(), restore);
}

#[test]
fn a_dead_sshfs_is_an_unplugged_disk() {
    let rig = Rig::blank(6);
    let (link, mut next) = (Counted::mount(&rig.disks[5]), None);
    let restore = || {
        detach(&rig.disks[5]);
        next = Some(Counted::mount(&rig.disks[5]));
    };
    assert_unplugged_between(&rig, || drop(link), restore);
}

#[test]
fn a_mount_that_is_reconnecting_is_an_unplugged_disk() {
    let rig = Rig::blank(6);
    let link = Reconnecting::mount(&rig.disks[5]);
    let reachable = |reachable| link.set_reachable(reachable);
    assert_unplugged_between(&rig, || reachable(false), || reachable(true));
}

#[test]
fn a_pool_on_sshfs_alone_can_be_changed_killed_and_scrubbed() {
    let mut rig = Rig::blank(5);
    let disks = rig.disks.clone();
    let _links: Vec<_> = disks.iter().map(|disk| Counted::mount(disk)).collect();
    rig.disks.truncate(3);
    rig.init(&[]);
    rig.mount("");
    write_noise(&rig.path("large"), 1, 8 * MIB);
    let change = |words: &[&str], paths: &[_]| {
        succeed(command(DETFS).args(words).arg(&rig.mnt).args(paths));
    };
    change(&["add"], &disks[3..4]);
    change(&["convert", "--width=4", "--parity=2"], &[]);
    assert_noise(&rig.path("large"), 1, 8 * MIB);
    change(&["replace"], &[disks[0].clone(), disks[4].clone()]);
    write_noise(&rig.path("small"), 2, 1000);
    rig.kill();

    rig.mount("");
    let (code, report) = rig.json("scrub");
    assert_eq!((code, &report["blocks_healed"]), (0, &0.into()));
    assert_noise(&rig.path("large"), 1, 8 * MIB);
    assert_noise(&rig.path("small"), 2, 1000);
    rig.unmount();
    assert_eq!(fs::read_dir(export_of(&disks[0])).unwrap().count(), 0);
}
