//! A disk that is present: one open directory, from the moment it is found until it is lost.
//!
//! A present disk is always read from. It is written to only while it is *in service*, which it
//! enters by receiving the current label, journal and root, and leaves at its first failed write.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::ballast::Ballast;
use super::doubts::{Doubts, Sign};
use super::errors::Errors;
use super::shortages::Shortages;
use super::state::{Cause, ServiceState};
use crate::backend::{
    Directory, Executor, Handle, Pending, Ranges, Shards, Site, Space, is_full, printable,
};
use crate::disk::format::DiskId;
use crate::lock::Mutex;

/// What all the disks of a pool report to.
pub(in crate::disk) struct Reports {
    /// Counts the changes in which disks are present and in service.
    pub(in crate::disk) changes: AtomicU64,
    pub(in crate::disk) shortages: Shortages,
    pub(in crate::disk) doubts: Doubts,
}

/// Where a disk is, and the way to reach it.
pub(in crate::disk) struct Location {
    pub(in crate::disk) path: PathBuf,
    pub(in crate::disk) site: Site,
    pub(in crate::disk) directory: Arc<dyn Directory>,
    pub(in crate::disk) shards: Arc<dyn Shards>,
    /// The name of the folder that holds its shards.
    pub(in crate::disk) shards_folder: String,
    pub(in crate::disk) executor: Arc<Executor>,
}

pub(crate) struct Disk {
    pub(crate) id: DiskId,
    pub(in crate::disk) at: Location,
    pub(in crate::disk) space: Mutex<Space>,
    pub(in crate::disk) ballast: Ballast,
    state: Mutex<ServiceState>,
    /// It was found blank, and has not been surveyed since: lacking everything is not its fault.
    is_blank: AtomicBool,
    /// They outlive this value, which is made anew each time the disk is taken up again.
    errors: Arc<Mutex<Errors>>,
    reports: Arc<Reports>,
}

impl Disk {
    /// A disk that is idle, and whose space is not measured yet.
    pub(in crate::disk) fn new(
        id: DiskId,
        at: Location,
        is_blank: bool,
        errors: Arc<Mutex<Errors>>,
        reports: Arc<Reports>,
    ) -> Self {
        let (space, ballast) = Default::default();
        let (state, is_blank) = (Mutex::new(ServiceState::Idle), AtomicBool::new(is_blank));
        Self { id, at, space, ballast, state, is_blank, errors, reports }
    }

    pub(crate) fn name(&self) -> String {
        printable(&self.at.path)
    }

    pub(in crate::disk) fn state(&self) -> ServiceState {
        self.state.lock().clone()
    }

    pub(in crate::disk) fn set_state(&self, state: ServiceState) {
        *self.state.lock() = state;
    }

    pub(crate) fn is_in_service(&self) -> bool {
        *self.state.lock() == ServiceState::InService
    }

    pub(crate) fn is_candidate(&self) -> bool {
        *self.state.lock() == ServiceState::Candidate
    }

    /// Whether the disk is in service or about to enter it.
    pub(crate) fn is_wanted(&self) -> bool {
        matches!(*self.state.lock(), ServiceState::InService | ServiceState::Candidate)
    }

    pub(in crate::disk) fn is_set_aside_for(&self, wanted: Cause) -> bool {
        matches!(*self.state.lock(), ServiceState::SetAside { cause, .. } if cause == wanted)
    }

    /// Puts a candidate into service. Does nothing to a disk that has failed since it was one.
    pub(in crate::disk) fn enter_service(&self) {
        let mut state = self.state.lock();
        if *state == ServiceState::Candidate {
            *state = ServiceState::InService;
            self.reports.changes.fetch_add(1, SeqCst);
        }
    }

    /// Whether it was found blank, and its shards have not been marked as missing yet.
    pub(crate) fn is_blank(&self) -> bool {
        self.is_blank.load(SeqCst)
    }

    /// From now on, a shard that is gone from it counts against it.
    pub(crate) fn note_surveyed(&self) {
        self.is_blank.store(false, SeqCst);
    }

    /// Like `read`, for a job on its shards.
    pub(crate) fn read_shards<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Shards) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shards = Arc::clone(&self.at.shards);
        self.read(move |_| job(&*shards))
    }

    /// Like `write`, for a job on its shards.
    pub(crate) fn write_shards<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Shards) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let shards = Arc::clone(&self.at.shards);
        self.write(move |_| job(&*shards))
    }

    /// Starts a job that only reads. A file that is gone is left for the caller to judge.
    pub(crate) fn read<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.at.executor.start(move || {
            job(&*disk.at.directory).inspect_err(|error| {
                if error.kind() != io::ErrorKind::NotFound {
                    disk.count_read_error(error);
                }
            })
        })
    }

    /// For a job that goes on after a failed read.
    pub(crate) fn count_read_error(&self, error: &io::Error) {
        if self.reports.shortages.note(error) {
            return;
        }
        let count = self.count(|errors| &mut errors.read, 1);
        if count.is_power_of_two() {
            log::warn!("{}: read error {count}: {error}", self.name());
        }
    }

    /// Starts a job that writes. Its result must go through `settle`.
    pub(crate) fn write<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.at.executor.start(move || job(&*disk.at.directory))
    }

    /// Like `write`, for what the pool cannot do without: a full disk gives up its ballast.
    pub(crate) fn write_vital<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.write(move |directory| disk.ballast.spend_on(directory, job))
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
        if self.reports.shortages.note(error) {
            return;
        }
        let cause = if is_full(error) { Cause::Full } else { Cause::Fault };
        self.count(|errors| &mut errors.write, u64::from(cause == Cause::Fault));
        self.set_aside_for(cause, error.to_string());
    }

    /// Like `fail`, for a step without which the disk no longer follows the others. Then even a
    /// shortage takes it out of service, but only until the monitor's next round.
    pub(crate) fn drop_out(&self, error: &io::Error) {
        self.fail(error);
        self.set_aside_for(Cause::Shortage, error.to_string());
    }

    /// Has all of the disk checked before it counts again.
    pub(crate) fn doubt(&self, sign: Sign) {
        if self.reports.doubts.raise(self.id, sign.clone()) {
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
        self.set_aside_for(Cause::Fault, reason);
    }

    fn set_aside_for(&self, cause: Cause, reason: String) {
        let mut state = self.state.lock();
        if matches!(*state, ServiceState::InService | ServiceState::Candidate) {
            *state = ServiceState::SetAside { cause, reason: reason.clone() };
            self.reports.changes.fetch_add(1, SeqCst);
            drop(state);
            log::warn!("{} is set aside: {reason}", self.name());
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
    pub(crate) fn hold<F: Ranges + ?Sized>(&self, file: Arc<F>) -> Handle<F> {
        Handle::new(file, Arc::clone(&self.at.executor))
    }

    /// Starts to bring the figure of free space up to date.
    pub(in crate::disk) fn measure(self: &Arc<Self>) -> Pending<()> {
        let disk = Arc::clone(self);
        self.read(move |directory| directory.space().map(|space| *disk.space.lock() = space))
    }
}
