//! A full pool is an ordinary event, whoever filled it.

use std::fs::{self, File};
use std::io;
use std::os::fd::IntoRawFd;
use std::os::unix::fs::FileExt;

use crate::common::*;

const DISK_MEBIBYTES: usize = 32;
const OLD_BYTES: usize = 10 * MIB;

/// A pool on small disks that holds one file, `old`.
fn small_pool() -> Rig {
    let rig = mounted_on_tmpfs(DISK_MEBIBYTES);
    write_noise(&rig.path("old"), 1, OLD_BYTES);
    rig
}

/// Takes every free byte of some disks, as another user of their filesystems might.
fn crowd(rig: &Rig, disks: &[usize]) {
    for disk in disks {
        let mut options = File::options();
        let mut file =
            options.append(true).create(true).open(rig.disks[*disk].join("theirs")).unwrap();
        let filled = io::copy(&mut io::repeat(1), &mut file);
        assert_eq!(errno(filled), Some(libc::ENOSPC));
    }
}

/// Checks that `old` is whole, and that the pool is healthy with nothing to heal.
fn assert_unharmed(rig: &Rig) {
    rig.remount("");
    assert_noise(&rig.path("old"), 1, OLD_BYTES);
    rig.wait_state("healthy");
    let (code, scrub) = rig.json("scrub");
    assert_eq!((code, &scrub["blocks_healed"]), (0, &0.into()), "{scrub}");
}

/// Makes small files in `many` until there are `limit` or the pool is full, and returns how many.
fn make_many(rig: &Rig, size: usize, limit: u64) -> u64 {
    fs::create_dir(rig.path("many")).unwrap();
    let refused = |file: &u64| {
        let written = fs::write(rig.path(format!("many/{file}")), noise(*file, size));
        written
            .inspect_err(|error| assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}"))
            .is_err()
    };
    let count = (0..limit).find(refused).unwrap_or(limit);
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
    count
}

#[test]
fn a_full_pool_refuses_writes_keeps_what_it_took_and_recovers() {
    let rig = small_pool();
    let first = fill(&rig.path("fill"), 2);
    assert!(first > 80 * MIB, "{first}");
    assert_eq!(
        errno(open(rig.path("old")).write_all_at(&[0; MIB], OLD_BYTES as u64)),
        Some(libc::ENOSPC)
    );
    rig.kill();
    detach(&rig.mnt);
    rig.mount("");
    assert_filled(&rig.path("fill"), 2, first);
    assert_unharmed(&rig);

    // The room must be there for the very next write, time after time.
    for seed in 3..6 {
        fs::rename(rig.path("fill"), rig.path("renamed")).unwrap();
        if seed == 4 {
            open(rig.path("renamed")).set_len(0).unwrap();
        } else {
            fs::remove_file(rig.path("renamed")).unwrap();
        }
        let most = (first - 4 * MIB) as u64;
        rustix::fs::fallocate(
            open(rig.path("probe")),
            rustix::fs::FallocateFlags::KEEP_SIZE,
            0,
            most,
        )
        .unwrap();
        let again = fill(&rig.path("fill"), seed);
        assert!(again > first - 2 * MIB, "{again} after {first}");
        assert_filled(&rig.path("fill"), seed, again);
    }
    assert_unharmed(&rig);
}

#[test]
fn a_writer_through_a_mapping_hears_of_a_full_pool() {
    let rig = small_pool();
    let [synced, closed] = ["synced", "closed"].map(|name| open(rig.path(name)));
    fill(&rig.path("fill"), 2);
    let dirty = |file: &File| {
        file.set_len(8 * MIB as u64).unwrap();
        let mut mapping = Mapping::new(file, 8 * MIB);
        mapping.bytes().fill(1);
        mapping
    };
    assert_eq!(errno(dirty(&synced).sync()), Some(libc::ENOSPC));
    drop(dirty(&closed));
    // SAFETY: the descriptor is open, and is not used again.
    let result = unsafe { libc::close(closed.into_raw_fd()) };
    assert_eq!((result, io::Error::last_os_error().raw_os_error()), (-1, Some(libc::ENOSPC)));
}

#[test]
fn a_nearly_full_pool_can_be_overwritten_again_and_again() {
    let rig = small_pool();
    let (block, blocks) = (64 * KIB, 1250);
    let (file, mut expected) = (open(rig.path("file")), noise(2, blocks * block));
    file.write_all_at(&expected, 0).unwrap();
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..2 * blocks {
        let start = random.usize(..blocks) * block;
        let bytes = &mut expected[start..start + block];
        random.fill(bytes);
        file.write_all_at(bytes, start as u64).unwrap();
    }
    drop(file);
    assert_unharmed(&rig);
    assert!(fs::read(rig.path("file")).unwrap() == expected);
}

#[test]
fn a_pool_full_of_small_files_can_be_emptied() {
    let rig = small_pool();
    let count = make_many(&rig, 6 * KIB, u64::MAX);
    assert!(count > 8000, "{count}");
    rig.remount("");
    let path = |file: u64| rig.path(format!("many/{file}"));
    // Deleting every other file leaves no stripe empty, so only compaction can make room.
    (0..count).step_by(2).for_each(|file| fs::remove_file(path(file)).unwrap());
    let refilled = fill(&rig.path("fill"), 2);
    assert!(refilled > count as usize / 2 * 6 * KIB * 8 / 10, "{refilled} after {count} files");
    for file in (1..count).step_by(2) {
        assert!(fs::read(path(file)).unwrap() == noise(file, 6 * KIB));
    }
    fs::remove_dir_all(rig.path("many")).unwrap();
    write_noise(&rig.path("new"), 3, 30 * MIB);
    assert_unharmed(&rig);
    assert_filled(&rig.path("fill"), 2, refilled);
}

#[test]
fn a_pool_full_of_metadata_can_be_emptied() {
    let rig = mounted_on_tmpfs(8);
    write_noise(&rig.path("old"), 1, OLD_BYTES);
    assert!(make_many(&rig, 0, u64::MAX) > 2000);
    rig.remount("");
    fs::remove_dir_all(rig.path("many")).unwrap();
    write_noise(&rig.path("new"), 2, 8 * MIB);
    assert_unharmed(&rig);
}

/// Somebody else fills disks under a pool with many files, and does not give the room back.
fn survive_crowding(disks: &[usize], remount: bool) {
    let rig = small_pool();
    assert_eq!(make_many(&rig, 6 * KIB, 6000), 6000);
    // A remount leaves the metadata's files with no slack, which is the worst case.
    rig.remount("");
    let late = open(rig.path("late"));
    crowd(&rig, disks);
    assert_eq!(
        errno(late.write_all_at(&[1; 4 * MIB], 0).and_then(|()| late.sync_all())),
        Some(libc::ENOSPC)
    );
    drop(late);
    if remount {
        rig.unmount();
        crowd(&rig, disks);
        rig.mount("");
    }
    assert_noise(&rig.path("old"), 1, OLD_BYTES);
    fs::remove_dir_all(rig.path("many")).unwrap();
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
    write_noise(&rig.path("new"), 2, 10 * MIB);
    assert_unharmed(&rig);
    assert_noise(&rig.path("new"), 2, 10 * MIB);
    assert!(!rig.path("many").exists());

    disks.iter().for_each(|disk| fs::remove_file(rig.disks[*disk].join("theirs")).unwrap());
    write_noise(&rig.path("more"), 3, 60 * MIB);
}

#[test]
fn a_checkpoint_that_does_not_fit_leaves_room_to_delete() {
    let rig = mounted_on_tmpfs(96);
    write_noise(&rig.path("old"), 1, OLD_BYTES);
    write_noise(&rig.path("large"), 2, 40 * MIB);
    fs::create_dir(rig.path("many")).unwrap();
    let link = |index: usize| rig.path(format!("many/{index:0250}"));
    (0..4000).for_each(|index| std::os::unix::fs::symlink("x".repeat(500), link(index)).unwrap());
    rig.remount("");
    crowd(&rig, &[0, 1, 2, 3, 4, 5]);
    // These change nearly every page of an index that is several times the size of the ballast.
    (0..4000).step_by(8).for_each(|index| fs::remove_file(link(index)).unwrap());
    rig.remount("");
    assert_eq!(fs::read_dir(rig.path("many")).unwrap().count(), 3500);
    fs::remove_file(rig.path("large")).unwrap();
    write_noise(&rig.path("new"), 3, MIB);
    assert_unharmed(&rig);
}

#[test]
fn what_was_accepted_before_the_disks_were_filled_is_kept() {
    let rig = small_pool();
    let (file, data) = (open(rig.path("accepted")), noise(2, 3 * MIB + 5));
    file.write_all_at(&data, 0).unwrap();
    crowd(&rig, &[0, 1, 2, 3, 4, 5]);
    file.sync_all().unwrap();
    drop(file);
    rig.kill();
    detach(&rig.mnt);
    rig.mount("");
    assert!(fs::read(rig.path("accepted")).unwrap() == data);
}

#[test]
fn a_pool_outlasts_somebody_who_keeps_filling_its_disks() {
    let rig = small_pool();
    make_many(&rig, 0, 3);
    write_noise(&rig.path("large"), 2, 20 * MIB);
    for file in 0..3 {
        rig.unmount();
        crowd(&rig, &[0, 1, 2, 3, 4, 5]);
        rig.mount("");
        fs::remove_file(rig.path(format!("many/{file}"))).unwrap();
    }
    fs::remove_file(rig.path("large")).unwrap();
    write_noise(&rig.path("new"), 3, MIB);
    assert_unharmed(&rig);
}

#[test]
fn with_not_a_byte_left_a_mount_names_the_way_out() {
    let rig = small_pool();
    rig.unmount();
    for disk in &rig.disks {
        File::create(disk.join("detfs.ballast")).unwrap();
    }
    crowd(&rig, &[0, 1, 2, 3, 4, 5]);
    let refusal = rig.try_mount(&rig.disks, &[], "").unwrap_err();
    assert!(refusal.contains("free some space on") && refusal.contains("-o ro"), "{refusal}");
    rig.mount("ro");
    assert_noise(&rig.path("old"), 1, OLD_BYTES);
    for disk in &rig.disks {
        fs::remove_file(disk.join("theirs")).unwrap();
    }
    assert_unharmed(&rig);
}

#[test]
fn a_disk_too_small_for_its_reserve_is_refused() {
    let (rig, tiny) = (small_pool(), Rig::on_tmpfs(&[8, 3]));
    let init = command(DETFS).arg("init").args(&tiny.disks).output();
    let add = command(DETFS).arg("add").arg(&rig.mnt).arg(tiny.disks[1].join("new")).output();
    for refusal in [init.unwrap(), add.unwrap()] {
        let said = String::from_utf8_lossy(&refusal.stderr);
        assert!(refusal.status.code() == Some(1) && said.contains("at least 4096 KiB"), "{said}");
    }
    assert!(tiny.disks.iter().all(|disk| fs::read_dir(disk).unwrap().count() == 0));
}

#[test]
fn one_disk_filled_by_somebody_else() {
    survive_crowding(&[2], false);
}

#[test]
fn one_disk_filled_by_somebody_else_before_a_mount() {
    survive_crowding(&[2], true);
}

#[test]
fn all_disks_filled_by_somebody_else() {
    survive_crowding(&[0, 1, 2, 3, 4, 5], false);
}

#[test]
fn all_disks_filled_by_somebody_else_before_a_mount() {
    survive_crowding(&[0, 1, 2, 3, 4, 5], true);
}

#[test]
fn on_xfs_too_a_stripe_needs_no_room_but_what_was_reserved_for_it() {
    let mut rig = Rig::blank(3);
    sh(
        &rig.top,
        "for d in d?; do truncate -s 320M i$d; mkfs.xfs -q i$d; mount -o loop i$d $d; done",
    );
    rig.disks.iter_mut().for_each(|disk| disk.push("tank"));
    let rig = rig.with_mounted_pool("");
    let data = noise(1, 3 * MIB / 2);
    fs::write(rig.path("file"), &data).unwrap();
    sh(
        &rig.top,
        "for d in d?; do fallocate -l $(($(df -B1 --output=avail $d | tail -1) - 400000)) $d/fill; done",
    );
    rig.unmount();
    sh(&rig.top, "rm d?/fill");
    rig.mount("");
    assert!(fs::read(rig.path("file")).unwrap() == data);
}
