//! More is lost than the parity covers: for a while, in one stripe, or for good.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::json;

use crate::common::*;

fn assert_eio(error: &io::Error) {
    assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}");
}

/// The true bytes of each block of a file that cannot be read. All others must read right.
fn unreadable_blocks(rig: &Rig, number: usize) -> Vec<Vec<u8>> {
    let open = File::open(file(rig, number)).unwrap();
    assert_eq!(open.metadata().unwrap().len(), FILE_BYTES as u64);
    let piece = |start: usize| noise((number << 40 | start) as u64, MIB.min(FILE_BYTES - start));
    let content: Vec<u8> = (0..FILE_BYTES).step_by(MIB).flat_map(piece).collect();
    let mut unreadable = Vec::new();
    for (at, expected) in content.chunks(BLOCK).enumerate() {
        let mut found = [0; BLOCK];
        match open.read_exact_at(&mut found, (at * BLOCK) as u64) {
            Ok(()) => assert!(found == expected, "block {at} of file {number} is wrong"),
            Err(error) => {
                assert_eio(&error);
                unreadable.push(expected.to_vec());
            }
        }
    }
    unreadable
}

fn wait_until_all_are_away(rig: &Rig, away: usize) {
    rig.wait_status("the disks are away", |status| {
        let disks = status["disks"].as_array().unwrap().iter();
        disks.filter(|disk| disk["bytes_total"] == 0).count() == away
    });
}

fn assert_full_service(rig: &Rig, files: usize) {
    rig.wait_state("healthy");
    assert_names(rig);
    assert_files(rig, 0..files);
    write_file(rig, files);
    assert_disk_carries(rig, 0, 0..=files);
}

#[test]
fn three_disks_go_and_come_back() {
    let rig = stocked(2);
    fs::write(rig.path("unsynced"), "text").unwrap();
    rig.disks[..3].iter().for_each(|disk| unplug(disk));
    wait_until_all_are_away(&rig, 3);
    assert_names(&rig);
    assert!(!unreadable_blocks(&rig, 0).is_empty());
    assert_eio(&fs::write(rig.path("refused"), "text").unwrap_err());
    assert_eio(&fs::remove_file(file(&rig, 1)).unwrap_err());
    rig.wait_state("damaged");
    assert_eq!(rig.json("status").0, 4);

    rig.disks[..3].iter().for_each(|disk| plug(disk));
    assert_full_service(&rig, 2);
    rig.mount("");
    assert_eq!(fs::read(rig.path("unsynced")).unwrap(), b"text");
    assert!(!rig.path("refused").exists());
}

#[test]
fn all_disks_go_and_no_name_looks_deleted() {
    let rig = stocked(2);
    rig.disks.iter().for_each(|disk| unplug(disk));
    wait_until_all_are_away(&rig, 6);
    let listing =
        fs::read_dir(rig.path("names/deep")).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    assert_eio(&listing.unwrap_err());
    assert_eio(&fs::read(file(&rig, 0)).unwrap_err());
    assert_ne!(rig.status()["state"], "healthy");

    rig.disks.iter().for_each(|disk| plug(disk));
    assert_full_service(&rig, 2);
}

#[test]
fn three_directories_that_are_moved_away_find_their_places_free() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    stock(&rig, 1);
    let all_at_once = |script: &str| {
        rig.signal(Signal::STOP);
        sh(&rig.top, script);
        rig.signal(Signal::CONT);
    };
    rig.remount("grace=0");
    all_at_once("mkdir away; mv d0 d2 d4 away");
    wait_until_all_are_away(&rig, 3);
    rig.wait_state("damaged");
    all_at_once("test ! -e d0 -a ! -e d2 -a ! -e d4; mv away/* .");
    assert_full_service(&rig, 1);
}

#[test]
fn one_stripe_beyond_repair_is_named_and_holds_up_nothing() {
    let rig = stocked(4);
    fs::rename(file(&rig, 1), rig.path("names/é\n")).unwrap();
    rig.unmount();
    for disk in &rig.disks[1..3] {
        fs::remove_file(&shards_of(disk)[1]).unwrap();
    }
    empty(&rig.disks[0]);
    rig.mount("");
    let status = rig.wait_status("the work has ended", |status| {
        rebuilt(status) >= 3 * SHARD_BYTES && status["progress"].is_null()
    });
    let named = json!(["/names/é\\x0a"]);
    assert_eq!(status["state"], "damaged");
    assert_eq!(status["damaged_files"], named);
    for mounted in [true, false] {
        if !mounted {
            rig.unmount();
        }
        for command in ["repair", "scrub"] {
            let (code, report) = rig.json(command);
            assert_eq!((code, &report["unrecoverable_files"]), (4, &named));
        }
        assert_eq!(rig.status()["damaged_files"], named);
    }

    rig.mount("");
    fs::rename(rig.path("names/é\n"), file(&rig, 1)).unwrap();
    assert!((1..FILE_BYTES / BLOCK).contains(&unreadable_blocks(&rig, 1).len()));
    fs::remove_file(file(&rig, 1)).unwrap();
    assert_eq!(rig.wait_state("healthy")["tolerance"], 2);
    wait_until("its shards are gone", || all_shards(&rig).len() == 3 * 6);
    assert_disk_carries(&rig, 0, [0, 2, 3]);
}

#[test]
fn rot_past_the_limit_costs_only_the_blocks_it_hit() {
    let rig = stocked(2);
    for disk in &rig.disks[..3] {
        (0..6).for_each(|symbol| rot(&shards_of(disk)[0], symbol * SYMBOL_BYTES / BLOCK + 5));
    }
    let (code, report) = rig.json("scrub");
    assert_eq!((code, &report["unrecoverable_files"]), (4, &json!(["/file-0"])));
    assert!((1..=3 * 6).contains(&unreadable_blocks(&rig, 0).len()));
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.wait_state("healthy");
    assert_files(&rig, [1]);
}

/// Mounts what is left, and returns how many blocks of each file are lost. None of those may still
/// be stored on a disk.
fn salvage(rig: &Rig, left: &[PathBuf], files: usize) -> Vec<usize> {
    let before = disk_prints(left);
    let refusal = rig.try_mount(left, &[], "").unwrap_err();
    assert!(refusal.contains("ro,salvage"), "{refusal}");
    for gone in rig.disks.iter().filter(|disk| !left.contains(disk)) {
        assert!(refusal.contains(gone.to_str().unwrap()), "{refusal}");
    }
    rig.try_mount(left, &[], "ro,salvage").unwrap();
    assert_names(rig);
    let shards = left.iter().flat_map(|disk| shards_of(disk));
    let shards: Vec<Vec<u8>> = shards.map(|shard| fs::read(shard).unwrap()).collect();
    let stored: HashSet<&[u8]> = shards.iter().flat_map(|shard| shard.chunks(BLOCK)).collect();
    let lost_of = |number| {
        let lost = unreadable_blocks(rig, number);
        assert!(lost.iter().all(|block| !stored.contains(&block[..])));
        lost.len()
    };
    let lost: Vec<usize> = (0..files).map(lost_of).collect();
    let damaged = (0..files).filter(|number| lost[*number] > 0);
    let damaged: Vec<String> = damaged.map(|number| format!("/file-{number}")).collect();
    let status = rig.wait_status("the damaged files are named", |status| {
        status["damaged_files"] == json!(damaged)
    });
    let advice = status["advice"].to_string();
    assert!(advice.contains("copy out") && !advice.contains("delete"), "{advice}");
    assert!(!advice.contains("detfs repair"), "{advice}");
    let refused = fs::write(rig.path("new"), "text").unwrap_err();
    assert_eq!(refused.kind(), io::ErrorKind::ReadOnlyFilesystem);
    rig.unmount();
    assert_eq!(disk_prints(left), before);
    lost
}

#[test]
fn salvage_lists_the_whole_tree_and_serves_every_byte_still_stored() {
    let rig = stocked(3);
    rig.unmount();
    let [of_three, of_one] =
        [3, 1].map(|left| salvage(&rig, &rig.disks[..left], 3).iter().sum::<usize>());
    assert!(0 < of_three && of_three < of_one && of_one < 3 * FILE_BYTES / BLOCK);
}

#[test]
fn salvage_decodes_every_stripe_that_has_enough_shards_left() {
    const FILES: usize = 6;
    let rig = Rig::on_tmpfs(&[DISK_MIB; 8]);
    rig.init(&["--width", "6"]);
    stock(&rig, FILES);
    rig.unmount();
    let left = &rig.disks[3..];
    let stripe = |shard: PathBuf| shard.file_stem().unwrap().to_owned();
    let mut stripes: Vec<_> = all_shards(&rig).into_iter().map(stripe).collect();
    stripes.sort();
    stripes.dedup();
    let kept: Vec<_> = left.iter().flat_map(|disk| shards_of(disk)).map(stripe).collect();
    let shards_left = |stripe| kept.iter().filter(|other| *other == stripe).count();
    let shards_left: Vec<usize> = stripes.iter().map(shards_left).collect();
    assert!(shards_left.contains(&4) && shards_left.contains(&3), "{shards_left:?}");

    for (lost, shards) in salvage(&rig, left, FILES).into_iter().zip(shards_left) {
        assert_eq!(lost == 0, shards >= 4);
    }
}

#[test]
fn a_pool_does_not_go_back_in_time_when_its_newest_metadata_is_lost() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "for d in d?; do mkdir old-$d; cp $d/detfs.{index,journal.?} old-$d; done");
    rig.mount("");
    write_stripes(&rig, 1..2, FILE_BYTES);
    rig.unmount();
    sh(&rig.top, "for d in d?; do cp old-$d/* $d; done");
    let before = disk_prints(&rig.disks);
    let refusal = rig.try_mount(&rig.disks, &[], "").unwrap_err();
    assert!(refusal.contains("ro,salvage"), "{refusal}");
    rig.mount("ro,salvage");
    assert_names(&rig);
    assert_files(&rig, [0]);
    rig.unmount();
    assert_eq!(disk_prints(&rig.disks), before);
}
