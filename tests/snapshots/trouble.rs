//! What status advises when snapshots fill a pool or hold damage, and that the advice works.

use std::fs;

use crate::common::*;
use crate::shell::*;

#[test]
fn a_full_pool_names_its_snapshots() {
    let mut pool = Pool::new(&[48; 3], 3, &[], "");
    pool.fill();
    detfs(&pool, "snapshot create mnt full", 0);
    fs::remove_file(pool.path("0")).unwrap();
    let status = pool.wait_status("the advice names snapshots", |status| {
        advice(status).contains("snapshots hold up to")
    });
    assert_has(&relative(&pool, &advice(&status)), &["`detfs snapshot delete mnt NAME`"]);
    detfs(&pool, "snapshot delete mnt full", 0);
    pool.wait_status("the space is back", |status| advice(status).is_empty());
    write_noise(&pool.path("new"), 1, MIB);
}

#[test]
fn a_schedule_that_cannot_take_a_snapshot_says_so_and_deletes_none() {
    let rig = Rig::on_tmpfs(&[48; 3]).with_mounted_pool("snapshots_hourly=1");
    rig.wait_status("a snapshot is taken", |status| status["snapshots"]["count"] == 1);
    rig.remount("");
    fs::write(rig.path("file"), "changed").unwrap();
    rig.unmount();
    // Other files take all of the disks but a little.
    sh(
        &rig.top,
        "for d in d?; do fallocate -l $(($(df -B1 --output=avail $d | tail -1) - 2**16)) $d/other; done",
    );
    rig.mount("snapshots_hourly=1");
    let status =
        rig.wait_status("it fails", |status| status["snapshots"]["schedule_failing"] == true);
    assert_has(&advice(&status), &["the schedule cannot take", "the pool is full"]);
    assert_eq!(status["snapshots"]["count"], 1);
}

#[test]
fn damage_that_only_a_snapshot_holds_goes_with_it() {
    let rig = Rig::blank(3).with_mounted_pool("");
    write_noise(&rig.path("film"), 1, 4 * MIB);
    detfs(&rig, "snapshot create mnt old", 0);
    fs::remove_file(rig.path("film")).unwrap();
    rig.unmount();
    rig.disks[..2]
        .iter()
        .flat_map(|disk| shards_of(disk))
        .for_each(|shard| fs::remove_file(shard).unwrap());
    rig.mount("");
    let status = rig.wait_status("the advice names snapshots", |status| {
        advice(status).contains("that only snapshots hold")
    });
    assert_eq!(status["damaged_files"], serde_json::json!(["/.snapshots/old/film"]));
    assert_has(&relative(&rig, &advice(&status)), &["`detfs snapshot delete mnt NAME`"]);
    detfs(&rig, "snapshot delete mnt old", 0);
    rig.wait_state("healthy");
}

#[test]
fn a_rollback_with_no_room_for_its_names_or_attributes_is_refused_beforehand() {
    let links = "for i in range(8000): os.link(f'{i % 20}', f'{i:060}')";
    let attributes = "for i in range(120): os.setxattr(f'{i % 20}', f'user.{i}', bytes(30000))";
    for make in [links, attributes] {
        let mut pool = Pool::new(&[24; 3], 3, &[], "");
        sh(
            &pool.mnt,
            &format!("mkdir t; cd t; touch $(seq 0 19); python3 -c \"import os\n{make}\""),
        );
        detfs(&pool, "snapshot create mnt old", 0);
        fs::remove_dir_all(pool.path("t")).unwrap();
        pool.fill();
        pool.unmount();
        let mut roll_back = pool.detfs();
        let done =
            roll_back.args(["snapshot", "rollback", "old"]).args(&pool.disks).output().unwrap();
        let said = String::from_utf8_lossy(&done.stderr);
        assert!(said.contains("no room for the rollback, so nothing was changed"), "{said}");

        pool.mount("");
        assert!(!pool.path("t").exists());
        sh(&pool.mnt, "rm *");
        pool.unmount();
        succeed(&mut roll_back);
        pool.mount("");
        assert!(pool.path("t/19").exists());
    }
}
