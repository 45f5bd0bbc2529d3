//! Mounted pools for tests whose open files must not leak into other tests' child processes.

use super::keys::key_file;
use super::rig::Rig;

/// Gives this thread its own table of descriptors. Otherwise a child of another test would hold
/// this test's files between fork and exec: that keeps the mount busy, and the child's `close`
/// could receive an error that this test expects from its own.
fn keep_descriptors_private() {
    // SAFETY: a test shares descriptors only with the threads that it starts after this.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_FILES) }, 0);
}

/// A mounted pool of six disks, each a tmpfs of this size.
pub(crate) fn mounted_on_tmpfs(mebibytes: usize) -> Rig {
    keep_descriptors_private();
    Rig::on_tmpfs(&[mebibytes; 6]).with_mounted_pool("")
}

/// A mounted pool of six directories.
pub(crate) fn mounted_with(options: &str) -> Rig {
    keep_descriptors_private();
    Rig::blank(6).with_mounted_pool(options)
}

/// Like `mounted_with`, for a pool that is encrypted and mounted with compression.
pub(crate) fn mounted_compressed_and_encrypted(options: &str) -> Rig {
    keep_descriptors_private();
    let rig = Rig::blank(6);
    let key = key_file(&rig, "key");
    rig.init(&["--encrypt", "--key-file", &key]);
    rig.mount(&format!("key_file={key},compression=zstd,{options}"));
    rig
}
