//! Bare mountpoints that are hard to recognise: behind a bind mount, or with no label in reach.

use std::fs;

use crate::common::*;

/// Three disks, each a folder on a filesystem of its own.
fn in_folders() -> Rig {
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 3]);
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    rig
}

#[test]
fn a_bind_mount_of_a_bare_mountpoint_is_not_written() {
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 4]);
    let host = rig.disks[2].clone();
    sh(&rig.top, "for n in 0 1 2 3; do mkdir c$n; mount --bind d$n c$n; done");
    rig.disks = (0..4).map(|disk| rig.top.join(format!("c{disk}/tank"))).collect();
    rig.init(&[]);
    sh(&rig.top, "umount c2");
    unplug(&host);
    sh(&rig.top, "mount --bind d2 c2");
    rig.mount("");
    assert_eq!(rig.json("repair").0, 3);
    wait_disk(&rig, 2, "unplugged");
    assert_eq!(fs::read_dir(&host).unwrap().count(), 0);

    // Each look of the daemon's at the path keeps the mount busy for a moment.
    detach(&rig.top.join("c2"));
    mount_tmpfs(&host, DISK_MIB);
    sh(&rig.top, "mount --bind d2 c2");
    rig.wait_state("healthy");
}

#[test]
fn no_second_pool_is_made_while_the_disks_are_unmounted() {
    let rig = in_folders();
    rig.try_mount(&rig.disks, &["--create"], "").unwrap();
    write_file(&rig, 0);
    rig.unmount();
    let points: Vec<_> = rig.disks.iter().map(|disk| disk.parent().unwrap()).collect();
    points.iter().for_each(|point| unplug(point));
    let said = rig.try_mount(&rig.disks, &["--create"], "").unwrap_err();
    assert!(said.contains("not mounted now"), "{said}");
    assert_eq!(command(DETFS).arg("init").args(&rig.disks).status().unwrap().code(), Some(1));
    assert!(rig.disks.iter().all(|disk| !disk.exists()));

    // With another state directory, `init` knows of no pool here and makes a second one on the bare
    // mountpoints. That one must not be mounted in place of the first.
    let mut init = command(DETFS);
    succeed(init.env("DETFS_STATE_DIR", rig.top.join("state")).arg("init").args(&rig.disks));
    plug(points[0]);
    assert!(rig.try_mount(&rig.disks, &[], "").unwrap_err().contains("not mounted now"));
    points[1..].iter().for_each(|point| plug(point));
    rig.try_mount(&rig.disks, &["--create"], "").unwrap();
    assert_files(&rig, [0]);
}

#[test]
fn a_script_may_wipe_its_trial_and_create_again() {
    let rig = in_folders();
    let wipes = [
        "rm -r d?/tank",
        "for disk in d?; do umount $disk; mount -t tmpfs tmpfs $disk; done",
        "umount d?; rmdir d?; mkdir d0 d1 d2",
        "true",
    ];
    for wipe in wipes {
        rig.try_mount(&rig.disks, &["--create"], "").unwrap();
        assert_eq!(fs::read_dir(&rig.mnt).unwrap().count(), 0);
        write_file(&rig, 0);
        rig.unmount();
        sh(&rig.top, wipe);
    }
}

#[test]
fn a_mountpoint_of_fstab_that_is_not_mounted_becomes_no_disk() {
    let rig = Rig::blank(3);
    let script = format!(
        "echo LABEL=one $PWD/d1 ext4 nofail >fstab; mount --bind fstab /etc/fstab
        ! {DETFS} init d0/tank d1/tank d2/tank 2>said; grep -q fstab said; test ! -e d0/tank
        mount -t tmpfs tmpfs d1; {DETFS} init d0/tank d1/tank d2/tank"
    );
    succeed(command("unshare").args(["--mount", "bash", "-ec", &script]).current_dir(&rig.top));
}

#[test]
fn another_folder_on_an_unplugged_disks_mountpoint_becomes_no_disk() {
    let rig = in_folders().with_mounted_pool("");
    let point = rig.disks[0].parent().unwrap();
    let other = point.join("other");
    unplug(point);
    wait_disk(&rig, 0, "unplugged");
    for (word, disks) in [("add", vec![&*other]), ("replace", vec![&*rig.disks[0], &*other])] {
        let (code, said) = rig.change(&[word], &disks);
        assert!(code == 1 && said.contains("nothing is mounted"), "{said}");
    }
    assert_eq!(fs::read_dir(point).unwrap().count(), 0);
}
