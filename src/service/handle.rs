//! An open pool with its background work. Its commands, status and threads are in the files beside
//! this.

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Condvar;

use super::events::Events;
use super::shape::Shape;
use crate::backend::{Local, Machine, Space, printable};
use crate::code::Geometry;
use crate::crypto::NewKey;
use crate::crypto::SecretPrint;
use crate::disk::{geometry_in_labels, holds_pool, measure_paths, paths_in_label};
use crate::error::{Error, Result};
use crate::lock::{FairMutex, Mutex, rank};
use crate::maintenance::{Progress, Scheduler, Scope, SharedStatus, Step, Throttle};
use crate::volume::{Settings, Ticker, Volume};

/// The latest failures of background work, which `status` reports.
#[derive(Clone, Default)]
pub(super) struct Failures {
    /// Why the last step of background work failed.
    pub(super) step: Option<String>,
    /// The transaction that could not be made durable, and why.
    pub(super) commit: Option<(u64, String)>,
    /// Why the schedule of snapshots last failed, until it succeeds.
    pub(super) schedule: Option<String>,
}

pub(crate) struct Service {
    pub(super) volume: Arc<Volume>,
    pub(super) shared: Arc<SharedStatus>,
    /// Fair, so that a command gets its turn between two background steps.
    pub(super) scheduler: FairMutex<Scheduler, rank::Scheduler>,
    pub(super) throttle: Arc<Throttle>,
    /// Where the daemon has mounted the pool, for the commands that advice gives.
    pub(super) mountpoint: OnceLock<String>,
    /// The file that the daemon read its key from, and those of keys that were set since.
    pub(super) key_files: Mutex<Vec<PathBuf>>,
    /// The prints of the secrets that may open it.
    pub(super) key_prints: Mutex<Vec<SecretPrint>>,
    pub(super) failures: Mutex<Failures>,
    pub(super) events: Mutex<Events, rank::Events>,
    ticker: Mutex<Ticker, rank::Ticker>,
    /// The uptime of the last tick.
    heartbeat: Mutex<Duration>,
    /// Whether the background threads are running. If not, a command does the work it waits for.
    pub(super) started: AtomicBool,
    pub(super) threads: Mutex<Vec<JoinHandle<()>>, rank::Threads>,
    /// Wakes the threads from `nap`.
    alarm: (Mutex<()>, Condvar),
}

impl Service {
    pub(crate) fn init(dirs: &[PathBuf], shape: Shape, key: Option<&NewKey>) -> Result<Geometry> {
        let geometry = shape.for_new_pool(dirs.len(), dirs)?;
        Volume::create_with(Arc::new(Local), dirs, geometry, key).map(|()| geometry)
    }

    pub(crate) fn holds_pool(dirs: &[PathBuf]) -> Result<bool> {
        holds_pool(Arc::new(Local), dirs, Settings::default().disk_timeout)
    }

    /// The geometry of new stripes, if these directories hold a pool.
    pub(crate) fn geometry_at(dirs: &[PathBuf]) -> Option<Geometry> {
        geometry_in_labels(Arc::new(Local), dirs, Settings::default().disk_timeout)
    }

    /// The space that each directory has, or would have, as a disk.
    pub(crate) fn measure(dirs: &[PathBuf]) -> Result<Vec<Space>> {
        measure_paths(Arc::new(Local), dirs, Settings::default().disk_timeout)
    }

    /// All the directories of the pool that `dir` is a disk of, if its label can tell.
    pub(crate) fn disks_beside(dir: &Path) -> Result<Option<Vec<PathBuf>>> {
        paths_in_label(Arc::new(Local), dir, Settings::default().disk_timeout)
    }

    pub(crate) fn open(dirs: &[PathBuf], settings: Settings) -> Result<Arc<Self>> {
        Self::open_on(Arc::new(Local), dirs, settings)
            .inspect(|service| service.shared.history.keep())
    }

    pub(crate) fn open_on(
        machine: Arc<dyn Machine>,
        dirs: &[PathBuf],
        settings: Settings,
    ) -> Result<Arc<Self>> {
        let volume = Arc::new(Volume::open(machine, dirs, settings)?);
        if let Err(error) = volume.recall_errors() {
            log::warn!("cannot read the disks' error counts: {error}");
        }
        let (shared, throttle) = (Arc::new(SharedStatus::new(Arc::clone(&volume))), Arc::default());
        Ok(Arc::new(Self {
            scheduler: FairMutex::new(Scheduler::new(Arc::clone(&shared), Arc::clone(&throttle))),
            heartbeat: Mutex::new(shared.uptime()),
            volume,
            shared,
            throttle,
            mountpoint: OnceLock::new(),
            key_files: Mutex::default(),
            key_prints: Mutex::default(),
            failures: Mutex::default(),
            events: Mutex::default(),
            ticker: Mutex::default(),
            started: AtomicBool::new(false),
            threads: Mutex::default(),
            alarm: Default::default(),
        }))
    }

    pub(crate) fn note_mounted(&self, point: &Path) {
        let point = self.mountpoint.get_or_init(|| printable(point));
        self.shared.note("mounted", format!("mounted at {point}"));
    }

    pub(crate) fn volume(&self) -> Arc<Volume> {
        Arc::clone(&self.volume)
    }

    pub(crate) fn read_only(&self) -> bool {
        !self.volume.disks().is_writable()
    }

    pub(crate) fn progress(&self) -> Option<Progress> {
        self.shared.meter.progress()
    }

    /// How long the commit loop has made no progress.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.shared.uptime().saturating_sub(*self.heartbeat.lock())
    }

    /// One round of the commit loop.
    pub(crate) fn tick(&self) -> Result<()> {
        self.shared.history.store_if_awake(&self.volume, self.shared.uptime());
        let ticked = self.volume.tick(&mut self.ticker.lock());
        *self.heartbeat.lock() = self.shared.uptime();
        // A failure stands until the changes that it held up are durable.
        let failure =
            ticked.as_ref().err().map(|error| (self.volume.sequence(), error.to_string()));
        let failure = failure.or(self.failures.lock().commit.clone());
        let failure = failure.filter(|(sequence, _)| !self.volume.is_durable(*sequence));
        self.failures.lock().commit = failure;
        ticked
    }

    /// One round of the monitor, which looks for disks that have gone or come.
    pub(crate) fn watch(&self, grace: Duration) -> Result<()> {
        let disks = self.volume.disks();
        let changes = disks.changes();
        let watched = self.volume.watch(grace);
        self.events.lock().note_disks(&self.shared, disks);
        if disks.changes() != changes {
            self.wake();
        }
        watched
    }

    /// One step of background work, at the pace that users and the rate limit allow. Returns
    /// whether there was any.
    pub(crate) fn step(&self, scope: Scope) -> Result<bool> {
        let shared = &self.shared;
        while self.volume.disks().machine.threaded()
            && let Some(wait) = self.throttle.wait_left(shared.uptime())
            && self.nap(wait)
        {}
        let mut scheduler = self.scheduler.lock();
        if shared.is_stopping() {
            return Err(Error::Closed);
        }
        let stepped = scheduler.step(scope);
        self.failures.lock().step = stepped.as_ref().err().map(Error::to_string);
        let repairing = shared.findings.lock().repairing;
        let mut events = self.events.lock();
        let counting = shared.is_counting();
        events.note_damage(shared, counting);
        if !repairing && !counting {
            let caught_up = scheduler.take_index_caught_up();
            events.note_repair_end(shared, self.volume.store().traffic(), caught_up);
        }
        stepped.map(|step| step != Step::Idle)
    }

    /// Works until there is nothing left to do.
    pub(super) fn finish(&self, scope: Scope) -> Result<()> {
        while self.step(scope)? {
            if !self.started.load(SeqCst) {
                self.tick()?;
            }
        }
        Ok(())
    }

    /// Sleeps for at most this long. False if the pool is being closed.
    pub(super) fn nap(&self, time: Duration) -> bool {
        let mut guard = self.alarm.0.lock();
        if !time.is_zero() && !self.shared.is_stopping() {
            self.alarm.1.wait_for(guard.raw(), time);
        }
        !self.shared.is_stopping()
    }

    pub(super) fn wake(&self) {
        let _guard = self.alarm.0.lock();
        self.alarm.1.notify_all();
    }
}
