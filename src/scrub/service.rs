//! An open pool with its upkeep: what the daemon and the offline commands work with.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, FairMutex, FairMutexGuard, Mutex};

use super::advice::Advice;
use super::board::Board;
use super::check::{Scrub, verify_small_files};
use super::events::Herald;
use super::report::{PoolState, Progress, RepairReport, RepairTraffic, ScrubReport, Status};
use super::scrubber::{Scope, Scrubber, heal_suspect, upkeep};
use super::shape::Shape;
use crate::code::Geometry;
use crate::disk::{self, Machine, Os};
use crate::error::{Error, Result};
use crate::volume::{Commit, Settings, Ticker, Volume};

/// How long `status` waits for a census that is under way, and `close` for small chores.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(5);

pub(crate) struct Service {
    pub(super) board: Board,
    /// Fair, so that a command gets its turn between two background steps.
    scrubber: FairMutex<Scrubber>,
    /// The uptime before which the next step must not begin.
    resume_at: Mutex<Duration>,
    pub(super) herald: Mutex<Herald>,
    ticker: Mutex<Ticker>,
    /// The uptime of the last tick.
    heartbeat: Mutex<Duration>,
    pub(super) started: AtomicBool,
    pub(super) threads: Mutex<Vec<JoinHandle<()>>>,
    pub(super) alarm: (Mutex<()>, Condvar),
}

impl Service {
    pub(crate) fn init(dirs: &[PathBuf], shape: Shape) -> Result<Geometry> {
        let geometry = shape.for_disks(dirs.len())?;
        Volume::create(Arc::new(Os), dirs, geometry).map(|()| geometry)
    }

    pub(crate) fn holds_pool(dirs: &[PathBuf]) -> Result<bool> {
        disk::holds_pool(Arc::new(Os), dirs, Settings::default().disk_timeout)
    }

    pub(crate) fn open(dirs: &[PathBuf], settings: Settings) -> Result<Arc<Self>> {
        Self::open_on(Arc::new(Os), dirs, settings)
    }

    pub(crate) fn open_on(
        machine: Arc<dyn Machine>,
        dirs: &[PathBuf],
        settings: Settings,
    ) -> Result<Arc<Self>> {
        let board = Board::new(Arc::new(Volume::open(machine, dirs, settings)?));
        Ok(Arc::new(Self {
            heartbeat: Mutex::new(board.uptime()),
            board,
            scrubber: FairMutex::default(),
            resume_at: Mutex::default(),
            herald: Mutex::default(),
            ticker: Mutex::default(),
            started: AtomicBool::new(false),
            threads: Mutex::default(),
            alarm: Default::default(),
        }))
    }

    pub(crate) fn volume(&self) -> Arc<Volume> {
        Arc::clone(&self.board.volume)
    }

    pub(crate) fn read_only(&self) -> bool {
        !self.board.volume.disks.is_writable()
    }

    pub(crate) fn progress(&self) -> Option<Progress> {
        self.board.progress()
    }

    /// How long the commit loop has made no progress.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.board.uptime().saturating_sub(*self.heartbeat.lock())
    }

    pub(super) fn scrubber(&self) -> FairMutexGuard<'_, Scrubber> {
        self.scrubber.lock()
    }

    /// One round of the commit loop.
    pub(crate) fn tick(&self) -> Result<()> {
        let ticked = self.board.volume.tick(&mut self.ticker.lock());
        *self.heartbeat.lock() = self.board.uptime();
        // A failure stands until the changes that it held up are durable.
        let meta = &self.board.volume.meta;
        let failure =
            ticked.as_ref().err().map(|error| (meta.backlog().sequence, error.to_string()));
        let failure = failure.or(self.board.notes.lock().commit_failure.clone());
        let failure = failure.filter(|(sequence, _)| !meta.log().is_durable(*sequence));
        self.board.notes.lock().commit_failure = failure;
        ticked
    }

    /// One round of the watcher.
    pub(crate) fn watch(&self, grace: Duration) -> Result<()> {
        let changes = self.board.volume.disks.changes();
        let watched = self.board.volume.watch(grace);
        self.herald.lock().note_disks(&self.board);
        if self.board.volume.disks.changes() != changes {
            self.wake();
        }
        watched
    }

    /// One step of background work, at the pace that users and the rate limit allow. Returns
    /// whether there was any.
    pub(crate) fn step(&self, scope: Scope) -> Result<bool> {
        let (board, volume) = (&self.board, &self.board.volume);
        let wait_left = || self.resume_at.lock().checked_sub(board.uptime());
        while volume.disks.machine.threaded()
            && let Some(wait) = wait_left()
            && self.nap(wait)
        {}
        let mut scrubber = self.scrubber();
        if board.stopping.load(SeqCst) {
            return Err(Error::Closed);
        }
        let (start, activity) = (board.uptime(), volume.activity());
        let stepped = scrubber.step(board, scope);
        if let Ok(Some(bytes @ 1..)) = stepped {
            // While users are at work, the disks are theirs half of the time.
            let yielded =
                (board.uptime() - start) * if volume.activity() == activity { 1 } else { 2 };
            let limited = volume
                .settings
                .rate_limit
                .map(|rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
            let mut resume_at = self.resume_at.lock();
            *resume_at = start.max(*resume_at) + yielded.max(limited.unwrap_or_default());
        }
        let mut notes = board.notes.lock();
        notes.failure = stepped.as_ref().err().map(Error::to_string);
        let repairing = notes.repairing;
        drop(notes);
        let mut herald = self.herald.lock();
        herald.note_damage(board);
        if !repairing && !board.is_counting() {
            herald.note_repair_end(board, std::mem::take(&mut scrubber.caught_up));
        }
        stepped.map(|bytes| bytes.is_some())
    }

    /// Works until there is nothing left to do.
    fn finish(&self, scope: Scope) -> Result<()> {
        while self.step(scope)? {
            if !self.started.load(SeqCst) {
                self.tick()?;
            }
        }
        Ok(())
    }

    pub(crate) fn status(&self) -> Status {
        self.assess().0
    }

    /// The status, and its advice before that was put into words.
    pub(crate) fn assess(&self) -> (Status, Vec<Advice>) {
        let (board, volume) = (&self.board, &self.board.volume);
        if self.started.load(SeqCst) {
            volume.disks.watch(volume.settings.grace.max(POLL));
            self.wake();
            let deadline = board.uptime() + PATIENCE;
            while board.is_counting()
                && board.notes.lock().failure.is_none()
                && board.uptime() < deadline
            {
                std::thread::sleep(POLL);
            }
        } else if self.read_only()
            && let Err(error) = self.finish(Scope::Repair)
        {
            board.notes.lock().metadata_damaged |= matches!(error, Error::Unreadable(_));
        }
        board.status()
    }

    /// Like the volume's, but tells whoever gave a command how to get a pool that can be written.
    pub(super) fn require_writable(&self) -> Result<()> {
        let volume = &self.board.volume;
        volume.require_writable().map_err(|error| match error {
            Error::ReadOnly if volume.disks.is_minority() => Error::Minority(
                "the pool is read-only, since no majority of its disks is present: bring the others back, or if they were not written without these, unmount it and give --accept-minority".into(),
            ),
            Error::ReadOnly => {
                Error::Refused("the pool is open read-only: unmount it, and mount it for writing".into())
            }
            other => other,
        })
    }

    /// Looks for lost disks with no grace period, and has every disk surveyed.
    fn look_afresh(&self) -> Result<FairMutexGuard<'_, Scrubber>> {
        let volume = &self.board.volume;
        // The first look may only set a disk aside, and the second take it up again.
        self.watch(Duration::ZERO)?;
        self.watch(Duration::ZERO)?;
        self.require_writable()?;
        let scrubber = self.scrubber();
        volume.disks.present().iter().for_each(|disk| disk.wants_survey.store(true, SeqCst));
        Ok(scrubber)
    }

    /// Rebuilds all that is missing.
    pub(crate) fn repair(&self) -> Result<RepairReport> {
        let volume = &self.board.volume;
        let before = *volume.store.traffic.lock();
        let mut scrubber = self.look_afresh()?;
        verify_small_files(volume)?;
        scrubber.check_all_indexes(volume);
        drop(scrubber);
        self.finish(Scope::Repair)?;
        volume.commit(Commit::Periodic)?;
        let status = self.status();
        Ok(RepairReport {
            state: status.state,
            traffic: RepairTraffic::between(before, *volume.store.traffic.lock()),
            unrecoverable_files: status.damaged_files,
        })
    }

    /// Verifies every byte, and heals what it can.
    pub(crate) fn scrub(&self) -> Result<ScrubReport> {
        let volume = &self.board.volume;
        let before = *volume.store.traffic.lock();
        let mut scrubber = self.look_afresh()?;
        scrubber.scrub = Some(Scrub::begin(&self.board)?);
        drop(scrubber);
        self.finish(Scope::Scrub)?;
        volume.require_writable()?;
        volume.commit(Commit::Periodic)?;
        let (status, (_, tally)) = (self.status(), upkeep(volume)?.last_scrub.unwrap_or_default());
        Ok(ScrubReport {
            state: status.state,
            bytes_checked: tally.bytes_checked,
            blocks_healed: tally.blocks_healed,
            traffic: RepairTraffic::between(before, *volume.store.traffic.lock()),
            unrecoverable_files: status.damaged_files,
        })
    }

    /// Waits for what `add`, `remove`, `replace` and `convert` have set going.
    pub(crate) fn settle(&self) -> Result<PoolState> {
        self.finish(Scope::Reshape)?;
        self.board.volume.require_writable()?;
        self.board.volume.commit(Commit::Periodic)?;
        let (status, situation) = (self.status(), self.board.situation());
        let unconverted =
            self.board.notes.lock().census.as_ref().is_some_and(|census| census.unconverted > 0);
        if unconverted || situation.members.keys().any(|id| situation.is_leaving(*id)) {
            return Err(Error::Refused("the change is held up by a disk that is away, damaged files or lack of room, and goes on by itself once that is mended: see `detfs status`".into()));
        }
        Ok(status.state)
    }

    /// Stops all work, makes everything durable, and lets go of the disks.
    pub(crate) fn close(&self) -> Result<()> {
        self.stop_threads();
        let (board, mut scrubber) =
            (&self.board, self.committing_until(|| self.scrubber.try_lock()));
        if board.volume.require_writable().is_ok() {
            let deadline = board.uptime() + PATIENCE;
            let mut chores = || {
                while (heal_suspect(board)?.is_some() || scrubber.reclaim(board, Scope::Repair)?)
                    && board.uptime() < deadline
                {}
                scrubber.scrub.iter().try_for_each(|scrub| scrub.save(&board.volume))?;
                Scrubber::save_errors(board)
            };
            chores().unwrap_or_else(|error| {
                log::warn!("leaving some upkeep for the next mount: {error}")
            });
            board.volume.store.doubt_unhealed();
        }
        board.volume.close()
    }
}
