//! Disks that hold the index and the journal, and no shards.

use std::fs;

use serde_json::Value;

use crate::common::*;

const ALL: [usize; 5] = [0, 1, 2, 3, 4];

/// Three data disks with parity 1, two metadata-only disks, and one disk to spare.
fn with_two() -> Pool {
    let mut pool = Pool::new(&[48, 48, 48, 16, 16, 16], 3, &[], "");
    pool.store(4 * MIB);
    let total = pool.wait_state("healthy")["bytes_total"].clone();
    assert!(pool.change("add --metadata-only d3").contains("until 2 metadata-only disks"));
    assert!(pool.change("add --metadata-only d4").contains("metadata-only disks alone"));
    let (total, now) = (number(&total), number(&pool.status()["bytes_total"]));
    assert!(total.abs_diff(now) < total / 100, "{total} bytes became {now}");
    pool.list(&ALL);
    pool
}

fn is_metadata_only(pool: &Pool, status: &Value, disk: usize) -> bool {
    disk_at(status, &pool.disk(disk))["metadata_only"].as_bool().unwrap()
}

fn wait_quick(pool: &Pool) -> Value {
    pool.wait_status("the pool is healthy, with quick commits", |status| {
        status["state"] == "healthy" && status["quick_fsync"] == true
    })
}

#[test]
fn they_take_no_shards_and_keep_their_kind_through_every_change() {
    let mut pool = with_two();
    pool.store(8 * MIB);
    assert!(pool.refuse("convert --width=4").contains("there are 3"));
    assert!(pool.refuse("remove d0").contains("2 working disks"));
    assert!(
        sh(&pool.top, &format!("{DETFS} status {}", pool.mnt.display())).contains("metadata only")
    );
    let metrics = sh(&pool.top, &format!("{DETFS} status --prometheus {}", pool.mnt.display()));
    let kinds = metrics.lines().filter(|line| line.starts_with("detfs_disk_metadata_only{"));
    assert_eq!(kinds.filter(|line| line.ends_with(" 1")).count(), 2);

    pool.change("replace d3 d5");
    pool.wait_erased(3);
    sh(
        &pool.disk(4),
        "rm -f detfs.label.* detfs.index detfs.journal.* detfs.ballast; rm -rf detfs.shards.*",
    );
    wait_until("the emptied disk is made again", || pool.disk(4).join("detfs.index").exists());
    let status = wait_quick(&pool);
    let kinds = [0, 4, 5].map(|disk| is_metadata_only(&pool, &status, disk));
    assert_eq!((kinds, &status["tolerance"]), ([false, true, true], &1.into()));

    pool.unmount();
    assert!(pool.is_spread(&[0, 1, 2], 3) && pool.shard_bytes(4) + pool.shard_bytes(5) == 0);
    pool.list(&[0, 1, 2, 4, 5]);
    pool.try_mount(&pool.disks, &["--create"], "").unwrap();
    wait_quick(&pool);
    pool.change("remove d4");
    assert_eq!(pool.wait_state("healthy")["quick_fsync"], false);
    pool.assert_files();
}

#[test]
fn losing_them_all_while_mounted_loses_nothing() {
    let mut pool = with_two();
    pool.store(1000);
    pool.unplug(&[0, 3, 4]);
    for disk in [0, 3, 4] {
        pool.wait_disk(disk, "unplugged");
    }
    pool.store(1000);
    assert_ne!(pool.status()["state"], "healthy");
    pool.kill();
    pool.mount("");
    pool.assert_files();
    pool.plug(&[0, 3, 4]);
    wait_quick(&pool);
}

#[test]
fn a_crash_without_them_needs_a_flag_and_they_follow_the_pool_when_they_return() {
    let mut pool = with_two();
    pool.remount("");
    fs::write(pool.path("last"), "perhaps lost").unwrap();
    fs::File::open(pool.path("last")).unwrap().sync_all().unwrap();
    pool.kill();
    pool.unplug(&[3, 4]);
    let said = pool.try_mount(&pool.disks, &[], "").unwrap_err();
    assert!(said.contains("--accept-minority") && said.contains("fsync"), "{said}");

    pool.mount("accept_minority");
    fs::write(pool.path("last"), "written without them").unwrap();
    pool.store(MIB);
    pool.unmount();
    pool.plug(&[3, 4]);
    pool.mount("");
    wait_quick(&pool);
    assert_eq!(fs::read_to_string(pool.path("last")).unwrap(), "written without them");
    pool.assert_files();
}
