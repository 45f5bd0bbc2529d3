//! A disk that is present: one open directory, from the moment it is found until it is lost.
//!
//! A present disk is always read from. It is written to only while it is *in service*, which it
//! enters by receiving the current label, journal and root, and leaves at its first failed write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::backend::{Directory, File, Open, Site, Space};
use super::doubts::{Doubts, Sign};
use super::ids::DiskId;
use super::names;
use super::paths::printable;
use super::runner::{Pending, Runner};
use super::shortage::Shortages;

const BALLAST_MAX_BYTES: u64 = 1 << 20;
const BALLAST_MIN_BYTES: u64 = 16 << 10;
/// Enough to cut the largest ballast to the smallest. The watcher may be laying it anew meanwhile.
const BALLAST_CUTS_MAX: usize = 16;

/// How often a disk has failed us.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub(crate) read: u64,
    pub(crate) write: u64,
    pub(crate) checksum: u64,
}

/// Whether an error means only that there is no room.
pub(crate) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

pub(crate) struct Disk {
    pub(crate) id: DiskId,
    /// The folder that holds its shards.
    pub(crate) shards: String,
    /// It was found blank, and has not been surveyed since: lacking everything is not its fault.
    pub(crate) is_blank: AtomicBool,
    /// Set when its shard files may differ from what the stripes' records say.
    pub(crate) wants_survey: AtomicBool,
    pub(super) last_folder: Mutex<String>,
    pub(super) path: PathBuf,
    pub(super) site: Site,
    pub(super) directory: Arc<dyn Directory>,
    pub(super) runner: Arc<Runner>,
    pub(super) errors: Arc<Mutex<Errors>>,
    pub(super) space: Mutex<Space>,
    pub(super) fault: Mutex<Option<String>>,
    pub(super) in_service: AtomicBool,
    /// Checked by the watcher, and waiting to enter service.
    pub(super) candidate: AtomicBool,
    pub(super) has_ballast: AtomicBool,
    /// Whether it was set aside for lack of room.
    pub(super) filled_up: AtomicBool,
    /// Whether it was set aside for this machine's shortage, and so may return at once.
    pub(super) is_blameless: AtomicBool,
    /// Counts the pool's changes in which disks are present and in service.
    pub(super) changes: Arc<AtomicU64>,
    pub(super) shortages: Arc<Shortages>,
    pub(super) doubts: Arc<Doubts>,
}

impl Disk {
    pub(crate) fn name(&self) -> String {
        printable(&self.path)
    }

    pub(crate) fn is_in_service(&self) -> bool {
        self.in_service.load(SeqCst)
    }

    /// Starts a job that only reads. A file that is gone is left for the caller to judge.
    pub(crate) fn read<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.runner.start(move || {
            job(&*disk.directory).inspect_err(|error| {
                if error.kind() != io::ErrorKind::NotFound {
                    disk.count_read_error(error);
                }
            })
        })
    }

    /// For a job that goes on after a failed read.
    pub(crate) fn count_read_error(&self, error: &io::Error) {
        if self.shortages.note(error) {
            return;
        }
        let count = self.count(|errors| &mut errors.read, 1);
        if count.is_power_of_two() {
            log::warn!("{}: read error {count}: {error}", self.name());
        }
    }

    /// Makes a folder of shards and its name durable, unless that was the last one made.
    pub(crate) fn ensure_folder(&self, folder: &str) -> io::Result<()> {
        if *self.last_folder.lock() != folder {
            self.directory.create_folder(folder)?;
            self.directory.sync_folder(&self.shards)?;
            folder.clone_into(&mut self.last_folder.lock());
        }
        Ok(())
    }

    /// Starts a job that writes. Its result must go through `settle`.
    pub(crate) fn write<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.runner.start(move || job(&*disk.directory))
    }

    /// Like `write`, for what the pool cannot do without: a full disk gives up its ballast.
    pub(crate) fn write_vital<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.write(move |directory| {
            for _ in 0..BALLAST_CUTS_MAX {
                match job(directory) {
                    Err(error) if is_full(&error) && disk.cut_ballast()? => {}
                    other => return other,
                }
            }
            directory.remove_file(names::BALLAST)?;
            job(directory)
        })
    }

    /// Gives up a quarter of the ballast and no more, since whoever filled the disk may take all
    /// that is left over. Returns whether there was any.
    fn cut_ballast(&self) -> io::Result<bool> {
        if !self.directory.exists(names::BALLAST)? {
            return Ok(false);
        }
        let cut = self.directory.open(names::BALLAST, Open::Write).and_then(|file| {
            let kept = file.size()? / 4 * 3;
            (kept >= BALLAST_MIN_BYTES).then(|| file.resize(kept)).transpose()
        });
        self.has_ballast.store(false, Relaxed);
        match cut {
            Ok(Some(())) => Ok(true),
            Err(error) if !is_full(&error) => Err(error),
            _ => self.directory.remove_file(names::BALLAST).map(|()| true),
        }
    }

    /// Waits for a write. Any failure takes the disk out of service, since after a failed sync
    /// nothing is known of what it holds; but not a lack of room, descriptors or memory. The caller
    /// must then write all of it again, or not count on it.
    pub(crate) fn settle<T>(&self, write: Pending<T>) -> io::Result<T> {
        write.wait().inspect_err(|error| {
            if !is_full(error) {
                self.fail(error);
            }
        })
    }

    /// Takes the disk out of service over a request that failed, unless that was for this machine's
    /// lack of descriptors or memory.
    pub(crate) fn fail(&self, error: &io::Error) {
        if self.shortages.note(error) {
            return;
        } else if is_full(error) {
            self.filled_up.store(true, Relaxed);
        } else {
            self.count(|errors| &mut errors.write, 1);
        }
        self.set_aside(error.to_string());
    }

    /// Like `fail`, for a step without which the disk no longer follows the others. Then even a
    /// shortage takes it out of service, but only until the watcher's next round.
    pub(crate) fn drop_out(&self, error: &io::Error) {
        self.fail(error);
        if self.is_wanted() {
            self.is_blameless.store(true, SeqCst);
            self.set_aside(error.to_string());
        }
    }

    /// Has all of the disk checked before it counts again.
    pub(crate) fn doubt(&self, sign: Sign) {
        if self.doubts.raise(self.id, sign.clone()) {
            log::warn!("{} does not count until all of it is checked: {sign}", self.name());
        }
    }

    /// Like `blame`, for damage that was met by chance, so that there may be more.
    pub(crate) fn blame_and_doubt(&self, count: u64, what: &'static str) {
        self.blame(count, what);
        if count > 0 {
            self.doubt(Sign::Damaged(what));
        }
    }

    pub(crate) fn set_aside(&self, reason: String) {
        let was_wanted = self.in_service.swap(false, SeqCst) | self.candidate.swap(false, SeqCst);
        if was_wanted {
            log::warn!("{} is set aside: {reason}", self.name());
            *self.fault.lock() = Some(reason);
            self.changes.fetch_add(1, SeqCst);
        }
    }

    /// Counts stored bytes that were wrong or gone.
    pub(crate) fn blame(&self, count: u64, what: &str) {
        let total = self.count(|errors| &mut errors.checksum, count);
        // Each doubling is logged, so that a rotten disk cannot flood the log.
        if total.checked_ilog2() > (total - count).checked_ilog2() {
            log::warn!("{}: {what} is damaged ({total} checksum errors so far)", self.name());
        }
    }

    fn count(&self, which: impl FnOnce(&mut Errors) -> &mut u64, more: u64) -> u64 {
        let mut errors = self.errors.lock();
        let count = which(&mut errors);
        *count = count.saturating_add(more);
        *count
    }

    /// Wraps a file that outlives the job that opened it.
    pub(crate) fn hold(&self, file: Arc<dyn File>) -> Handle {
        Handle { file: Some(file), runner: Arc::clone(&self.runner) }
    }

    /// Starts to bring the figure of free space up to date.
    pub(super) fn measure(self: &Arc<Self>) -> Pending<()> {
        let disk = Arc::clone(self);
        self.read(move |directory| directory.space().map(|space| *disk.space.lock() = space))
    }

    /// Lays the ballast if it is missing and there is room to spare.
    pub(super) fn lay_ballast(&self) -> io::Result<()> {
        let space = *self.space.lock();
        let size = BALLAST_MAX_BYTES.min(space.total / 128);
        if self.has_ballast.load(Relaxed) || size == 0 || space.free < 4 * size {
            return Ok(());
        }
        match self.directory.open(names::BALLAST, Open::Write).and_then(|file| file.allocate(size))
        {
            Err(error) if is_full(&error) => Ok(()),
            other => other.map(|()| self.has_ballast.store(true, Relaxed)),
        }
    }
}

/// An open file that is closed on the disk's own threads, since closing can hang too.
pub(crate) struct Handle {
    file: Option<Arc<dyn File>>,
    runner: Arc<Runner>,
}

impl Handle {
    /// For use inside a job.
    pub(crate) fn file(&self) -> Arc<dyn File> {
        Arc::clone(self.file.as_ref().expect("the file is there until the handle is dropped"))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.runner.discard(self.file.take());
    }
}
