//! Unplugging a disk: its filesystem moves to a shelf, the directory `<disk>.shelf`, and leaves a
//! bare mountpoint.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::mounts::detach;
use super::process::{command, succeed};

/// Moves a disk's filesystem to a shelf, as it is, with its files still open.
pub(crate) fn unplug(disk: &Path) {
    fs::create_dir_all(shelf(disk)).unwrap();
    bind(disk, &shelf(disk));
    detach(disk);
}

pub(crate) fn plug(disk: &Path) {
    plug_at(disk, disk);
}

/// Puts the filesystem that was unplugged from one place at another.
pub(crate) fn plug_at(from: &Path, to: &Path) {
    bind(&shelf(from), to);
    detach(&shelf(from));
}

/// Where a disk's files are now: on its shelf while it is unplugged, and otherwise in its place.
pub(super) fn current_place(disk: &Path) -> PathBuf {
    let parent_device = disk.parent().unwrap().metadata().unwrap().dev();
    let is_unplugged = shelf(disk).metadata().is_ok_and(|found| found.dev() != parent_device);
    if is_unplugged { shelf(disk) } else { disk.to_owned() }
}

fn shelf(disk: &Path) -> PathBuf {
    disk.with_extension("shelf")
}

fn bind(from: &Path, to: &Path) {
    succeed(command("mount").arg("--bind").args([from, to]));
}
