//! Copies and compares all that a file has beside its content. No symbolic link is followed.

use std::collections::BTreeMap;
use std::fs::{Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::Path;

use rustix::fs::{self, AtFlags, CWD, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

const ACLS: [&str; 2] = ["system.posix_acl_access", "system.posix_acl_default"];

/// The times of the last access and the last modification, each in seconds and nanoseconds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Times([(i64, i64); 2]);

impl Times {
    pub(super) fn of(found: &Metadata) -> Self {
        Self([(found.atime(), found.atime_nsec()), (found.mtime(), found.mtime_nsec())])
    }

    pub(super) fn give_to(self, path: &Path) -> io::Result<()> {
        let [last_access, last_modification] =
            self.0.map(|(tv_sec, nanoseconds)| Timespec { tv_sec, tv_nsec: nanoseconds as _ });
        let times = Timestamps { last_access, last_modification };
        Ok(fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}

/// Calls `read` with a small buffer and, if that is too small, with the largest that Linux fills.
fn read_sized(
    read: impl Fn(&mut [u8]) -> rustix::io::Result<usize>,
) -> rustix::io::Result<Vec<u8>> {
    let with_room = |room| {
        let mut bytes = vec![0; room];
        read(&mut bytes).map(|length| bytes[..length].to_vec())
    };
    match with_room(1 << 10) {
        Err(Errno::RANGE) => with_room(64 << 10),
        other => other,
    }
}

/// The extended attributes, with the ACLs. Those that belong to the mount or the filesystem rather
/// than to the file are left out.
fn xattrs(path: &Path) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let names = match read_sized(|buffer| fs::llistxattr(path, buffer)) {
        Err(Errno::NOTSUP) => Vec::new(),
        other => other?,
    };
    let is_own = |name: &&[u8]| {
        !name.is_empty() && *name != b"security.selinux" && !name.starts_with(b"btrfs.")
    };
    let read =
        |name: &[u8]| Ok((name.to_vec(), read_sized(|buffer| fs::lgetxattr(path, name, buffer))?));
    names.split(|byte| *byte == 0).filter(is_own).map(read).collect()
}

pub(super) fn drop_acls(path: &Path) -> io::Result<()> {
    ACLS.into_iter().try_for_each(|name| match fs::lremovexattr(path, name) {
        Err(Errno::NODATA) => Ok(()),
        other => Ok(other?),
    })
}

/// Gives `to` the attributes of `from`, which `found` describes.
pub(super) fn copy(from: &Path, found: &Metadata, to: &Path) -> io::Result<()> {
    // In this order: a new owner clears capabilities and set-ID bits, and an ACL or a mode may take
    // away the right to set the other attributes.
    lchown(to, Some(found.uid()), Some(found.gid()))?;
    let mut xattrs = Vec::from_iter(xattrs(from)?);
    xattrs.sort_by_key(|(name, _)| name.starts_with(b"system."));
    for (name, value) in xattrs {
        fs::lsetxattr(to, name, &value, XattrFlags::empty())?;
    }
    if !found.is_symlink() {
        std::fs::set_permissions(to, Permissions::from_mode(found.mode() & 0o7777))?;
    }
    Times::of(found).give_to(to)
}

/// What two files differ in, as far as `stat` shows.
pub(super) fn plain_difference(one: &Metadata, other: &Metadata) -> Option<&'static str> {
    let modified = |found: &Metadata| (found.mtime(), found.mtime_nsec());
    let differences = [
        (one.file_type() != other.file_type() || one.rdev() != other.rdev(), "kind"),
        (one.is_file() && one.size() != other.size(), "size"),
        ((one.uid(), one.gid()) != (other.uid(), other.gid()), "owner"),
        (!one.is_symlink() && one.mode() != other.mode(), "mode"),
        (modified(one) != modified(other), "time of modification"),
    ];
    differences.into_iter().find_map(|(differs, what)| differs.then_some(what))
}

/// What two files differ in, apart from the content of regular ones.
pub(super) fn difference(one: &Path, other: &Path) -> io::Result<Option<&'static str>> {
    let found = one.symlink_metadata()?;
    Ok(if let Some(what) = plain_difference(&found, &other.symlink_metadata()?) {
        Some(what)
    } else if found.is_symlink() && one.read_link()?.as_os_str() != other.read_link()?.as_os_str() {
        Some("target")
    } else {
        (xattrs(one)? != xattrs(other)?).then_some("extended attributes or ACL")
    })
}
