//! Checking that a mount is refused cleanly.

use std::path::PathBuf;

use super::backing::disk_prints;
use super::rig::Rig;

/// Tries to mount these disks, which must fail in one line and change no file. Returns the line.
pub(crate) fn refusal(rig: &Rig, disks: &[PathBuf]) -> String {
    let before = disk_prints(disks);
    let said = rig.try_mount(disks, &[], "").unwrap_err();
    assert_eq!(said.lines().count(), 1, "{said}");
    assert_eq!(disk_prints(disks), before);
    said
}
