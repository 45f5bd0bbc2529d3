//! A disk's filesystem goes away and leaves a bare mountpoint.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;

use crate::common::*;

fn assert_bare(mountpoint: &Path) {
    assert_eq!(fs::read_dir(mountpoint).unwrap().count(), 0);
}

/// Checks that nothing is written to a bare mountpoint. It runs `repair` first, which skips the
/// grace period, so the mountpoint cannot be empty merely because a rebuild has yet to start.
fn assert_left_alone(rig: &Rig, disk: usize, mountpoint: &Path) {
    assert_eq!(rig.json("repair").0, 3);
    let status = rig.status();
    assert_eq!(disk_at(&status, &rig.disks[disk])["state"], "unplugged");
    assert_eq!(status["tolerance"], 1);
    assert_bare(mountpoint);
}

#[test]
fn a_disk_that_returns_gets_only_what_it_missed() {
    for before_start in [false, true] {
        let rig = stocked(4);
        let disk = &rig.disks[2];
        if before_start {
            rig.unmount();
            unplug(disk);
            rig.mount("");
        } else {
            unplug(disk);
        }
        wait_disk(&rig, 2, "unplugged");
        write_stripes(&rig, 4..6, FILE_BYTES);
        fs::remove_file(file(&rig, 1)).unwrap();
        assert_left_alone(&rig, 2, disk);

        plug(disk);
        assert_eq!(rebuilt(&rig.wait_state("healthy")), 2 * SHARD_BYTES);
        rig.remount("");
        assert!(!file(&rig, 1).exists());
        assert_eq!(all_shards(&rig).len(), 5 * 6);
        assert_eq!(errors(&rig), [0; 6]);
        assert_disk_carries(&rig, 2, [0, 2, 3, 4, 5]);
    }
}

#[test]
fn a_disk_that_returns_between_mounts_revives_no_deleted_file() {
    let rig = stocked(2);
    unplug(&rig.disks[0]);
    wait_disk(&rig, 0, "unplugged");
    fs::remove_file(file(&rig, 0)).unwrap();
    rig.unmount();
    plug(&rig.disks[0]);
    rig.mount("");
    assert!(!file(&rig, 0).exists());
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 0);
    assert_eq!(all_shards(&rig).len(), 6);
}

#[test]
fn a_blank_disk_mounted_in_its_place_is_rebuilt() {
    let rig = stocked(3);
    let shards = shard_prints(&rig);
    unplug(&rig.disks[4]);
    wait_disk(&rig, 4, "unplugged");
    assert_left_alone(&rig, 4, &rig.disks[4]);
    mount_tmpfs(&rig.disks[4], DISK_MIB);
    rig.wait_state("healthy");
    assert_eq!(shard_prints(&rig), shards);
    assert_disk_carries(&rig, 4, 0..3);
}

#[test]
fn a_folder_below_a_bare_mountpoint_is_not_made() {
    let mut rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    let mountpoint = rig.disks[3].clone();
    rig.disks.iter_mut().for_each(|disk| disk.push("pools/tank"));
    rig.init(&[]);
    stock(&rig, 2);
    unplug(&mountpoint);
    assert_left_alone(&rig, 3, &mountpoint);
    rig.remount("");
    assert_left_alone(&rig, 3, &mountpoint);
    rig.unmount();
    assert_left_alone(&rig, 3, &mountpoint);

    rig.mount("");
    mount_tmpfs(&mountpoint, DISK_MIB);
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 3, 0..2);
}

#[test]
fn the_daemon_lets_go_of_an_unplugged_disk() {
    let rig = stocked(2);
    assert_names(&rig);
    assert_files(&rig, 0..2);
    let device = rig.disks[0].metadata().unwrap().dev();
    let holds_it = || {
        let open = fs::read_dir(format!("/proc/{}/fd", rig.pid())).unwrap();
        open.flatten().any(|file| file.path().metadata().is_ok_and(|found| found.dev() == device))
    };
    assert!(holds_it());
    unplug(&rig.disks[0]);
    wait_until("no file on it is open", || !holds_it());
}

/// Within the parity no write may fail, and past it none that succeeded may be lost.
#[test]
fn disks_come_and_go_under_a_writer() {
    const BYTES: usize = 50_000;
    let rig = stocked(1);
    let (acknowledged, failed) = (Mutex::new(Vec::new()), AtomicU64::new(0));
    let write = |seed: u64| {
        let mut file = fs::File::create(rig.path(seed.to_string()))?;
        file.write_all(&noise(seed, BYTES)).and_then(|()| file.sync_all())
    };
    let writes_succeed = || {
        let before = acknowledged.lock().len();
        wait_until("writes succeed", || acknowledged.lock().len() > before + 1);
    };
    let come_and_go = || {
        for away in [&[0, 1][..], &[2], &[3, 4], &[0, 2, 5], &[0, 1, 2, 3, 4, 5]] {
            assert!(away.len() > 3 || failed.load(SeqCst) == 0);
            away.iter().for_each(|disk| unplug(&rig.disks[*disk]));
            away.iter().for_each(|disk| drop(wait_disk(&rig, *disk, "unplugged")));
            if away.len() <= 2 {
                writes_succeed();
            } else {
                let before = failed.load(SeqCst);
                wait_until("writes fail", || failed.load(SeqCst) > before);
            }
            away.iter().for_each(|disk| plug(&rig.disks[*disk]));
            rig.wait_state("healthy");
            writes_succeed();
        }
    };
    std::thread::scope(|scope| {
        let mover = scope.spawn(come_and_go);
        for seed in (0..).take_while(|_| !mover.is_finished()) {
            match write(seed) {
                Ok(()) => acknowledged.lock().push(seed),
                Err(error) => {
                    assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}");
                    failed.fetch_add(1, SeqCst);
                }
            }
            // Keeps the amount of data small.
            std::thread::sleep(Duration::from_millis(10));
        }
    });
    rig.kill();
    empty(&rig.disks[1]);
    empty(&rig.disks[2]);
    rig.mount("");
    for seed in acknowledged.into_inner() {
        assert!(fs::read(rig.path(seed.to_string())).unwrap() == noise(seed, BYTES), "file {seed}");
    }
}
