//! Another program works in a backing directory, or its filesystem dies, and nobody reads the pool.

use std::fs;

use crate::common::*;

#[test]
fn the_pool_is_never_healthy_while_a_slow_rm_has_left_a_disk_short() {
    let rig = stocked(6);
    let whole = shard_prints(&rig);
    // Like a very slow `rm -r`: each deletion comes after the pool has recovered from the last.
    let top = ["detfs.index", "detfs.label.0"].map(|name| rig.disks[3].join(name));
    for victim in top.into_iter().chain(shards_of(&rig.disks[3])) {
        fs::remove_file(&victim).unwrap();
        let status = rig.status();
        let counts = status["state"] == "healthy" || status["tolerance"] == 2;
        assert!(!counts || victim.exists(), "{status:#}");
        rig.wait_state("healthy");
        assert_eq!(shard_prints(&rig), whole);
    }
}

#[test]
fn one_sign_has_all_of_a_disk_checked() {
    let signs = [
        "rm detfs.label.1",
        "truncate -s 5000 detfs.index",
        "rm detfs.journal.0",
        "rm $(find . -mindepth 3 | sort | head -1)",
        "truncate -s 5000 $(find . -mindepth 3 | sort | head -1)",
    ];
    for sign in signs {
        let rig = stocked(3);
        rig.unmount();
        let whole = shard_prints(&rig);
        // Only a check that reads all of this shard can find this damage.
        rot(&shards_of(&rig.disks[1])[1], 50);
        sh(&rig.disks[1], sign);
        assert_eq!(rig.json("status").0, 3, "{sign}");
        rig.mount("");
        assert_eq!(rig.wait_state("healthy")["tolerance"], 2);
        assert_eq!(shard_prints(&rig), whole, "{sign}");
    }
}

#[test]
fn a_check_that_is_due_outlives_the_sign_and_the_daemon() {
    let rig = stocked(3);
    rig.unmount();
    let whole = shard_prints(&rig);
    rot(&shards_of(&rig.disks[1])[2], 50);
    fs::remove_file(rig.disks[1].join("detfs.label.1")).unwrap();
    for crash in [true, false] {
        rig.mount(ONE_STRIPE_ONLY);
        assert!(rig.disks[1].join("detfs.label.1").exists());
        let status = wait_disk(&rig, 1, "rebuilding");
        assert!(status["state"] == "repairing" && number(&status["tolerance"]) < 2, "{status:#}");
        if crash {
            rig.kill()
        } else {
            rig.unmount()
        }
        assert_eq!(rig.json("status").0, 3);
    }
    assert_eq!(rig.json("repair").0, 0);
    assert_eq!(shard_prints(&rig), whole);
}

#[test]
fn an_old_copy_written_over_a_disk_in_service_is_noticed() {
    let rig = stocked(2);
    sh(&rig.top, "cp -a d0 old");
    rig.remount("");
    rig.wait_state("healthy");
    sh(&rig.top, "cp -a old/. d0");
    wait_until("it is noticed", || rig.log().contains("old copy"));
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, 0..2);
}

#[test]
fn a_filesystem_that_dies_under_an_idle_pool_is_noticed() {
    for (mkfs, mebibytes) in [("mkfs.ext4", 64), ("mkfs.xfs", 320)] {
        let rig = Rig::on_tmpfs(&[DISK_MIB; 3]);
        let make = format!("truncate -s {mebibytes}M image; {mkfs} -q image");
        sh(&rig.top, &format!("umount d2; {make}; mount -o loop image d2"));
        rig.init(&[]);
        rig.mount("");
        rig.wait_state("healthy");
        sh(&rig.top, "xfs_io -x -c shutdown d2");
        assert_eq!(wait_disk(&rig, 2, "unplugged")["tolerance"], 0);
    }
}

#[test]
fn an_old_index_alone_written_over_a_disk_in_service_is_noticed() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "cp d0/detfs.index old");
    rig.mount("");
    write_stripes(&rig, 1..2, FILE_BYTES);
    sh(&rig.top, "cp old d0/detfs.index");
    wait_until("it is noticed", || rig.log().contains("old copy"));
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, 0..2);
}

#[test]
fn an_index_deleted_on_every_disk_is_written_again_from_the_open_files() {
    let rig = stocked(2);
    rig.remount("");
    rig.wait_state("healthy");
    sh(&rig.top, "rm d*/detfs.index");
    wait_until("all are back", || rig.disks.iter().all(|disk| disk.join("detfs.index").exists()));
    rig.wait_state("healthy");
    write_stripes(&rig, 2..3, FILE_BYTES);
    rig.kill();
    rig.mount("");
    assert_disk_carries(&rig, 0, 0..3);
}

#[test]
fn writes_fail_once_the_index_is_overwritten_on_every_disk() {
    let rig = stocked(2);
    // The daemon is stopped meanwhile, or it might heal one disk from the next.
    let wipe = "for index in d*/detfs.index; do truncate -s 0 $index; done";
    sh(&rig.top, &format!("kill -STOP {0}; {wipe}; kill -CONT {0}", rig.pid()));
    let status = rig.wait_state("damaged");
    assert!(status["advice"].to_string().contains("No disk is away"), "{status:#}");
    wait_until("the loss is logged", || rig.log().contains("the metadata is damaged"));
    let synced = fs::File::open(&rig.mnt).and_then(|top| top.sync_all());
    assert_eq!(synced.unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(fs::write(rig.mnt.join("new"), "new").unwrap_err().raw_os_error(), Some(libc::EIO));
}
