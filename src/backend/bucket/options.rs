//! What a bucket needs to know of its URL and of this machine.

use std::sync::Arc;
use std::time::Duration;

use super::host::Host;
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
