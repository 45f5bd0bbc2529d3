//! Looking at the files in the disks themselves, without the daemon.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::rig::Rig;

/// Every regular file under a directory, sorted. What vanishes meanwhile is left out.
pub(crate) fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut files: Vec<PathBuf> = entries
        .flat_map(|entry| match entry.file_type() {
            Ok(kind) if kind.is_dir() => files_under(&entry.path()),
            Ok(kind) if kind.is_file() => vec![entry.path()],
            _ => Vec::new(),
        })
        .collect();
    files.sort();
    files
}

/// The shard files of a disk, oldest stripe first.
pub(crate) fn shards_of(disk: &Path) -> Vec<PathBuf> {
    files_under(disk).into_iter().filter(|file| file.parent() != Some(disk)).collect()
}

pub(crate) fn all_shards(rig: &Rig) -> Vec<PathBuf> {
    rig.disks.iter().flat_map(|disk| shards_of(disk)).collect()
}

/// The room that files take on their device. What vanishes meanwhile takes none.
pub(crate) fn allocated(files: impl IntoIterator<Item = PathBuf>) -> u64 {
    let found = files.into_iter().flat_map(fs::metadata);
    found.map(|file| file.blocks() * 512).sum()
}

pub(crate) fn shard_bytes(rig: &Rig) -> u64 {
    allocated(all_shards(rig))
}

/// Fingerprints: a hash of each file's content.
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
