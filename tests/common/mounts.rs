//! Making, listing and detaching the mounts that disks lie on.

use std::fs;
use std::path::{Path, PathBuf};

use super::process::{command, succeed};

/// The mountpoints at or under a directory, oldest first.
pub(crate) fn mounts_under(directory: &Path) -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    let points = table.lines().filter_map(|line| line.split(' ').nth(1));
    points
        .map(|point| PathBuf::from(point.replace("\\040", " ")))
        .filter(|point| point.starts_with(directory))
        .collect()
}

pub(crate) fn mount_tmpfs(directory: &Path, mebibytes: usize) {
    succeed(
        command("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={mebibytes}m"), "tmpfs"])
            .arg(directory),
    );
}

/// Takes a filesystem away although it is in use, as pulling its cable would.
pub(crate) fn detach(mountpoint: &Path) {
    succeed(command("umount").args(["--lazy", "--no-canonicalize"]).arg(mountpoint));
}
