//! Scripts that run in namespaces of their own.

use super::process::{DETFS, SOURCE, command, succeed};
use super::rig::Rig;

/// Runs a script whose mounts and processes the machine never sees, and which all end with it.
/// The copies of other tests' mounts are dropped first, or their daemons would stay in service.
pub(crate) fn sandboxed(rig: &Rig, script: &str) -> String {
    let script =
        format!("umount --all --lazy --no-canonicalize --types fuse.detfs || true\n{script}");
    let namespaces =
        ["--mount", "--propagation", "private", "--pid", "--kill-child", "--mount-proc"];
    succeed(
        command("unshare").args(namespaces).args(["bash", "-euc", &script]).current_dir(&rig.top),
    )
}

/// The same, with the packaged helpers of mount(8) and umount(8) installed.
pub(crate) fn with_helpers(rig: &Rig, script: &str) -> String {
    let install = format!(
        "mkdir sbin
        cp '{SOURCE}'/packaging/*mount.fuse.detfs sbin
        sed -i 's|/usr/bin/detfs|{DETFS}|' sbin/*
        mount --bind sbin /sbin"
    );
    sandboxed(rig, &format!("{install}\n{script}"))
}
