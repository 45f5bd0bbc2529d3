//! Several disks on one device.

use serde_json::json;

use crate::common::*;

/// A mounted pool whose disks are folders on so many devices, dealt out in turn.
fn spread(disks: usize, devices: usize) -> Rig {
    let mut rig = Rig::on_tmpfs(&vec![DISK_MIB; devices]);
    rig.disks =
        (0..disks).map(|disk| rig.disks[disk % devices].join(format!("tank{disk}"))).collect();
    rig.with_mounted_pool("")
}

fn status_text(rig: &Rig) -> String {
    succeed(command(DETFS).arg("status").arg(&rig.mnt))
}

#[test]
fn the_tolerance_counts_devices_and_holds() {
    let rig = spread(6, 3);
    write_file(&rig, 0);
    let status = rig.wait_state("healthy");
    assert_eq!((&status["tolerance"], &status["device_tolerance"]), (&json!(1), &json!(1)));
    assert_eq!(status["shared_devices"][1], json!({"disks": [1, 4], "may_fail": true}));
    let text = status_text(&rig);
    assert!(text.contains("1 more device may fail") && text.contains("costs 2 disks"), "{text}");

    // A disk is rebuilt beside the neighbour that it has always had.
    rig.delete_disk(4);
    rig.wait_status("it is rebuilt", |status| status["state"] == "healthy" && rebuilt(status) > 0);
    unplug(&rig.top.join("d0"));
    let status = wait_disk(&rig, 0, "unplugged");
    assert_eq!(
        (&status["tolerance"], &status["shared_devices"][0]["may_fail"]),
        (&json!(0), &json!(false))
    );
    assert_files(&rig, [0]);
}

#[test]
fn a_trial_on_one_device_counts_directories_and_says_so() {
    let rig = spread(6, 1);
    let status = rig.wait_state("healthy");
    assert_eq!((&status["tolerance"], &status["device_tolerance"]), (&json!(2), &json!(0)));
    assert!(status_text(&rig).contains("all 6 disks are on one device"));
    rig.remount("grace=1h");
    rig.delete_disk(2);
    rig.wait_status("one more may fail", |status| {
        status["state"] == "degraded" && status["tolerance"] == 1
    });
}

#[test]
fn a_mistyped_path_on_another_disks_device_is_rebuilt_only_when_asked() {
    let mut rig = spread(3, 3);
    write_file(&rig, 0);
    rig.unmount();
    let typo = rig.top.join("d1/tank2");
    rig.disks[2] = typo.clone();
    rig.mount("");
    assert_eq!(rig.json("repair").0, 3);
    let said = advice(&rig.status());
    assert!(said.contains("same device") && said.contains("d2/tank2"), "{said}");
    assert!(!typo.exists());

    let (code, said) = rig.change(&["replace"], &[&typo, &typo]);
    assert!(code == 0 && said.contains("shares a device with"), "{said}");
    assert_eq!(rig.wait_state("healthy")["tolerance"], 0);
}

#[test]
fn partitions_of_one_drive_are_one_device() {
    let rig = Rig::on_tmpfs(&[DISK_MIB; 3]);
    // The drive goes by itself once its partitions are unmounted.
    sh(
        &rig.top,
        r#"umount d0 d1; truncate -s 64M image; drive=$(losetup --find --show --partscan image)
        trap 'losetup --detach $drive' EXIT
        for part in 1 2; do
            addpart $drive $part $((part * 60000 - 50000)) 50000
            mknod node$part b $(tr : ' ' </sys/class/block/${drive#/dev/}p$part/dev)
            mkfs.ext4 -q node$part; mount node$part d$((part - 1))
        done"#,
    );
    rig.init(&[]);
    rig.mount("");
    let status = rig.wait_state("healthy");
    assert_eq!(status["shared_devices"], json!([{"disks": [0, 1], "may_fail": false}]));
    assert_eq!(status["tolerance"], 0);
}

#[test]
fn a_disk_with_another_device_mounted_inside_does_not_count() {
    let rig = spread(3, 3);
    write_file(&rig, 0);
    rig.unmount();
    sh(
        &rig.top,
        "s=$(echo d0/tank0/detfs.shards.*); mkdir d1/room; mv $s/* d1/room; mount --bind d1/room $s",
    );
    rig.mount("");
    let status = rig.wait_state("healthy");
    assert_eq!(status["tolerance"], 0);
    assert!(advice(&status).contains("Another device is mounted inside"), "{status}");
    assert_files(&rig, [0]);

    rig.unmount();
    sh(&rig.top, "s=$(echo d0/tank0/detfs.shards.*); umount $s; mv d1/room/* $s");
    rig.mount("");
    assert_eq!(rig.wait_state("healthy")["tolerance"], 1);
}

#[test]
fn a_symbolic_link_in_a_disk_is_named_and_the_advice_cures_it() {
    let rig = spread(3, 3);
    write_file(&rig, 0);
    rig.unmount();
    sh(&rig.top, "s=$(echo d0/tank0/detfs.shards.*); mv $s d1/moved; ln -s $PWD/d1/moved $s");
    rig.mount("");
    let said = advice(&rig.wait_state("degraded"));
    assert!(said.contains("is a symbolic link") && !said.contains("unplugged"), "{said}");
    sh(&rig.top, "s=$(echo d0/tank0/detfs.shards.*); rm $s; mv d1/moved $s");
    rig.wait_status("it is back", |status| {
        status["state"] == "healthy" && status["tolerance"] == 1
    });
    assert_files(&rig, [0]);
}
