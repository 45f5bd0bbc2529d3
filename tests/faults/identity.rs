//! A path holds another disk than it did: swapped, restored, cloned, foreign, or written apart.

use std::fs;

use crate::common::*;

#[test]
fn disks_may_swap_paths() {
    for live in [false, true] {
        let rig = stocked(2);
        let (one, other) = (&rig.disks[1], &rig.disks[4]);
        if !live {
            rig.unmount();
        }
        unplug(one);
        unplug(other);
        plug_at(one, other);
        plug_at(other, one);
        if !live {
            rig.mount("");
        }
        let status = rig.wait_state("healthy");
        assert_eq!(disk_at(&status, one)["id"], 4);
        assert_eq!(disk_at(&status, other)["id"], 1);
        assert_eq!(rebuilt(&status), 0);
        assert_disk_carries(&rig, 1, 0..2);
    }
}

#[test]
fn a_disk_restored_from_an_old_copy_is_brought_up_to_date() {
    for live in [false, true] {
        let rig = stocked(3);
        rig.unmount();
        sh(&rig.top, "cp -a d0 old");
        rig.mount("");
        write_stripes(&rig, 3..4, FILE_BYTES);
        fs::remove_file(file(&rig, 0)).unwrap();
        rig.unmount();
        if live {
            rig.mount("");
        }
        unplug(&rig.disks[0]);
        if live {
            wait_disk(&rig, 0, "unplugged");
        }
        sh(&rig.top, "find d0.shelf -mindepth 1 -delete; cp -a old/. d0.shelf");
        plug(&rig.disks[0]);
        if !live {
            rig.mount("");
        }
        assert_eq!(rebuilt(&rig.wait_state("healthy")), SHARD_BYTES);
        assert!(!file(&rig, 0).exists());
        assert_eq!(all_shards(&rig).len(), 3 * 6);
        assert_disk_carries(&rig, 0, 1..4);
    }
}

#[test]
fn a_shard_that_was_copied_before_it_was_written_does_not_pass_for_whole() {
    // The shard is all zeros and the newest on its disk; or all zeros, with a later shard missing;
    // or zeros only at its start, as when the write overtakes the copying.
    for (files, zeros) in [(2, usize::MAX), (3, usize::MAX), (2, 8 * BLOCK)] {
        let rig = stocked(1);
        let before = shards_of(&rig.disks[0]);
        write_stripes(&rig, 1..2, FILE_BYTES);
        let open = shards_of(&rig.disks[0]).into_iter().find(|shard| !before.contains(shard));
        let open = open.unwrap();
        let kept = shards_of(&rig.disks[0]);
        if files == 3 {
            write_stripes(&rig, 2..3, FILE_BYTES);
        }
        rig.unmount();
        let whole = shard_prints(&rig);
        let mut bytes = fs::read(&open).unwrap();
        bytes.iter_mut().take(zeros).for_each(|byte| *byte = 0);
        fs::write(&open, bytes).unwrap();
        for later in shards_of(&rig.disks[0]).iter().filter(|shard| !kept.contains(shard)) {
            fs::remove_file(later).unwrap();
        }
        assert_eq!(
            command(DETFS).arg("status").args(&rig.disks).output().unwrap().status.code(),
            Some(3)
        );
        rig.mount("");
        rig.wait_state("healthy");
        assert_eq!(shard_prints(&rig), whole);
    }
}

#[test]
fn an_old_copy_written_over_a_disk_in_service_is_found_by_a_scrub() {
    let rig = stocked(2);
    sh(&rig.top, "cp -a d0 old");
    write_stripes(&rig, 2..3, FILE_BYTES);
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.remount(UNCACHED);
    sh(&rig.top, "cp -a old/. d0");
    assert_files(&rig, 1..3);
    assert_eq!(rig.json("scrub").0, 0);
    assert!(errors(&rig)[0] > 0);
    assert!(!file(&rig, 0).exists());
    assert_disk_carries(&rig, 0, 1..3);
}

#[test]
fn a_clone_beside_its_original_is_refused() {
    let rig = stocked(1);
    rig.unmount();
    sh(&rig.top, "cp -a d2 clone");
    let clone = [rig.top.join("clone")];
    let said = refusal(&rig, &[&rig.disks[..], &clone].concat());
    for part in ["/d2", "/clone", "leave one of them out"] {
        assert!(said.contains(part), "{said}");
    }

    // The clone does not count as a second disk when it is mounted at another disk's path.
    rig.mount("");
    let before = disk_prints(&clone);
    unplug(&rig.disks[5]);
    sh(&rig.top, "mount --bind clone d5");
    assert_eq!(wait_disk(&rig, 5, "foreign")["tolerance"], 1);
    write_stripes(&rig, 1..2, FILE_BYTES);
    assert_files(&rig, 0..2);
    assert_eq!(disk_prints(&clone), before);
}

#[test]
fn another_pools_disk_and_somebodys_files_are_left_untouched() {
    let (rig, neighbour) = (stocked(2), stocked(1));
    neighbour.unmount();
    rig.unmount();
    unplug(&neighbour.disks[0]);
    unplug(&rig.disks[0]);
    plug_at(&neighbour.disks[0], &rig.disks[0]);
    empty(&rig.disks[1]);
    fs::write(rig.disks[1].join("thesis.tex"), "the only copy").unwrap();
    let before = disk_prints(&rig.disks[..2]);

    rig.mount("");
    assert_eq!(rig.json("repair").0, 3);
    for (disk, clue) in [(0, "of pool"), (1, "thesis.tex")] {
        let status = wait_disk(&rig, disk, "foreign");
        let detail = disk_at(&status, &rig.disks[disk])["detail"].to_string();
        assert!(detail.contains(clue), "{detail}");
    }
    fs::write(rig.path("new"), "text").unwrap();
    assert_files(&rig, 0..2);
    rig.remount("");
    assert_eq!(disk_prints(&rig.disks[..2]), before);

    empty(&rig.disks[0]);
    empty(&rig.disks[1]);
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, 0..2);
}

#[test]
fn a_pool_is_refused_while_another_process_could_write_to_it() {
    let rig = Rig::on_tmpfs(&[DISK_MIB; 4]);
    rig.init(&[]);
    rig.try_mount(&rig.disks[..2], &["--accept-minority"], "").unwrap();
    let mut repair = command(DETFS);
    let output = repair.args(["repair", "--accept-minority"]).args(&rig.disks).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && said.contains("in use"), "{said}");
}

/// A pool of four disks whose halves each hold a file `side` that the other never saw.
fn split_pool() -> Rig {
    let rig = Rig::on_tmpfs(&[DISK_MIB; 4]);
    rig.init(&[]);
    rig.mount("");
    write_stripes(&rig, 0..1, FILE_BYTES);
    rig.unmount();
    for (half, side) in rig.disks.chunks(2).zip(["left", "right"]) {
        rig.try_mount(half, &[], "").unwrap();
        let refused = fs::write(rig.path("side"), side).unwrap_err();
        assert_eq!(refused.kind(), std::io::ErrorKind::ReadOnlyFilesystem);
        assert!(rig.log().contains("--accept-minority"));
        rig.unmount();
        rig.try_mount(half, &["--accept-minority"], "").unwrap();
        fs::write(rig.path("side"), side).unwrap();
        rig.unmount();
    }
    rig
}

fn assert_side(rig: &Rig, side: &str) {
    assert_eq!(fs::read_to_string(rig.path("side")).unwrap(), side);
    assert_files(rig, [0]);
}

#[test]
fn halves_that_were_written_apart_are_refused_and_the_way_out_works() {
    let rig = split_pool();
    let said = refusal(&rig, &rig.disks);
    for part in ["/d0", "/d1", "/d2", "/d3", "diverged", "ro,salvage", "delete detfs.index"] {
        assert!(said.contains(part), "{said}");
    }
    for (half, side) in rig.disks.chunks(2).zip(["left", "right"]) {
        rig.try_mount(half, &[], "ro,salvage").unwrap();
        assert_side(&rig, side);
        rig.unmount();
    }
    rig.disks[2..].iter().for_each(|disk| forget_history(disk));
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.wait_state("healthy");
    rig.unmount();
    rig.try_mount(&rig.disks[2..], &[], "ro").unwrap();
    assert_side(&rig, "left");
}

#[test]
fn the_other_half_is_left_untouched_when_it_joins_a_running_one() {
    let rig = split_pool();
    rig.disks[2..].iter().for_each(|disk| unplug(disk));
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.disks[2..].iter().for_each(|disk| plug(disk));
    let before = disk_prints(&rig.disks[2..]);
    for disk in 2..4 {
        let status = wait_disk(&rig, disk, "foreign");
        let detail = disk_at(&status, &rig.disks[disk])["detail"].to_string();
        assert!(detail.contains("diverged"), "{detail}");
    }
    assert_side(&rig, "left");
    rig.unmount();
    assert_eq!(disk_prints(&rig.disks[2..]), before);
    rig.try_mount(&rig.disks[2..], &[], "ro").unwrap();
    assert_side(&rig, "right");
}

#[test]
fn a_half_that_has_lost_its_labels_does_not_replace_the_other() {
    let rig = split_pool();
    rig.try_mount(&rig.disks[2..], &["--accept-minority"], "").unwrap();
    rig.unmount();
    sh(&rig.top, "rm d2/detfs.label.? d3/detfs.label.?");
    let said = refusal(&rig, &rig.disks);
    for part in ["/d2", "/d3", "diverged", "ro,salvage", "delete detfs.index"] {
        assert!(said.contains(part), "{said}");
    }
    rig.mount("ro,salvage");
    assert_side(&rig, "right");
    rig.unmount();

    rig.disks[2..].iter().for_each(|disk| unplug(disk));
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.disks[2..].iter().for_each(|disk| plug(disk));
    let before = disk_prints(&rig.disks[2..]);
    (2..4).for_each(|disk| drop(wait_disk(&rig, disk, "foreign")));
    assert_eq!(disk_prints(&rig.disks[2..]), before);
    rig.disks[2..].iter().for_each(|disk| empty(disk));
    rig.wait_state("healthy");
    assert_side(&rig, "left");
}

#[test]
fn the_other_halfs_index_is_refused_under_this_halfs_labels() {
    let rig = split_pool();
    sh(&rig.top, "cp -a d2 d2.kept");
    rig.disks[2..].iter().for_each(|disk| empty(disk));
    rig.try_mount(&rig.disks, &["--accept-minority"], "").unwrap();
    rig.wait_state("healthy");
    rig.unmount();
    sh(&rig.top, "cp d2.kept/detfs.index d2.kept/detfs.journal.? d2/");
    let said = refusal(&rig, &rig.disks);
    for part in ["/d2", "diverged", "ro,salvage", "delete detfs.index"] {
        assert!(said.contains(part), "{said}");
    }
    empty(&rig.disks[2]);
    rig.mount("");
    assert_side(&rig, "left");
}
