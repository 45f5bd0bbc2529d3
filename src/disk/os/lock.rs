//! The lock that keeps two processes from using one disk.

use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use rustix::fs::{self, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::calls::unless;
use crate::disk::names;

#[derive(Default)]
pub(super) struct Lock {
    label: Mutex<Option<OwnedFd>>,
}

impl Lock {
    pub(super) fn try_take(&self, top: &OwnedFd) -> io::Result<bool> {
        // A directory's lock cannot be deleted, but NFS passes on only the lock of a file that is
        // open for writing. So take both, the second if the label can be opened that way.
        if !lock(top)? {
            return Ok(false);
        }
        let mut held = self.label.lock();
        *held = None;
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        *held = fs::openat(top, names::LABELS[0], flags, Mode::empty()).ok();
        held.as_ref().map_or(Ok(true), lock)
    }

    pub(super) fn release(&self, top: &OwnedFd) -> io::Result<()> {
        let label = self.label.lock().take();
        for fd in label.iter().chain([top]) {
            unless(fs::flock(fd, FlockOperation::Unlock), &[Errno::NOLCK, Errno::NOTSUP])?;
        }
        Ok(())
    }
}

/// False only if somebody else holds the lock.
fn lock(fd: &OwnedFd) -> io::Result<bool> {
    match fs::flock(fd, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(false),
        other => unless(other, &[Errno::NOLCK, Errno::NOTSUP]).map(|_| true),
    }
}
