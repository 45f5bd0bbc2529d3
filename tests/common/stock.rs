//! A pool whose content and shards are known, and ways to harm it and to look at it.

// Each test binary uses its own part of this.
#![allow(dead_code)]

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::{Rig, assert_noise, files_under, sh, shards_of, wait_until, write_noise};

pub(crate) const BLOCK: usize = 4096;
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

/// Unmounts, and shows that a disk holds its full part: the whole tree by itself, and every file
/// with only three others.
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

pub(crate) fn all_shards(rig: &Rig) -> Vec<PathBuf> {
    rig.disks.iter().flat_map(|disk| shards_of(disk)).collect()
}

/// A hash of each file's content.
pub(crate) type Prints = BTreeMap<PathBuf, u64>;

pub(crate) fn prints(files: Vec<PathBuf>) -> Prints {
    let print = |file: PathBuf| {
        let mut hasher = DefaultHasher::new();
        hasher.write(&fs::read(&file).ok()?);
        Some((file, hasher.finish()))
    };
    files.into_iter().filter_map(print).collect()
}

pub(crate) fn shard_prints(rig: &Rig) -> Prints {
    prints(all_shards(rig))
}

pub(crate) fn disk_prints(disks: &[PathBuf]) -> Prints {
    prints(disks.iter().flat_map(|disk| files_under(disk)).collect())
}

pub(crate) fn flip(file: &Path, offset: usize) {
    let file = fs::File::options().read(true).write(true).open(file);
    let (file, mut byte) = (file.unwrap(), [0]);
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset as u64).unwrap();
}

/// Flips a bit in a block of a shard's symbols, which follow a table of one block.
pub(crate) fn rot(shard: &Path, block: usize) {
    flip(shard, (1 + block) * BLOCK + 7);
}

/// Deletes all that is in a disk, again if the daemon makes a file in it meanwhile.
pub(crate) fn empty(disk: &Path) {
    sh(disk, "until find . -mindepth 1 -delete; do :; done");
}

pub(crate) fn number(json: &Value) -> u64 {
    json.as_u64().unwrap_or_else(|| panic!("{json} is no count"))
}

pub(crate) fn rebuilt(status: &Value) -> u64 {
    number(&status["repaired"]["bytes_rebuilt"])
}

/// What a status says of the disk at a path.
pub(crate) fn disk_at<'a>(status: &'a Value, path: &Path) -> &'a Value {
    let mut disks = status["disks"].as_array().unwrap().iter();
    let found = disks.find(|disk| disk["path"] == path.to_str().unwrap());
    found.unwrap_or_else(|| panic!("{path:?} is not in {status:#}"))
}

/// The errors of all kinds that are counted against each disk.
pub(crate) fn errors(rig: &Rig) -> Vec<u64> {
    let status = rig.status();
    let sum = |disk: &PathBuf| {
        let counts = disk_at(&status, disk)["errors"].as_object().unwrap();
        counts.values().map(number).sum()
    };
    rig.disks.iter().map(sum).collect()
}

pub(crate) fn wait_disk(rig: &Rig, disk: usize, state: &str) -> Value {
    rig.wait_status(&format!("disk {disk} is {state}"), |status| {
        disk_at(status, &rig.disks[disk])["state"] == state
    })
}

/// A status's advice, joined.
pub(crate) fn advice(status: &Value) -> String {
    let lines = status["advice"].as_array().unwrap().iter();
    lines.map(|line| line.as_str().unwrap()).collect::<Vec<_>>().join("\n")
}
