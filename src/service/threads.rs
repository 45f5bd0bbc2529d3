//! Starts the threads of a mounted pool, and stops them to close it. Each thread only calls one
//! method in a loop, so that tests can do the same work without threads.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::events::Listener;
use super::handle::Service;
use crate::error::{Error, Result};
use crate::maintenance::{Order, Scope, Step};
use crate::volume::Commit;

const TICK_EVERY: Duration = Duration::from_millis(250);
const WATCH_EVERY: Duration = Duration::from_millis(500);
const IDLE_POLL: Duration = Duration::from_millis(500);
const STOP_POLL: Duration = Duration::from_millis(10);
const SEAL_PATIENCE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How long closing goes on healing and freeing space.
const CHORES_MAX: Duration = Duration::from_secs(2);
/// How many threads seal stripes: two encode while the disks write and sync for two others.
const SEALERS: usize = 4;

impl Service {
    pub(crate) fn start(self: &Arc<Self>, listener: Listener) -> Result<()> {
        let mut events = self.events.lock();
        events.listener = Some(listener);
        events.note_disks(&self.shared, self.volume.disks());
        drop(events);
        self.started.store(true, SeqCst);
        self.spawn("commit", |service| service.tick().map(|()| TICK_EVERY))?;
        self.spawn("watch", |service| {
            service.watch(service.shared.timing().grace).map(|()| WATCH_EVERY)
        })?;
        self.spawn("maintain", |service| {
            service.step(Scope::All).map(|worked| if worked { Duration::ZERO } else { IDLE_POLL })
        })?;
        for _ in 0..if self.read_only() { 0 } else { SEALERS } {
            self.spawn("seal", |service| {
                service.volume.seal_next(SEAL_PATIENCE).map(|()| Duration::ZERO)
            })?;
        }
        Ok(())
    }

    /// Runs `round` until the pool is closed, resting after each for as long as it says.
    pub(super) fn spawn(
        self: &Arc<Self>,
        name: &'static str,
        mut round: impl FnMut(&Self) -> Result<Duration> + Send + 'static,
    ) -> Result<()> {
        let service = Arc::clone(self);
        let run = move || {
            let mut last_failure = None;
            loop {
                let outcome = round(&service);
                let failure = outcome
                    .as_ref()
                    .err()
                    .filter(|error| !matches!(error, Error::Closed))
                    .map(Error::to_string);
                if let Some(failure) = failure.as_ref().filter(|_| failure != last_failure) {
                    log::warn!("cannot {name} at present: {failure}");
                }
                last_failure = failure;
                if !service.nap(outcome.unwrap_or(PAUSE_AFTER_FAILURE)) {
                    return;
                }
            }
        };
        let thread = std::thread::Builder::new().name(format!("detfs-{name}")).spawn(run);
        self.threads
            .lock()
            .push(thread.map_err(|error| Error::io("cannot start a thread", error))?);
        Ok(())
    }

    /// Waits until `ready` gives a value, and commits meanwhile. On a dying disk, background work
    /// can take longer to stop than the daemon is given to exit, and users' changes must be durable
    /// by then.
    fn committing_until<T>(&self, ready: impl Fn() -> Option<T>) -> T {
        loop {
            if let Some(ready) = ready() {
                return ready;
            }
            if let Err(error) = self.volume.commit(Commit::Sync) {
                log::debug!("cannot commit while closing: {error}");
            }
            std::thread::sleep(STOP_POLL);
        }
    }

    /// Stops all work, makes everything durable, and lets go of the disks.
    pub(crate) fn close(&self) -> Result<()> {
        self.stop_threads();
        let mut scheduler = self.committing_until(|| self.scheduler.try_lock());
        if self.volume.require_writable().is_ok() {
            let deadline = self.shared.uptime() + CHORES_MAX;
            let mut chores = || {
                while scheduler.step(Scope::Closing)? != Step::Idle
                    && self.shared.uptime() < deadline
                {}
                Ok(())
            };
            if let Err(error) = chores().and(scheduler.order(Order::Close)) {
                log::warn!("leaving some upkeep for the next mount: {error}");
            }
            if let Some(point) = self.mountpoint.get() {
                self.shared.note("unmounted", format!("unmounted {point}"));
            }
            self.shared.history.store(&self.volume);
        }
        self.volume.close()
    }

    fn stop_threads(&self) {
        self.shared.stop();
        self.wake();
        for thread in self.threads.lock().drain(..) {
            self.committing_until(|| thread.is_finished().then_some(()));
            if thread.join().is_err() {
                log::error!("a background thread panicked");
            }
        }
    }
}
