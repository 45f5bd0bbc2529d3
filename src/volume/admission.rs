//! Lets a change begin only when there is room for it, and the disks are keeping up.

use std::sync::atomic::Ordering::Relaxed;

use super::commit::Commit;
use super::fs::Attributes;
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
        self.meta.require_no_loss()?;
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
        self.update_for_user(change)
    }

    /// Like `change`, and takes a hold on the inode that it returns, under the same lock.
    pub(super) fn change_and_hold(
        &self,
        growth: Growth,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<Attributes>,
    ) -> Result<Attributes> {
        let mut held = None;
        let changed = self.change(growth, |transaction| {
            let child = change(transaction)?;
            self.holds.take(child.id);
            if child.inode.links == 0 {
                self.holds.mark_nameless(child.id);
            }
            held = Some(child.id);
            Ok(child)
        });
        // Saving for a snapshot comes last, and may still fail.
        changed.inspect_err(|_| held.into_iter().for_each(|id| self.forget(id, 1)))
    }

    /// Like `change`, for a caller that has been admitted.
    pub(super) fn update_for_user<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.update(|transaction| {
            // It has begun since the caller looked, and would not undo this change.
            if transaction.view().timeline()?.rollback.is_some() {
                return Err(rustix::io::Errno::BUSY.into());
            }
            let done = change(transaction)?;
            if transaction.has_changed_files() {
                self.require_room_to_save(transaction)?;
                transaction.edit_timeline(|timeline| timeline.changed_after = timeline.last)?;
            }
            Ok(done)
        })
    }

    /// Even deleting a file takes room if a snapshot has it. That must not use up the last of the
    /// reserve, which deleting the snapshot needs.
    pub(super) fn require_room_to_save(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        if self.gauge.is_reserve_spent() && transaction.save_versions()? {
            return Err(Error::NoSpace);
        }
        Ok(())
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
