//! An owner who copies the pool, makes slips, has bad luck, and does what detfs advises.
//!
//! All of it happens in a clone of the world, so it need not stay within the budget of faults.
mod advice;
mod changes;
mod copies;
mod halves;
mod metadata_only;
mod paths;
mod write_off;

use super::drive::Drive;
use super::run::{Run, Step};

impl Run {
    /// One story, which begins with a pool that was closed in good health.
    pub(super) fn play_owner(&mut self) -> Step {
        if self.random.u8(..4) == 0 {
            log::info!("the pool is copied with hard links");
            self.give_room();
            self.world.state().drives.iter_mut().for_each(Drive::link_metadata);
            self.mount()?;
            self.heal()?;
            self.close()?;
        }
        if !self.metadata_only.is_empty() && self.random.u8(..4) == 0 {
            return self.lose_metadata_only_while_mounted();
        }
        match self.random.u8(..14) {
            0..3 => self.copy_pool(),
            3..5 => self.mount_halves(),
            5 => self.give_wrong_path(),
            6..8 => self.lose_replacement(),
            // A bucket is no mountpoint, and no other program fills it.
            8 | 9 if self.plan.buckets > 0 => self.copy_pool(),
            8 => self.add_small_disk(),
            9 => self.use_bare_mountpoints(),
            10..12 => self.write_off_too_soon(),
            _ => self.lose_disks_during_changes(),
        }
    }

    /// Plugs in a blank drive that is larger than any other.
    fn buy_drive(&self) -> usize {
        let mut state = self.world.state();
        let largest = self.listed.iter().map(|drive| state.drives[*drive].total).max();
        let total = largest.unwrap_or_default() + (4 << 20);
        let mut drive = state.new_drive(total);
        drive.total = drive.total.max(total);
        state.attach(drive)
    }

    /// Changes some files, and has that acknowledged.
    fn use_files(&mut self) -> Step {
        (0..self.random.u8(1..6)).try_for_each(|_| self.operate_at_random())?;
        self.sync()
    }
}
