//! Lets a change begin only when there is room for it, and the disks are keeping up.

use std::sync::atomic::Ordering::Relaxed;

use super::commit::Commit;
use super::handle::Volume;
use crate::error::{Error, Result};
use crate::meta::Transaction;

/// What an operation does to the space in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Growth {
    Grows,
    /// The operation must be allowed on a full pool, as deleting is.
    Neutral,
}

impl Volume {
    /// Lets a user's change begin. It will wake the drives, so the access times go along.
    pub(super) fn admit(&self, growth: Growth) -> Result<()> {
        self.await_room(growth).map(|()| self.save_access_times())
    }

    /// A caller that outruns the disks waits here.
    fn await_room(&self, growth: Growth) -> Result<()> {
        self.require_writable()?;
        if growth == Growth::Grows {
            self.require_index_room()?;
            if self.gauge.is_full() && !self.make_room(0)? {
                return Err(Error::NoSpace);
            }
        }
        let (held, limit) = (self.meta.backlog().overlay_bytes, self.gauge.overlay_limit());
        match (held > limit).then(|| self.commit(Commit::Relieve)) {
            // The checkpoint found no room. Deleting files is how users make some, so let such
            // changes through until they take twice the usual limit of memory.
            Some(Err(Error::NoSpace))
                if growth == Growth::Neutral && held < 2 * self.settings.limits.overlay_bytes =>
            {
                Ok(())
            }
            other => other.unwrap_or(Ok(())),
        }
    }

    /// A transaction for a user.
    pub(super) fn change<T>(
        &self,
        growth: Growth,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.counters.writes.fetch_add(1, Relaxed);
        self.admit(growth)?;
        self.update(change)
    }

    /// A transaction for background work.
    pub(crate) fn maintain<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.await_room(Growth::Neutral)?;
        self.update(change)
    }
}
