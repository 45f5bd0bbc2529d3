//! Access times, which wait in memory so that reading what is cached wakes no drive.
//!
//! They are saved with a user's next change, when the pool is closed, or when too many have
//! gathered. A crash loses those that wait, as it does with Linux's `lazytime`.

use super::inode::Kind;
use super::unsaved_accesses::Access;
use crate::error::Result;
use crate::meta::{Inode, InodeId, Transaction};
use crate::volume::handle::Volume;
use crate::volume::settings::{AccessTimes, Atime};

/// An access time this old is updated even if the file has not changed since.
const STALE_SECONDS: i64 = 24 * 60 * 60;
/// They take about 5 MiB.
const UNSAVED_MAX: usize = 65_536;
/// How many one transaction saves.
const BATCH: usize = 1024;

fn save(transaction: &mut Transaction<'_>, accesses: &[(InodeId, Access)]) -> Result<()> {
    for (id, access) in accesses {
        let stored = transaction.view().get::<Inode>(id)?;
        if let Some(inode) = stored.filter(|inode| inode.accessed == access.replaces) {
            transaction.put(id, &Inode { accessed: access.at, ..inode });
        }
    }
    Ok(())
}

impl Volume {
    /// Updates an access time as the mount options say, given the inode's record.
    pub(in crate::volume) fn note_access(&self, id: InodeId, stored: &Inode) {
        if let Some(access) = self.due_access(id, stored)
            && self.unsaved_accesses.insert(id, access) >= UNSAVED_MAX
        {
            self.save_access_times();
        }
    }

    /// The access that `note_access` would record now, if any.
    fn due_access(&self, id: InodeId, stored: &Inode) -> Option<Access> {
        let (now, seen) = (self.now(), self.unsaved_accesses.apply(id, stored.clone()));
        let stale = seen.accessed <= seen.modified.max(seen.changed)
            || now.seconds.saturating_sub(seen.accessed.seconds) >= STALE_SECONDS;
        let AccessTimes { update, skip_directories } = *self.access_times.lock();
        let due = match update {
            _ if skip_directories && seen.kind() == Kind::Directory => false,
            Atime::Never => false,
            Atime::WhenStale => stale,
            Atime::Always => true,
        };
        // Saving would wake the drives, which browsing must not do where a metadata-only disk
        // serves it. Reading a file wakes them anyway.
        let would_wake = || {
            self.unsaved_accesses.count() + 1 >= UNSAVED_MAX
                && matches!(seen.kind(), Kind::Directory | Kind::Symlink)
                && self.disks.has_metadata_only_disk()
        };
        let is_kept = due && id.is_live() && self.settings.atime;
        (is_kept && self.require_writable().is_ok() && !would_wake())
            .then_some(Access { at: now, replaces: stored.accessed })
    }

    /// Puts the access times that wait into the records. No request fails over an access time, so
    /// those that cannot be saved are given up.
    pub(in crate::volume) fn save_access_times(&self) {
        // Those that come meanwhile may stay, or readers could keep a writer here for ever.
        for _ in 0..self.unsaved_accesses.count().div_ceil(BATCH) {
            let batch = self.unsaved_accesses.first(BATCH);
            let saved = self.maintain(|transaction| {
                save(transaction, &batch).and_then(|()| self.require_room_to_save(transaction))
            });
            if let Err(error) = saved {
                log::debug!("cannot save access times: {error}");
            }
            self.unsaved_accesses.remove(batch);
        }
    }
}
