//! The FUSE adapter: each request becomes a call on the volume, and each error an errno.
//!
//! The kernel checks permissions and keeps locks. It caches names, attributes and file content for
//! as long as it likes, since nothing but the list of snapshots changes behind its back. It does not
//! hold back writes: they would stay in memory for half a minute, and a full pool could not be
//! reported to the writer.
mod caller;
mod convert;
mod handles;
mod listing;
mod negotiation;
mod open_files;
mod reading;
mod requests;
mod seek;
#[cfg(test)]
mod tests;
mod waiters;
mod watchdog;
mod write_backs;
mod writing;

pub(crate) use open_files::OpenFiles;
pub(crate) use waiters::REQUEST_THREADS;
pub(crate) use write_backs::WriteBacks;

use crate::volume::{Atime, Attributes, Volume};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, FopenFlags, INodeNo};

use crate::error::Result;

#[derive(Clone)]
pub(crate) struct Adapter {
    volume: Arc<Volume>,
    handles: Arc<handles::Handles>,
    waiters: Arc<waiters::Waiters>,
    watchdog: Arc<watchdog::Watchdog<reading::Read>>,
    pub(crate) write_backs: WriteBacks,
    notifier: Arc<OnceLock<fuser::Notifier>>,
    /// Whether a change to a directory is durable before it is answered. FUSE leaves that to us.
    sync_directories: Arc<AtomicBool>,
}

impl Adapter {
    pub(crate) fn new(volume: Arc<Volume>, sync_directories: Arc<AtomicBool>) -> Self {
        let (handles, waiters, watchdog, write_backs, notifier) = Default::default();
        Self { volume, handles, waiters, watchdog, write_backs, notifier, sync_directories }
    }

    /// Answers a request that may have to wait for a drive, without holding up those that need none.
    fn may_wait(&self, answer: impl FnOnce(&Self) + Send + 'static) {
        match self.waiters.seat() {
            Some(_seat) => answer(self),
            None => self.hand_over(waiters::SPARE_THREADS_MAX, answer),
        }
    }

    fn hand_over(&self, busy_max: usize, answer: impl FnOnce(&Self) + Send + 'static) {
        let adapter = self.clone();
        self.waiters.hand_over(busy_max, Box::new(move || answer(&adapter)));
    }

    /// Tells the kernel to drop the cached attributes of directories that changed, and returns
    /// `result`. The kernel would drop them by itself, but could then cache older ones from a reply
    /// that was already on its way.
    fn changed<T, const N: usize>(
        &self,
        directories: [INodeNo; N],
        result: Result<T>,
    ) -> Result<T> {
        for directory in directories.into_iter().filter(|_| result.is_ok()) {
            // A negative offset means the attributes alone, which never blocks.
            if let Some(Err(error)) =
                self.notifier.get().map(|notifier| notifier.inval_inode(directory, -1, 0))
            {
                log::debug!("cannot tell the kernel that a directory changed: {error}");
            }
        }
        result
    }

    fn sync_if_asked(&self) -> Result<()> {
        if self.sync_directories.load(Relaxed) { self.volume.sync() } else { Ok(()) }
    }

    /// Finishes a request that removes or moves a name.
    fn unnamed<const N: usize>(&self, directories: [INodeNo; N], result: Result<()>) -> Result<()> {
        self.changed(directories, result).and_then(|()| self.sync_if_asked())
    }

    /// Finishes a request that makes a name.
    fn named(&self, directory: INodeNo, result: Result<Attributes>) -> Result<Attributes> {
        let file = self.changed([directory], result)?;
        // After an error the kernel does not hold the file, and so will never forget it.
        self.sync_if_asked().inspect_err(|_| self.volume.forget(file.id, 1))?;
        Ok(file)
    }

    fn open_file(&self, inode: INodeNo, flags: i32) -> (FileHandle, FopenFlags) {
        let (handle, mut flags) = self.handles.open_file(inode, flags);
        if handles::can_write(handle) {
            self.volume.appender().writers.open(convert::id(inode));
        }
        // A read from the kernel's cache never reaches us, and so would leave the access time.
        if self.volume.access_times.lock().update == Atime::Always {
            flags.remove(FopenFlags::FOPEN_KEEP_CACHE);
        }
        (handle, flags)
    }

    fn close_file(&self, inode: INodeNo, handle: FileHandle) {
        self.handles.close_file(inode, handle);
        if handles::can_write(handle) {
            self.volume.appender().writers.close(convert::id(inode));
        }
    }

    /// A way to reach the files that are open for writing from outside the session.
    pub(crate) fn open_files(&self) -> OpenFiles {
        OpenFiles { handles: Arc::clone(&self.handles), volume: Arc::clone(&self.volume) }
    }

    /// Where to put the session's notifier once there is one.
    pub(crate) fn notifier_slot(&self) -> Arc<OnceLock<fuser::Notifier>> {
        Arc::clone(&self.notifier)
    }
}
