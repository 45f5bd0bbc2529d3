//! The lock that keeps two processes from using one disk. It has two parts.
//!
//! The directory is locked with `flock`. That lock cannot be deleted, but network filesystems keep
//! it to one machine: they pass on only the lock of a file that is open for writing.
//!
//! So one byte of the first label is locked too, far past its end. It must not be the whole file,
//! because on CIFS locked bytes can be read and written only through the descriptor that locked
//! them. Version 0.1.0 takes `flock` of the whole label, which on NFS and CIFS covers this byte.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::{self, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use super::calls::unless;

/// Every version must lock the same byte. It is within reach of 32-bit offsets.
const LOCKED_BYTE: libc::off_t = 1 << 30;
const _: () = assert!(LOCKED_BYTE as usize > 2 * crate::encoding::RECORD_LIMIT_BYTES);

/// How a filesystem says that it has no locks.
const NO_LOCKS: &[Errno] = &[Errno::NOLCK, Errno::NOTSUP];

#[derive(Default)]
pub(super) struct Lock {
    label: Mutex<Option<OwnedFd>>,
}

impl Lock {
    pub(super) fn try_take(&self, top: &OwnedFd, label: &str) -> io::Result<bool> {
        if !is_ours(fs::flock(top, FlockOperation::NonBlockingLockExclusive))? {
            return Ok(false);
        }
        let mut held = self.label.lock();
        // The label may have been replaced since it was locked, so unlock it and open it anew.
        unlock_label(held.take())?;
        // A disk that is blank, read-only or damaged is used with the directory's lock alone.
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let label = match fs::openat(top, label, flags, Mode::empty()) {
            Ok(label) => label,
            Err(errno) => {
                log::debug!("a disk's label cannot be opened to lock it: {errno}");
                return Ok(true);
            }
        };
        let ours = is_ours(set_byte_lock(&label, libc::F_WRLCK))?;
        *held = ours.then_some(label);
        Ok(ours)
    }

    pub(super) fn release(&self, top: &OwnedFd) -> io::Result<()> {
        let label = self.label.lock().take();
        unlock_label(label)?;
        unless(fs::flock(top, FlockOperation::Unlock), NO_LOCKS).map(drop)
    }
}

/// Whether the caller may use the disk after this attempt to lock it. False only if somebody else
/// holds the lock, so true on a filesystem that has no locks.
fn is_ours(attempt: Result<(), Errno>) -> io::Result<bool> {
    match attempt {
        // POSIX allows either answer, and CIFS gives the second.
        Err(Errno::WOULDBLOCK | Errno::ACCESS) => Ok(false),
        other => unless(other, NO_LOCKS).map(|_| true),
    }
}

/// Unlocks the label and closes it. Closing alone is not enough, since a child process that is
/// being started holds a copy of the descriptor.
fn unlock_label(label: Option<OwnedFd>) -> io::Result<()> {
    label.map_or(Ok(()), |label| unless(set_byte_lock(&label, libc::F_UNLCK), NO_LOCKS).map(drop))
}

/// Takes or gives up the lock without waiting. It is an open file description lock, because an
/// ordinary `fcntl` lock would end whenever this process closed any descriptor of the label.
fn set_byte_lock(label: &OwnedFd, kind: libc::c_int) -> Result<(), Errno> {
    let range = libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: LOCKED_BYTE,
        l_len: 1,
        l_pid: 0,
    };
    // SAFETY: the descriptor is open, and the call only reads `range`, which outlives it.
    match unsafe { libc::fcntl(label.as_raw_fd(), libc::F_OFD_SETLK, &raw const range) } {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_label_alone_keeps_a_second_holder_out_until_it_is_released() {
        // Two directories that share a label are what two machines see of one network disk.
        let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let labels = folders.each_ref().map(|folder| folder.path().join("label"));
        std::fs::write(&labels[0], "label").unwrap();
        std::fs::hard_link(&labels[0], &labels[1]).unwrap();
        let [here, there] = folders
            .each_ref()
            .map(|folder| fs::open(folder.path(), OFlags::DIRECTORY, Mode::empty()).unwrap());
        let (first, second) = (Lock::default(), Lock::default());

        assert!(first.try_take(&here, "label").unwrap());
        assert!(first.try_take(&here, "label").unwrap(), "the holder may ask again");
        assert_eq!(std::fs::read(&labels[0]).unwrap(), b"label");
        assert!(!second.try_take(&there, "label").unwrap());
        first.release(&here).unwrap();
        assert!(second.try_take(&there, "label").unwrap());
        assert!(!first.try_take(&here, "label").unwrap());
    }
}
