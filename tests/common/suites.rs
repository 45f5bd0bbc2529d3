//! Running the outside suites, pjdfstest and fsx, on a mount.

use std::path::{Path, PathBuf};

use super::process::{SOURCE, command, require, succeed};
use super::rig::Rig;

fn configuration(name: &str) -> PathBuf {
    Path::new(SOURCE).join("tests/data").join(name)
}

pub(crate) fn pjdfstest(rig: &Rig) {
    require("pjdfstest", "cargo install pjdfstest@0.2.2");
    let elsewhere = rig.top.join("elsewhere");
    std::fs::create_dir(&elsewhere).unwrap();
    let mut suite = command("pjdfstest");
    suite.arg("-c").arg(configuration("pjdfstest.toml"));
    let report = succeed(suite.arg("-p").arg(&rig.mnt).arg("-s").arg(&elsewhere));
    let summary = report.lines().last().unwrap();
    // ext4 passes one more, link_count_max, which is skipped where libc does not know the limit.
    assert_eq!(
        summary, "Summary: 0 failed, 14 skipped, 384 passed, 0 expected failures, 398 total",
        "{report}"
    );
}

/// Runs fsx, and checks that what it leaves reads the same past the kernel's cache.
pub(crate) fn fsx(rig: &Rig, seed: u64) {
    fsx_for(rig, seed, 2000);
}

/// The same with so many operations, unless `DETFS_FSX_OPERATIONS` says otherwise.
pub(crate) fn fsx_for(rig: &Rig, seed: u64, operations: u32) {
    require("fsx", "cargo install fsx@0.3.2");
    let operations = std::env::var("DETFS_FSX_OPERATIONS").unwrap_or(operations.to_string());
    let file = rig.path(format!("fsx{seed}"));
    let mut suite = command("fsx");
    suite.arg("-f").arg(configuration("fsx.toml"));
    suite.args(["-N", &operations, "-S", &seed.to_string(), "-P"]);
    let report = succeed(suite.arg(&rig.top).arg(&file));
    assert!(report.contains("All operations completed A-OK"), "{report}");

    let cached = std::fs::read(&file).unwrap();
    let opened = std::fs::File::open(&file).unwrap();
    rustix::fs::fadvise(&opened, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert!(std::fs::read(&file).unwrap() == cached, "seed {seed}");
}
