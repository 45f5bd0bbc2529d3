//! What a bucket asks of this machine.

use std::io;
use std::time::{Duration, SystemTime};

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
