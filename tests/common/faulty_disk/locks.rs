//! A mock of a file server's locks.

use std::ops::Range;
use std::sync::Arc;

use fuser::{Errno, FileHandle, INodeNo};
use parking_lot::Mutex;

/// The locks of a file server, which all its clients share. As on NFS and CIFS, `flock` of a file
/// locks all its bytes, and the lock of a directory never leaves the client.
pub(crate) struct ServerLocks {
    /// As on CIFS: locked bytes can be read and written only through the descriptor that locked them.
    mandatory: bool,
    held: Mutex<Vec<(INodeNo, FileHandle, Range<u64>)>>,
}

impl ServerLocks {
    pub(crate) fn like_nfs() -> Arc<Self> {
        Arc::new(Self { mandatory: false, held: Mutex::default() })
    }

    pub(crate) fn like_cifs() -> Arc<Self> {
        Arc::new(Self { mandatory: true, held: Mutex::default() })
    }

    /// Every lock counts as exclusive.
    pub(super) fn lock(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        bytes: Range<u64>,
    ) -> Result<(), Errno> {
        let mut held = self.held.lock();
        if held.iter().any(|lock| conflicts(lock, inode, handle, &bytes)) {
            return Err(if self.mandatory { Errno::EACCES } else { Errno::EAGAIN });
        }
        held.push((inode, handle, bytes));
        Ok(())
    }

    pub(super) fn unlock(&self, handle: FileHandle) {
        self.held.lock().retain(|(_, owner, _)| *owner != handle);
    }

    pub(super) fn forbid(&self, inode: INodeNo, handle: FileHandle, bytes: &Range<u64>) -> bool {
        self.mandatory && self.held.lock().iter().any(|lock| conflicts(lock, inode, handle, bytes))
    }
}

fn conflicts(
    (file, owner, locked): &(INodeNo, FileHandle, Range<u64>),
    inode: INodeNo,
    handle: FileHandle,
    bytes: &Range<u64>,
) -> bool {
    *file == inode && *owner != handle && locked.start < bytes.end && bytes.start < locked.end
}
