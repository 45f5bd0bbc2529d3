//! A stocked pool: one whose files, names and shards are known, and can be checked after a fault.

use std::fs;
use std::path::{Path, PathBuf};

use super::backing::all_shards;
use super::damage::BLOCK;
use super::noise::{assert_noise, write_noise};
use super::rig::Rig;
use super::wait::wait_until;

/// At (6,4,2) a stripe has 20 symbols of data, and a shard 6 symbols.
pub(crate) const SYMBOL_BYTES: usize = 40 * BLOCK;
pub(crate) const FILE_BYTES: usize = 20 * SYMBOL_BYTES;
pub(crate) const SHARD_BYTES: u64 = 6 * SYMBOL_BYTES as u64;
/// The disks are large enough for stripes of that size. A tmpfs takes only the memory it fills.
pub(crate) const DISK_MIB: usize = 1024;
/// Reads reach the disks and change nothing.
pub(crate) const UNCACHED: &str = "cache_size=0,noatime";
/// Background work does one stripe and then rests for longer than any test lasts.
pub(crate) const ONE_STRIPE_ONLY: &str = "rate_limit=1K";
/// Enough long names to fill many pages of the index.
const NAMES: usize = 200;

/// A mounted pool of six disks in memory, with so many files of one stripe each.
pub(crate) fn stocked(files: usize) -> Rig {
    let rig = Rig::on_tmpfs(&[DISK_MIB; 6]);
    rig.init(&[]);
    stock(&rig, files);
    rig
}

/// Fills a new pool, and leaves it freshly mounted, with nothing cached.
pub(crate) fn stock(rig: &Rig, files: usize) {
    rig.mount(UNCACHED);
    write_stripes(rig, 0..files, FILE_BYTES);
    fs::create_dir_all(rig.path("names/deep")).unwrap();
    for number in 0..NAMES {
        std::os::unix::fs::symlink(number.to_string(), rig.path(link(number))).unwrap();
    }
    rig.remount(UNCACHED);
}

fn link(number: usize) -> String {
    format!("names/deep/{number:0200}")
}

pub(crate) fn file(rig: &Rig, number: usize) -> PathBuf {
    rig.path(format!("file-{number}"))
}

pub(crate) fn write_file(rig: &Rig, number: usize) {
    write_noise(&file(rig, number), number as u64, FILE_BYTES);
}

/// Writes files that each fill one stripe. There must be under 16 in all, or they are merged.
pub(crate) fn write_stripes(rig: &Rig, numbers: std::ops::Range<usize>, bytes: usize) {
    let before = all_shards(rig);
    let new_sizes = || -> Vec<u64> {
        let new = all_shards(rig).into_iter();
        new.filter(|shard| !before.contains(shard))
            .map(|shard| shard.metadata().map_or(0, |found| found.len()))
            .collect()
    };
    // On a slow machine a timed commit can cut a file in two, and then all are written again.
    wait_until("each file has a stripe of its own", || {
        for number in numbers.clone() {
            write_noise(&file(rig, number), number as u64, bytes);
        }
        let sizes = new_sizes();
        let even = sizes.len() % numbers.len() == 0 && sizes.iter().all(|size| *size == sizes[0]);
        if !even {
            for number in numbers.clone() {
                fs::remove_file(file(rig, number)).unwrap();
            }
            wait_until("the uneven stripes are freed", || new_sizes().is_empty());
        }
        even
    });
}

pub(crate) fn assert_files(rig: &Rig, numbers: impl IntoIterator<Item = usize>) {
    for number in numbers {
        assert_noise(&file(rig, number), number as u64, FILE_BYTES);
    }
}

pub(crate) fn assert_names(rig: &Rig) {
    let listed = fs::read_dir(rig.path("names/deep")).unwrap();
    assert_eq!(listed.map(Result::unwrap).count(), NAMES);
    for number in 0..NAMES {
        let target = fs::read_link(rig.path(link(number))).unwrap();
        assert_eq!(target, Path::new(&number.to_string()));
    }
}

/// Unmounts, and checks that a disk lacks nothing: every name can be read from it alone, and
/// every file from it and only three other disks.
pub(crate) fn assert_disk_carries(rig: &Rig, disk: usize, files: impl IntoIterator<Item = usize>) {
    rig.unmount();
    let four: Vec<PathBuf> = (0..4).map(|next| rig.disks[(disk + next) % 6].clone()).collect();
    rig.try_mount(&four[..1], &[], "ro,salvage").unwrap();
    assert_names(rig);
    rig.unmount();
    rig.try_mount(&four, &[], "ro").unwrap();
    assert_files(rig, files);
    rig.unmount();
}
