//! Small wrappers of system calls that the other files here share.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, OFlags};
use rustix::io::Errno;

pub(super) const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// Turns the listed errors into `None`.
pub(super) fn unless<T>(result: Result<T, Errno>, expected: &[Errno]) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(errno) if expected.contains(&errno) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

/// Makes a folder's entries durable. A filesystem that cannot sync a directory, as some network
/// ones, is trusted to do that itself.
pub(super) fn sync_names(folder: &OwnedFd) -> io::Result<()> {
    unless(fs::fsync(folder), &[Errno::INVAL, Errno::NOTSUP]).map(drop)
}
