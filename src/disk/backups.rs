//! Keeps a mounted pool from overwriting the disks of a backup that are plugged in by mistake.
//!
//! An old copy at a member's own path is taken for that member, restored, and is brought up to date.
//! But no more of a backup's disks than the parity may go that way.

use std::sync::Arc;

use super::copies::Kind;
use super::device::Disk;
use super::format::{DiskId, roots};
use super::probe::Found;
use super::set::{DiskSlot, Disks, Finding, Foreign};
use crate::backend::{is_unreachable, printable};

impl Disks {
    /// Refuses an old copy unless the pool is sound without it.
    pub(super) fn refuse_backup(
        &self,
        id: DiskId,
        slot: &mut DiskSlot,
        found: &Found,
    ) -> Result<DiskId, Foreign> {
        let is_sound = |disk: &Disk| {
            let is_whole = disk.is_caught_up() && self.doubts().get(disk.id).is_none();
            disk.id != id && disk.is_wanted() && is_whole
        };
        let is_opening = self.state.read().opening.is_some();
        if !self.writable
            || is_opening
            || (!slot.had_backup && self.can_do_without(is_sound))
            || !self.is_old(id, slot, found)?
        {
            slot.had_backup = false;
            return Ok(id);
        }
        Err(Foreign::Backup)
    }

    /// A copy that was made during this epoch has current labels, and shows only by its root.
    /// Fails if that cannot be read for now, so that the disk is left alone for this round.
    fn is_old(&self, id: DiskId, slot: &DiskSlot, found: &Found) -> Result<bool, Foreign> {
        let member = self.state.read().roster.member(id).cloned();
        if member.is_some_and(|it| Kind::of(&it, &slot.path, found, None) == Kind::Restored) {
            return Ok(true);
        }
        let written = self.reports.roots.lock().get(&id).copied();
        let Some((written, directory)) = written.zip(found.directory.as_ref().map(Arc::clone))
        else {
            return Ok(false);
        };
        let (pool, keys) = (self.pool, self.keys.clone());
        match slot.executor.start(move || roots::newest(pool, keys.as_deref(), &*directory)).wait()
        {
            Ok(root) => Ok(root.is_some_and(|(_, newest)| newest < written)),
            Err(error) if self.shortages().note(&error) || is_unreachable(&error) => {
                Err(Foreign::Other(format!("cannot be read just now: {error}")))
            }
            // With no readable root it is of no use as a backup, and its shards may be needed here.
            Err(error) => {
                log::warn!("cannot read the index of {}: {error}", printable(&slot.path));
                Ok(slot.had_backup)
            }
        }
    }

    /// Once more old copies than the parity are seen together they are a backup, and stay refused
    /// although the pool's own disks come back one by one.
    pub(super) fn note_backup(&self, slots: &mut [DiskSlot]) {
        let is_refused = |slot: &&mut DiskSlot| {
            slot.disk.is_none() && matches!(slot.finding, Finding::Foreign(Foreign::Backup))
        };
        let refused: Vec<_> = slots.iter_mut().filter(is_refused).collect();
        if refused.len() > self.geometry().parity() {
            refused.into_iter().for_each(|slot| slot.had_backup = true);
        }
    }
}
