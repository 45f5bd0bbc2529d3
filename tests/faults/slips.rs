//! What a hurried owner does with `cp`, `add` and `--accept-loss`.

use std::fs;
use std::path::PathBuf;

use crate::common::*;

fn disks_in(rig: &Rig, folder: &str) -> Vec<PathBuf> {
    (0..6).map(|disk| rig.top.join(format!("{folder}/d{disk}"))).collect()
}

#[test]
fn copies_that_share_files_by_hard_links_are_written_apart() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "mkdir monday; cp -a d? monday; cp -al monday tuesday");
    let (monday, tuesday) = (disks_in(&rig, "monday"), disks_in(&rig, "tuesday"));
    let before = disk_prints(&monday);
    rig.try_mount(&tuesday, &[], "").unwrap();
    rig.wait_state("healthy");
    fs::remove_file(file(&rig, 0)).unwrap();
    write_file(&rig, 1);
    rig.unmount();
    assert_eq!(disk_prints(&monday), before);
    for (disks, number) in [(&monday, 0), (&tuesday, 1)] {
        rig.try_mount(disks, &[], "").unwrap();
        assert_files(&rig, [number]);
        rig.unmount();
    }
}

#[test]
fn a_pool_that_was_linked_while_mounted_outlives_the_use_of_that_copy() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    rig.mount("");
    sh(&rig.top, "mkdir copy; cp -al d? copy");
    write_file(&rig, 0);
    rig.unmount();
    let before = disk_prints(&rig.disks);
    rig.try_mount(&disks_in(&rig, "copy"), &[], "").unwrap();
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.unmount();
    assert_eq!(disk_prints(&rig.disks), before);
    sh(&rig.top, "mkdir later; cp -al d? later");
    rig.mount("");
    rig.wait_state("healthy");
    assert_files(&rig, [0]);
    assert!(!rig.log().contains("another program"), "{}", rig.log());
}

#[test]
fn a_backup_does_not_take_a_disk_that_its_original_has_gained() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "mkdir copy; cp -a d? copy");
    let (copy, gained) = (disks_in(&rig, "copy"), [rig.top.join("gained")]);
    rig.mount("");
    assert_eq!(rig.change(&["replace"], &[&rig.disks[0], &gained[0]]).0, 0);
    rig.unmount();
    rig.try_mount(&copy, &[], "").unwrap();
    for harm in ["true", "rm detfs.label.?", "rm detfs.index"] {
        sh(&gained[0], harm);
        let before = disk_prints(&gained);
        assert_eq!(rig.change(&["add"], &[&gained[0]]).0, 1, "{harm}");
        assert_eq!(rig.change(&["replace"], &[&copy[0], &gained[0]]).0, 1, "{harm}");
        assert_eq!(disk_prints(&gained), before);
    }
}

#[test]
fn any_write_to_the_index_or_journal_of_a_disk_in_service_is_noticed() {
    for write in ["truncate -s 16K detfs.index", ": >detfs.journal.0", ": >detfs.journal.1"] {
        let rig = stocked(1);
        rig.wait_state("healthy");
        sh(&rig.disks[0], write);
        wait_until("it is noticed", || rig.log().contains("another program wrote"));
        rig.wait_state("healthy");
        // The daemon has closed these files itself since, which is no new sign.
        assert_eq!(rig.log().matches("is set aside").count(), 1, "{}", rig.log());
        assert_disk_carries(&rig, 0, [0]);
    }
}

#[test]
fn a_refusal_does_not_put_a_disk_of_the_original_on_the_side_of_its_backup() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "mkdir copy; cp -a d[0-4] copy");
    let copy = disks_in(&rig, "copy");
    rig.try_mount(&copy[..5], &[], "").unwrap();
    rig.unmount();
    let said = refusal(&rig, &[&copy[..1], &rig.disks[1..]].concat());
    let sides = format!("{} and the newer one on {}.", rig.disks[5].display(), copy[0].display());
    assert!(said.contains(&sides), "{said}");
}

#[test]
fn there_is_a_way_back_from_accepting_a_loss_on_the_stale_half_of_a_mirror() {
    let rig = Rig::blank(2);
    rig.init(&[]);
    rig.try_mount(&rig.disks[..1], &["--accept-minority"], "").unwrap();
    write_file(&rig, 0);
    rig.unmount();
    rig.try_mount(&rig.disks[1..], &["--accept-loss"], "").unwrap();
    rig.unmount();
    let said = refusal(&rig, &rig.disks);
    assert!(said.contains("empty") && said.contains("--accept-minority"), "{said}");
    empty(&rig.disks[1]);
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, [0]);
}
