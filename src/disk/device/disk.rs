//! A disk that is present: one open directory, from the moment it is found until it is lost.
//!
//! A present disk is always read from. It is written to only while it is *in service*, which it
//! enters by receiving the current label, journal and root, and leaves at its first failed write.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::ballast::Ballast;
use super::doubts::{Doubts, Sign};
use super::errors::Errors;
use super::link::Link;
use super::shortages::Shortages;
use super::state::{Cause, ServiceState};
use crate::backend::{
    Directory, Executor, Handle, IoCounts, Pending, Ranges, Shards, Site, Space, is_full,
    is_unreachable, printable,
};
use crate::disk::format::{CheckpointId, DiskId, DiskKind};
use crate::lock::Mutex;

/// The state that all the disks of a pool share, and update as things happen to them.
pub(in crate::disk) struct Reports {
    /// Counts the changes in which disks are present and in service.
    pub(in crate::disk) changes: AtomicU64,
    pub(in crate::disk) shortages: Shortages,
    pub(in crate::disk) doubts: Doubts,
    /// The last root that this mount has made durable on each member.
    pub(in crate::disk) roots: Mutex<BTreeMap<DiskId, CheckpointId>>,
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
    /// Present exactly for a bucket.
    pub(in crate::disk) link: Option<Link>,
}

pub(crate) struct Disk {
    pub(crate) id: DiskId,
    pub(crate) kind: DiskKind,
    pub(in crate::disk) at: Location,
    pub(in crate::disk) space: Mutex<Space>,
    pub(in crate::disk) ballast: Ballast,
    state: Mutex<ServiceState>,
    /// It was found blank, and has not been surveyed since. Until then, shards that it lacks are
    /// not counted as its errors.
    is_blank: AtomicBool,
    /// The last census found none of its shards missing.
    is_caught_up: AtomicBool,
    /// Shared with the disk set, so that the counts survive when the disk is attached again as a
    /// new `Disk`.
    errors: Arc<Mutex<Errors>>,
    reports: Arc<Reports>,
}

impl Disk {
    /// A disk that is idle, and whose space is not measured yet.
    pub(in crate::disk) fn new(
        id: DiskId,
        kind: DiskKind,
        at: Location,
        is_blank: bool,
        errors: Arc<Mutex<Errors>>,
        reports: Arc<Reports>,
    ) -> Self {
        let (space, ballast) = Default::default();
        let (state, is_blank) = (Mutex::new(ServiceState::Idle), AtomicBool::new(is_blank));
        Self {
            id,
            kind,
            at,
            space,
            ballast,
            state,
            is_blank,
            is_caught_up: false.into(),
            errors,
            reports,
        }
    }

    pub(crate) fn name(&self) -> String {
        printable(&self.at.path)
    }

    /// Notes that a root is durable on it, so that a directory with an older one is a copy.
    pub(crate) fn note_root(&self, id: CheckpointId) {
        self.reports.roots.lock().insert(self.id, id);
    }

    /// Whether a request to it is overdue.
    pub(crate) fn is_hung(&self) -> bool {
        self.at.executor.is_stuck()
    }

    /// Whether the two are one open directory, attached twice.
    pub(crate) fn has_directory_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.at.directory, &other.at.directory)
    }

    pub(crate) fn io_counts(&self) -> IoCounts {
        self.at.directory.io_counts()
    }

    /// Whether it is in an object store, where each request is slow and may be paid for.
    pub(crate) fn is_bucket(&self) -> bool {
        self.at.link.is_some()
    }

    /// Why it cannot delete its old metadata, if it is a bucket that cannot.
    pub(crate) fn delete_failure(&self) -> Option<String> {
        self.at.directory.delete_failure()
    }

    /// How fast it answers, if it is a bucket.
    pub(crate) fn link(&self) -> Option<&Link> {
        self.at.link.as_ref()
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

    /// Notes that its shards have been listed. From now on, one that is gone counts as its error.
    pub(crate) fn note_surveyed(&self) {
        self.is_blank.store(false, SeqCst);
    }

    pub(in crate::disk) fn is_caught_up(&self) -> bool {
        self.is_caught_up.load(SeqCst)
    }

    pub(crate) fn set_caught_up(&self, is_caught_up: bool) {
        self.is_caught_up.store(is_caught_up, SeqCst);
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

    /// Starts a job that only reads. A failure is counted as a read error, except for a file that
    /// is not found, which the caller must judge.
    pub(crate) fn read<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.at.executor.start(move || disk.counting_failure(job(&*disk.at.directory)))
    }

    /// Like `read`, for jobs that nobody waits for yet. They run in order, and on a drive one at a time.
    pub(crate) fn read_in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl FnOnce(&dyn Directory, &dyn Shards) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        let run = move || disk.counting_failure(job(&*disk.at.directory, &*disk.at.shards));
        self.at.executor.start_in_turn(run)
    }

    fn counting_failure<T>(&self, read: io::Result<T>) -> io::Result<T> {
        read.inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                self.count_read_error(error);
            }
        })
    }

    /// Counts and logs a read error, unless it is a shortage on this machine. A job that carries on
    /// after a failed read must call this itself.
    pub(crate) fn count_read_error(&self, error: &io::Error) {
        // A bucket shows that a shard is gone only when it is read, and the caller judges that.
        if self.reports.shortages.note(error)
            || (self.is_bucket() && error.kind() == io::ErrorKind::NotFound)
        {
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

    /// Like `write`, for writes that the pool cannot do without. If the disk is full, its ballast
    /// is shrunk and the job is run again.
    pub(crate) fn write_vital<T: Send + 'static>(
        self: &Arc<Self>,
        job: impl Fn(&dyn Directory) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let disk = Arc::clone(self);
        self.write(move |directory| disk.ballast.spend_on(directory, job))
    }

    /// Waits for a write. A failure takes the disk out of service, since after a failed sync
    /// nothing is known of what it holds. The exception is a lack of room, descriptors or memory:
    /// the disk then stays in service, and the caller must repeat the whole write or not count on
    /// it.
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
        let cause = if is_full(error) { Cause::Full } else { self.cause_of(error) };
        self.count(|errors| &mut errors.write, u64::from(cause != Cause::Full));
        self.set_aside_for(cause, error.to_string());
    }

    /// Like `fail`, for a write that a disk in service must not miss. Even a shortage then takes it
    /// out of service, but only until the monitor's next round.
    pub(crate) fn drop_out(&self, error: &io::Error) {
        self.fail(error);
        self.set_aside_for(Cause::Shortage, error.to_string());
    }

    /// Whether part of it is a mount of another drive.
    pub(crate) fn is_split(&self) -> bool {
        self.at.site.is_split
    }

    /// Puts the disk in doubt: it does not count toward the tolerance until all of it is checked.
    pub(crate) fn doubt(&self, sign: Sign) {
        if self.reports.doubts.raise(self.id, sign.clone()) {
            log::warn!("{} does not count until all of it is checked: {sign}", self.name());
        }
    }

    /// Like `blame`, and also puts the disk in doubt. For damage that was found by chance rather
    /// than by a scrub, so that there may be more.
    pub(crate) fn blame_and_doubt(&self, count: u64, what: &'static str) {
        self.blame(count, what);
        if count > 0 {
            self.doubt(Sign::Damaged(what));
        }
    }

    /// Takes the disk out of service as faulty. It is still read.
    pub(crate) fn set_aside(&self, reason: String) {
        self.set_aside_for(Cause::Fault, reason);
    }

    /// Like `set_aside`, over a read that failed.
    pub(crate) fn set_aside_after(&self, error: &io::Error, reason: String) {
        self.set_aside_for(self.cause_of(error), reason);
    }

    fn cause_of(&self, error: &io::Error) -> Cause {
        if self.is_bucket() && is_unreachable(error) { Cause::Unreachable } else { Cause::Fault }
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

    /// Adds to the disk's checksum errors, for stored bytes that were wrong or gone. `what` names
    /// them in the log.
    pub(crate) fn blame(&self, count: u64, what: &str) {
        let total = self.count(|errors| &mut errors.checksum, count);
        // Each doubling is logged, so that a rotten disk cannot flood the log.
        if total.checked_ilog2() > (total - count).checked_ilog2() {
            log::warn!("{}: {what} is damaged ({total} checksum errors so far)", self.name());
        }
    }

    /// Like `blame`, for shards that are gone, unless the disk never had them.
    pub(crate) fn blame_for_gone_shards(&self, count: u64) {
        if !self.reports.doubts.get(self.id).is_some_and(|doubt| doubt.is_behind) {
            self.blame(count, "a shard that is gone");
        }
    }

    fn count(&self, which: impl FnOnce(&mut Errors) -> &mut u64, more: u64) -> u64 {
        let mut errors = self.errors.lock();
        let count = which(&mut errors);
        *count = count.saturating_add(more);
        *count
    }

    /// Wraps a file that outlives the job that opened it, so that it is closed on the disk's
    /// threads.
    pub(crate) fn hold<F: Ranges + ?Sized>(&self, file: Arc<F>) -> Handle<F> {
        Handle::new(file, Arc::clone(&self.at.executor))
    }

    /// Starts to bring the figure of free space up to date.
    pub(in crate::disk) fn measure(self: &Arc<Self>) -> Pending<()> {
        let disk = Arc::clone(self);
        self.read(move |directory| directory.space().map(|space| *disk.space.lock() = space))
    }
}
