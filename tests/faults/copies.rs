//! A pool and a copy of it, and lists of paths that mix the two.

use std::fs;
use std::path::PathBuf;

use crate::common::*;

/// A pool that is not mounted, and the disks of a cold copy of it.
fn pool_and_copy() -> (Rig, Vec<PathBuf>) {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "mkdir copy; cp -a d? copy");
    let copy = (0..6).map(|disk| rig.top.join(format!("copy/d{disk}"))).collect();
    (rig, copy)
}

fn assert_every_mixture_is_refused(rig: &Rig, copy: &[PathBuf]) {
    let before = (disk_prints(&rig.disks), disk_prints(copy));
    for from_copy in 1..6 {
        let mixed = [&copy[..from_copy], &rig.disks[from_copy..]].concat();
        let said = refusal(rig, &mixed);
        assert!(mixed.iter().all(|disk| said.contains(disk.to_str().unwrap())), "{said}");
        for offline in ["status", "repair", "scrub"] {
            let output = command(DETFS).arg(offline).args(&mixed).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.code() == Some(1) && said.contains("two copies"), "{said}");
        }
    }
    assert_eq!((disk_prints(&rig.disks), disk_prints(copy)), before);
}

#[test]
fn a_copy_is_never_mixed_with_its_original() {
    let (rig, copy) = pool_and_copy();
    // At first nothing but their paths tells them apart.
    assert_every_mixture_is_refused(&rig, &copy);
    rig.mount("");
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.kill();
    assert_every_mixture_is_refused(&rig, &copy);

    rig.try_mount(&copy, &[], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, [0]);
}

#[test]
fn one_newer_disk_does_not_overrule_a_backup_restored_to_the_same_paths() {
    let (rig, _) = pool_and_copy();
    rig.mount("");
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.unmount();
    rig.disks[..5].iter().for_each(|disk| empty(disk));
    sh(&rig.top, "cp -a copy/d[0-4] .");
    assert!(refusal(&rig, &rig.disks).contains("two copies"));
    rig.try_mount(&rig.disks[..5], &[], "").unwrap();
    assert_files(&rig, [0]);
}

#[test]
fn a_copy_leaves_alone_the_disk_that_was_added_to_its_original() {
    let rig = stocked(2);
    let added = [rig.top.join("added")];
    assert_eq!(rig.change(&["add"], &[&added[0]]).0, 0);
    rig.unmount();
    sh(&rig.top, "mkdir copy; cp -a d? copy");
    let copy: Vec<_> = (0..6).map(|disk| rig.top.join(format!("copy/d{disk}"))).collect();
    let before = disk_prints(&added);
    // By the second mount the labels name the copy's own paths.
    for number in 0..2 {
        rig.try_mount(&copy, &[], "").unwrap();
        fs::remove_file(file(&rig, number)).unwrap();
        assert_eq!(disk_at(&rig.status(), &added[0])["state"], "missing");
        rig.unmount();
    }
    assert!(refusal(&rig, &[&copy[..], &added].concat()).contains("two copies"));
    assert_eq!(disk_prints(&added), before);
    rig.mount("");
    rig.wait_state("healthy");
    assert_files(&rig, 0..2);
}

#[test]
fn a_copy_that_turns_up_under_a_mounted_pool_is_left_untouched() {
    let (rig, copy) = pool_and_copy();
    rig.mount("");
    rig.unmount();
    let late = rig.top.join("late");
    // Somebody's file keeps the path from being rebuilt until the copy arrives.
    sh(&rig.top, "mkdir late; touch late/wait");
    rig.try_mount(&[&rig.disks[..5], std::slice::from_ref(&late)].concat(), &[], "").unwrap();
    let before = disk_prints(&copy[5..]);
    sh(&rig.top, "mount --bind copy/d5 late");
    rig.wait_status("the copy is seen", |status| {
        disk_at(status, &late)["detail"].to_string().contains("old copy")
    });
    rig.unmount();
    assert_eq!(disk_prints(&copy[5..]), before);
}

#[test]
fn a_copied_disk_takes_its_originals_place_once_that_is_gone_and_is_checked_whole() {
    let rig = Rig::blank(3);
    rig.init(&[]);
    rig.mount("");
    write_stripes(&rig, 0..1, FILE_BYTES);
    rig.unmount();
    sh(&rig.top, "cp -a d0 new; mv d0 old");
    let disks = [rig.top.join("new"), rig.disks[1].clone(), rig.disks[2].clone()];
    let whole = disk_prints(&disks[..1]);
    let shard = shards_of(&disks[0]).remove(0);
    rot(&shard, 3);
    rig.try_mount(&disks, &[], "").unwrap();
    rig.wait_state("healthy");
    assert_eq!(disk_prints(&disks[..1])[&shard], whole[&shard]);
}

#[test]
fn a_second_path_to_the_same_directory_is_no_copy() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "mkdir other; mount --bind d0 other");
    rig.try_mount(&[&[rig.top.join("other")], &rig.disks[1..]].concat(), &[], "").unwrap();
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 0);
}

#[test]
fn two_copies_from_one_mount_are_told_apart() {
    let rig = stocked(1);
    let copy = |name: &str| -> Vec<PathBuf> {
        assert_eq!(rig.json("repair").0, 0);
        wait_until("the pool is at rest", || {
            sh(&rig.top, &format!("rm -rf {name}; mkdir {name}; cp -a d? {name} || true"));
            let sizes = sh(&rig.top.join(name), "stat -c %s d?/detfs.journal.? | sort -u | xargs");
            sizes.trim() == "0 4096"
        });
        (0..6).map(|disk| rig.top.join(format!("{name}/d{disk}"))).collect()
    };
    write_file(&rig, 1);
    let monday = copy("monday");
    fs::remove_file(file(&rig, 0)).unwrap();
    let tuesday = copy("tuesday");
    rig.kill();
    let mixed = [&monday[..5], &tuesday[5..]].concat();
    let before = disk_prints(&mixed);
    assert!(rig.try_mount(&mixed, &[], "").unwrap_err().contains("two copies"));
    assert_eq!(disk_prints(&mixed), before);
    rig.try_mount(&monday, &[], "").unwrap();
    assert_files(&rig, 0..2);
}

#[test]
fn the_original_is_known_by_a_second_path_too() {
    let (rig, copy) = pool_and_copy();
    sh(&rig.top, "mkdir other; mount --bind d5 other");
    assert!(refusal(&rig, &[&copy[..5], &[rig.top.join("other")]].concat()).contains("two copies"));
}

#[test]
fn a_fresh_copy_that_turns_up_late_does_not_take_its_originals_place() {
    let (rig, copy) = pool_and_copy();
    let late = rig.top.join("late");
    sh(&rig.top, "mkdir late; touch late/wait");
    rig.try_mount(&[&rig.disks[..5], std::slice::from_ref(&late)].concat(), &[], "").unwrap();
    let before = disk_prints(&copy[5..]);
    sh(&rig.top, "mount --bind copy/d5 late");
    rig.wait_status("the copy is seen", |status| {
        disk_at(status, &late)["detail"].to_string().contains("a copy of the disk at")
    });
    rig.remount("");
    assert_eq!(disk_prints(&copy[5..]), before);
}

#[test]
fn a_restore_that_got_half_way_is_overwritten_only_on_the_owners_word() {
    let (rig, _) = pool_and_copy();
    rig.mount("");
    rig.unmount();
    sh(&rig.top, "cp -a copy/d[0-2] .");
    assert!(refusal(&rig, &rig.disks).contains("--accept-loss"));
    rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, [0]);
}

#[test]
fn a_restore_of_all_named_disks_leaves_alone_one_that_was_added() {
    let rig = stocked(1);
    let added = [rig.top.join("added")];
    assert_eq!(rig.change(&["add"], &[&added[0]]).0, 0);
    rig.unmount();
    sh(&rig.top, "mkdir copy; cp -a d? copy");
    rig.mount("");
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.unmount();
    sh(&rig.top, "cp -a copy/d? .");
    let before = disk_prints(&added);
    rig.mount("");
    assert_files(&rig, [0]);
    assert_eq!(disk_prints(&added), before);
}
