//! What a bucket needs to know of its URL and of this machine.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::memory::Memory;

pub(crate) const LEASE_DEFAULT: Duration = Duration::from_secs(180);

/// On a real machine, `Options::local(name, size, lease)` makes these.
#[derive(Clone)]
pub(crate) struct Options {
    /// How many bytes the pool may put into it.
    pub(crate) size: Option<u64>,
    /// How long after its last renewal a lease keeps other machines out.
    pub(crate) lease: Duration,
    pub(crate) host: Arc<dyn Host>,
    /// The same each time that this process opens this store.
    pub(crate) memory: Arc<Memory>,
}

impl Options {
    /// The time from one renewal of the lease to the next.
    pub(super) fn renewal(&self) -> Duration {
        self.lease / 3
    }
}

/// This machine, as one store sees it.
pub(crate) trait Host: Send + Sync {
    /// What other machines are told of who holds the lease.
    fn name(&self) -> String;
    /// Takes this machine's lock on the store, or returns `None` if another process has it.
    fn try_lock(&self) -> io::Result<Option<Box<dyn LocalLock>>>;
    fn now(&self) -> SystemTime;
    /// A clock that never goes back.
    fn uptime(&self) -> Duration;
    fn random(&self) -> u64;
    /// Whether several requests may be made at once.
    fn threaded(&self) -> bool;
}

/// A machine's lock on a store, which lasts until it is dropped or its process ends.
pub(crate) trait LocalLock: Send {
    /// The number that goes into a lease. The next process to take this lock gets the same one,
    /// and so knows a lease whose holder is dead.
    fn holder(&self) -> u64;
    /// Has the next process get another number, since no lease is left with this one. So copies of
    /// the machine that are made from now on are told apart.
    fn retire(&self) -> io::Result<()>;
}
