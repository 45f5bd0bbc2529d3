//! States in which every byte is there, and so some command must lead back to `healthy`.

use std::fs;
use std::path::PathBuf;

use crate::common::*;

fn pool(disks: usize, flags: &[&str], options: &str) -> Rig {
    let rig = Rig::on_tmpfs(&vec![DISK_MIB; disks]);
    rig.init(flags);
    rig.mount(options);
    write_stripes(&rig, 0..3, FILE_BYTES);
    rig
}

fn new_disk(rig: &Rig, name: &str, mebibytes: usize) -> PathBuf {
    let disk = rig.top.join(name);
    fs::create_dir(&disk).unwrap();
    mount_tmpfs(&disk, mebibytes);
    disk
}

#[test]
fn a_disk_and_its_replacement_are_one_loss() {
    for old_is_dead in [true, false] {
        let rig = pool(3, &[], ONE_STRIPE_ONLY);
        let [first, second] = ["first", "second"].map(|name| new_disk(&rig, name, DISK_MIB));
        if old_is_dead {
            unplug(&rig.disks[0]);
        }
        assert_eq!(rig.change(&["replace", "--no-wait"], &[&rig.disks[0], &first]).0, 0);
        if !old_is_dead {
            unplug(&rig.disks[0]);
        }
        unplug(&first);
        rig.wait_status("both are gone", |status| {
            [&first, &rig.disks[0]].iter().all(|disk| disk_at(status, disk)["state"] == "unplugged")
        });
        write_file(&rig, 3);
        rig.kill();
        rig.mount("");
        assert_eq!(rig.change(&["replace"], &[&first, &second]).0, 0);
        assert_eq!(rig.wait_state("healthy")["tolerance"], 1);
        assert_files(&rig, 0..4);
    }
}

#[test]
fn a_disk_too_small_for_the_index_is_refused() {
    let rig = pool(3, &[], "");
    sh(&rig.mnt, "seq -f %0230g 12000 | xargs touch");
    let small = new_disk(&rig, "small", 6);
    for (words, disks) in [("add", vec![&*small]), ("replace", vec![&*rig.disks[0], &*small])] {
        let (code, said) = rig.change(&[words], &disks);
        assert!(code == 1 && said.contains("for the index"), "{said}");
    }
    assert_eq!(fs::read_dir(&small).unwrap().count(), 0);
    assert_eq!(rig.wait_state("healthy")["disks"].as_array().unwrap().len(), 3);
}

#[test]
fn the_index_stops_growing_before_it_outgrows_more_disks_than_the_parity() {
    let rig = Rig::on_tmpfs(&[DISK_MIB, DISK_MIB, 6, 6]);
    rig.init(&["--width", "2"]);
    rig.mount("");
    let name = |number: usize| rig.path(format!("{number:0230}"));
    let (made, error) =
        (0..).find_map(|number| Some((number, fs::File::create(name(number)).err()?))).unwrap();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull, "{error}");
    rig.remount("");
    (0..made).for_each(|number| fs::remove_file(name(number)).unwrap());
    rig.wait_state("healthy");
    write_file(&rig, 0);
}

#[test]
fn a_mirror_that_starts_with_one_disk_is_given_advice_that_works() {
    let rig = pool(2, &[], "");
    rig.unmount();
    unplug(&rig.disks[1]);
    let new = new_disk(&rig, "new", DISK_MIB);
    assert!(advice(&rig.status()).contains("--accept-minority"));
    rig.mount("");
    let said = advice(&rig.status());
    assert!(said.contains("--accept-minority") && !said.contains("replace"), "{said}");
    let (code, said) = rig.change(&["replace"], &[&rig.disks[1], &new]);
    assert!(code == 1 && said.contains("--accept-minority"), "{said}");

    rig.unmount();
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    assert!(advice(&rig.status()).contains("replace"));
    assert_eq!(rig.change(&["replace"], &[&rig.disks[1], &new]).0, 0);
    assert_files(&rig, 0..3);
}

#[test]
fn more_lost_disks_than_the_parity_are_written_off_when_the_owner_says_so() {
    // A stripe lies on the two emptiest disks, so the small ones hold none.
    let rig = Rig::on_tmpfs(&[DISK_MIB, DISK_MIB, 512, 512]);
    rig.init(&["--width", "2"]);
    rig.mount("");
    write_stripes(&rig, 0..1, FILE_BYTES);
    rig.disks[2..].iter().for_each(|disk| unplug(disk));
    rig.wait_status("the way out is given", |status| advice(status).contains("--accept-loss"));
    rig.kill();
    assert!(advice(&rig.status()).contains("--accept-loss"));
    for flags in [&[][..], &["--accept-minority"]] {
        assert!(rig.try_mount(&rig.disks, flags, "").unwrap_err().contains("--accept-loss"));
    }

    rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
    write_file(&rig, 1);
    rig.remount("");
    assert_eq!(rig.change(&["remove"], &[&rig.disks[2]]).0, 3);
    plug(&rig.disks[3]);
    assert_eq!(rig.wait_state("healthy")["tolerance"], 1);
    assert_files(&rig, 0..2);
}

#[test]
fn a_majority_that_may_have_been_left_behind_does_not_write() {
    let rig = pool(5, &["--parity", "3"], "");
    let (few, most) = rig.disks.split_at(2);
    // After a clean close, any majority knows that nothing was written since.
    rig.unmount();
    rig.try_mount(most, &[], "").unwrap();
    assert_eq!(rig.status()["read_only"], false);
    rig.remount("");
    rig.wait_state("healthy");

    most.iter().for_each(|disk| unplug(disk));
    (2..5).for_each(|disk| drop(wait_disk(&rig, disk, "unplugged")));
    write_file(&rig, 3);
    rig.unmount();
    most.iter().for_each(|disk| plug(disk));
    few.iter().for_each(|disk| unplug(disk));
    rig.mount("");
    assert_eq!(rig.status()["read_only"], true);
    few.iter().for_each(|disk| plug(disk));
    let status = rig.wait_status("the newer disks are seen", |status| {
        few.iter().all(|disk| disk_at(status, disk)["state"] == "foreign")
    });
    let said = advice(&status);
    assert!(said.contains("mount it again") && !said.contains("empty"), "{said}");
    rig.remount("");
    rig.wait_state("healthy");
    assert_files(&rig, 0..4);
}

#[test]
fn the_original_disks_still_hold_everything_after_blanks_stood_in_for_them() {
    let rig = pool(5, &["--parity", "1"], "");
    rig.unmount();
    for disk in &rig.disks[..2] {
        unplug(disk);
        mount_tmpfs(disk, DISK_MIB);
    }
    rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
    assert_eq!(rig.json("repair").0, 4);
    rig.unmount();
    for disk in &rig.disks[..2] {
        detach(disk);
        plug(disk);
    }
    assert!(rig.try_mount(&rig.disks, &[], "").unwrap_err().contains("--accept-loss"));
    rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, 0..3);
}

#[test]
fn damage_is_reported_before_all_of_it_has_been_looked_at() {
    let rig = pool(3, &[], "");
    rig.unmount();
    empty(&rig.disks[0]);
    shards_of(&rig.disks[1]).iter().for_each(|shard| fs::remove_file(shard).unwrap());
    rig.mount(&format!("grace=1h,{ONE_STRIPE_ONLY}"));
    assert_eq!(rig.wait_state("damaged")["damaged_file_count"], 1);
}

#[test]
fn halves_that_each_wrote_off_the_other_still_hold_everything_together() {
    let rig = pool(6, &[], "");
    rig.unmount();
    for half in rig.disks.chunks(3) {
        half.iter().for_each(|disk| unplug(disk));
        rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
        rig.wait_state("damaged");
        rig.unmount();
        half.iter().for_each(|disk| plug(disk));
    }
    assert!(refusal(&rig, &rig.disks).contains("do not empty them"));
    rig.disks[3..].iter().for_each(|disk| forget_history(disk));
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, 0..3);
}

#[test]
fn the_original_disks_are_taken_back_after_blanks_stood_in_at_other_paths() {
    let rig = pool(6, &[], "");
    rig.unmount();
    let mut list = rig.disks.clone();
    for (disk, name) in list.iter_mut().zip(["new0", "new1", "new2"]) {
        unplug(disk);
        *disk = new_disk(&rig, name, DISK_MIB);
    }
    rig.try_mount(&list, &["--accept-loss"], "").unwrap();
    assert_eq!(rig.json("repair").0, 4);
    rig.unmount();
    rig.disks[..3].iter().for_each(|disk| plug(disk));
    // For all that can be seen, the old disks are a backup and the list is a slip.
    let before = disk_prints(&rig.disks);
    let said = rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap_err();
    assert!(said.contains("first unmount or rename"), "{said}");
    assert_eq!(disk_prints(&rig.disks), before);
    list[..3].iter().for_each(|disk| unplug(disk));
    assert!(refusal(&rig, &rig.disks).contains("--accept-loss"));
    rig.try_mount(&rig.disks, &["--accept-loss"], "").unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, 0..3);
}

/// Unplugs each of the first disks, and replaces it. Returns their successors.
fn replace_while_away(rig: &Rig, count: usize) -> Vec<PathBuf> {
    let replace = |number: usize| {
        let new = new_disk(rig, &format!("new{number}"), DISK_MIB);
        unplug(&rig.disks[number]);
        wait_disk(rig, number, "unplugged");
        assert_eq!(rig.change(&["replace"], &[&rig.disks[number], &new]).0, 0);
        new
    };
    (0..count).map(replace).collect()
}

#[test]
fn an_old_list_leads_to_the_disks_that_replaced_those_on_it() {
    let rig = pool(3, &[], "");
    let mut list = replace_while_away(&rig, 2);
    rig.unmount();
    rig.disks[..2].iter().for_each(|disk| plug(disk));
    rig.mount("");
    rig.wait_state("healthy");
    assert_files(&rig, 0..3);
    rig.unmount();

    // Once the new disks have been named, they are no longer looked for.
    list.push(rig.disks[2].clone());
    rig.try_mount(&list, &[], "").unwrap();
    rig.unmount();
    for flags in [&[][..], &["--accept-loss"]] {
        let said = rig.try_mount(&rig.disks, flags, "").unwrap_err();
        let error = said.lines().last().unwrap();
        assert!(error.contains("/new0") && error.contains("/new1"), "{said}");
    }
}

#[test]
fn a_disk_that_was_replaced_can_stand_in_for_its_successor() {
    let rig = pool(3, &[], "");
    replace_while_away(&rig, 1);
    rig.unmount();
    plug(&rig.disks[0]);
    forget_history(&rig.disks[0]);
    sh(&rig.disks[0], "folder=$(echo detfs.shards.*); mv $folder ${folder%.*}.3");
    rig.try_mount(&[rig.disks[0].clone(), rig.disks[2].clone()], &[], "ro,salvage").unwrap();
    assert_eq!(disk_state(&rig.status(), &rig.top.join("new0")), None);
    assert_files(&rig, 0..3);
}
