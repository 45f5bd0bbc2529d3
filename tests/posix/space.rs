//! What data costs on the disks, and that the space comes back. `--nocapture` shows the figures.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::common::*;

/// Bytes stored for each byte of data (nα/F) at (6,4,2), the default geometry on six disks.
const SPACE_FACTOR: f64 = 1.8;
/// What a disk may hold besides shards: this much, and so much more for each file or extent.
const METADATA_BYTES: usize = 2 * MIB;
const METADATA_BYTES_A_FILE: usize = 400;
const METADATA_BYTES_AN_EXTENT: usize = 150;

/// Waits for the mounted pool to come to rest within a tenth of what the code needs.
fn assert_at_rest(rig: &Rig, case: &str, user_bytes: usize, metadata_bytes_a_disk: usize) {
    let needed = user_bytes as f64 * SPACE_FACTOR;
    let measure = || {
        let shards = shard_bytes(rig);
        let all = allocated(rig.disks.iter().flat_map(|disk| files_under(disk)));
        (shards, all.saturating_sub(shards))
    };
    let within_bounds = |(shards, metadata): (u64, u64)| {
        shards as f64 <= 1.1 * needed
            && metadata as usize <= 6 * (METADATA_BYTES + metadata_bytes_a_disk)
    };
    let what = format!("the space of {case} is within bounds");
    // Data that is still in memory is not counted, so the first wait may end too soon.
    wait_until(&what, || within_bounds(measure()));
    rig.remount("");
    // Compaction and defragmenting take room before they give it back, and may begin at any moment.
    // So the figures that count are taken with no daemon running.
    let mut unmounted = None;
    wait_until(&what, || {
        if within_bounds(measure()) {
            rig.unmount();
            unmounted = Some(measure());
            rig.mount("");
        }
        unmounted.is_some_and(within_bounds)
    });
    let (shards, metadata) = unmounted.unwrap();
    println!(
        "{case}: {user_bytes} bytes, nα/F of that {needed:.0}, shards {shards}, metadata {metadata}"
    );
    assert!(shards as f64 >= needed);
}

#[test]
fn large_files_cost_what_the_code_costs_and_give_it_back() {
    let (rig, size) = (mounted_with(""), 256 * MIB);
    (0..4).for_each(|file| write_noise(&rig.path(file.to_string()), file, size));
    assert_at_rest(&rig, "large files", 4 * size, 0);

    fs::remove_file(rig.path("0")).unwrap();
    open(rig.path("1")).set_len(size as u64 / 4).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(open(rig.path("2")), punch, 0, size as u64).unwrap();
    write_noise(&rig.path("3"), 4, size / 4);
    assert_at_rest(&rig, "large files cut down", size / 2, 0);
    assert_noise(&rig.path("1"), 1, size / 4);
    assert_noise(&rig.path("3"), 4, size / 4);
}

#[test]
fn a_hundred_thousand_small_files_cost_what_large_ones_do() {
    let (rig, count) = (mounted_with(""), 100_000);
    let content = |file: u64| noise(file, 1 + (file as usize * 7919) % (4 * KIB));
    let path = |file: u64| rig.path(format!("{}/file-{file}", file / 1000));
    let mut user_bytes = 0;
    for file in 0..count {
        if file % 1000 == 0 {
            fs::create_dir(path(file).parent().unwrap()).unwrap();
        }
        let bytes = content(file);
        user_bytes += bytes.len();
        fs::write(path(file), bytes).unwrap();
    }
    assert_at_rest(&rig, "small files", user_bytes, count as usize * METADATA_BYTES_A_FILE);
    for file in (0..count).step_by(97) {
        assert!(fs::read(path(file)).unwrap() == content(file), "file {file}");
    }
}

#[test]
fn a_file_overwritten_ten_times_at_random_costs_what_a_new_one_does() {
    let (rig, block, blocks) = (mounted_with(""), 4 * KIB, 16_384);
    let (file, mut expected) = (open(rig.path("file")), noise(0, blocks * block));
    file.write_all_at(&expected, 0).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10 * blocks {
        let start = random.usize(..blocks) * block;
        let bytes = &mut expected[start..start + block];
        random.fill(bytes);
        file.write_all_at(bytes, start as u64).unwrap();
    }
    drop(file);
    assert_at_rest(&rig, "an overwritten file", expected.len(), blocks * METADATA_BYTES_AN_EXTENT);
    assert!(fs::read(rig.path("file")).unwrap() == expected);
}

#[test]
fn compaction_does_not_disturb_readers() {
    let (rig, size, count) = (mounted_with("cache_size=1M"), 100 * KIB, 900);
    let path = |file: u64| rig.path(file.to_string());
    (0..count).for_each(|file| fs::write(path(file), noise(file << 40, size)).unwrap());
    File::open(&rig.mnt).unwrap().sync_all().unwrap();
    let compacted = AtomicBool::new(false);
    let goal = 1.1 * SPACE_FACTOR * (count as usize / 3 * size) as f64;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !compacted.load(SeqCst) {
                (0..count).step_by(3).for_each(|file| assert_noise(&path(file), file, size));
            }
        });
        let waiting = scope.spawn(|| {
            (0..count)
                .filter(|file| file % 3 != 0)
                .for_each(|file| fs::remove_file(path(file)).unwrap());
            wait_until("the stripes are compacted", || shard_bytes(&rig) as f64 <= goal);
        });
        let outcome = waiting.join();
        compacted.store(true, SeqCst);
        outcome.unwrap();
    });
    (0..count).step_by(3).for_each(|file| fs::remove_file(path(file)).unwrap());
    assert_at_rest(&rig, "no files", 0, 0);
}

#[test]
fn df_shows_what_can_be_written_and_counts_a_shared_device_once() {
    let (apart, mut together) = (mounted_on_tmpfs(32), Rig::blank(0));
    let device = together.top.join("device");
    fs::create_dir(&device).unwrap();
    mount_tmpfs(&device, 6 * 32);
    together.disks = (0..6).map(|disk| device.join(disk.to_string())).collect();
    together.init(&[]);
    together.mount("");
    for rig in [apart, together] {
        let space = statvfs(&rig.mnt).unwrap();
        let [total, free] =
            [space.f_blocks, space.f_bavail].map(|blocks| (blocks * space.f_frsize) as f64);
        let most = (6 * 32 * MIB) as f64 / SPACE_FACTOR;
        assert!(0.9 * most < free && free <= total && total < most, "{free} of {total}");
        let written = fill(&rig.path("file"), 1) as f64;
        assert!((written / free - 1.0).abs() < 0.02, "{written} written where df showed {free}");
        assert!(((statvfs(&rig.mnt).unwrap().f_bavail * space.f_frsize) as f64) < 0.01 * total);
    }
}
