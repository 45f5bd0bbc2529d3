//! Damaging the files in a disk.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::process::sh;

pub(crate) const BLOCK: usize = 4096;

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

/// Deletes a disk's labels, index and journals, and leaves its shards.
pub(crate) fn forget_history(disk: &Path) {
    super::process::sh(disk, "rm detfs.index detfs.journal.* detfs.label.*");
}
