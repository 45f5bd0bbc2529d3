//! The final fault checks of a seed: heavy damage to a clone of the pool, once that has been closed
//! in good health.

use std::collections::{BTreeMap, BTreeSet};

use super::fault::{Fault, Hit};
use super::history::Seen;
use super::operation::Operation;
use super::run::Run;
use super::server::file_of;
use super::world::{World, damage};
use crate::disk::names;
use crate::error::Error;
use crate::meta::InodeId;
use crate::service::{Advice, PoolState};
use crate::volume::Access;

const DAMAGES: [Fault; 5] =
    [Fault::BadSector, Fault::BitFlip, Fault::BitFlip, Fault::FileCutShort, Fault::FileDeleted];

impl Run {
    pub(super) fn final_checks(&mut self) {
        let world = self.world.fork();
        match self.random.u8(..4) {
            0 if self.budget.may_split => self.split(&world),
            0 | 1 => self.ruin(&world),
            2 => self.go_back(&world),
            _ => self.scatter_rot(&world),
        }
    }

    fn compare(&self, seen: &Seen) {
        assert_eq!(seen.difference(&self.history.now().closed()), None);
    }

    /// Damage on every disk, but to no stripe or file of metadata on more than the pool may lose.
    fn scatter_rot(&mut self, world: &World) {
        log::info!("rot on all disks");
        self.hit(Hit::ScatteredRot);
        let mut copies: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for &drive in &self.listed {
            for file in world.state().drives[drive].files() {
                let shard = file.0.rsplit_once('/').filter(|_| file.0.contains("shards"));
                let whole = shard.map(|(_, name)| &name[..16]).or(file_of(&file.0));
                let key = whole.unwrap_or(&file.0).to_owned();
                copies.entry(key).or_default().push((drive, file));
            }
        }
        for files in copies.into_values() {
            for (drive, file) in self.random.choose_multiple(files, self.budget.parity) {
                let fault = DAMAGES[self.random.usize(..DAMAGES.len())];
                damage(&mut world.state().drives[drive], &file, fault, &mut self.random);
            }
        }
        world.state().cut_power();
        let service = self.open_copy(world, Access::ReadWrite).expect("it mounts");
        let mut report = service.scrub().expect("a scrub works");
        let asks_for_room = |advice: &Advice| matches!(advice, Advice::MakeRoom { .. });
        if self.is_short_of_room() && service.assess().1.iter().any(asks_for_room) {
            world.state().drives.iter_mut().for_each(|drive| drive.total *= 2);
            report = service.scrub().expect("a scrub works");
        }
        assert_eq!(report.state, PoolState::Healthy, "{report:?}");
        drop(service);
        for drive in self.random.choose_multiple(&self.listed, self.budget.parity) {
            world.state().strike(*drive, Fault::Deleted);
        }
        let service = self.open_copy(world, Access::ReadOnly).expect("it mounts");
        let seen = Seen::read(&service.volume(), &BTreeSet::new()).expect("it can be read");
        assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
        self.compare(&seen);
    }

    /// Damage with no limit. What is served must be right, what is not must be named, and a scrub
    /// must make nothing worse.
    fn ruin(&mut self, world: &World) {
        log::info!("damage past the limit");
        let rarity = 1 << self.random.u8(..3);
        let spare_metadata = self.random.bool();
        for &drive in &self.listed {
            let drive = &mut world.state().drives[drive];
            for file in drive.files() {
                if self.random.u8(..rarity) == 0 && (file.0.contains("shards") || !spare_metadata) {
                    let fault = DAMAGES[self.random.usize(..DAMAGES.len())];
                    damage(drive, &file, fault, &mut self.random);
                }
            }
            drive.evict();
        }
        let read = |access| {
            let service = self.open_copy(world, access).ok()?;
            let seen = Seen::read(&service.volume(), &BTreeSet::new()).ok()?;
            self.compare(&seen);
            Some((service, seen.unreadable.into_keys().collect::<BTreeSet<_>>()))
        };
        let (Some((_, before)), Some((service, _))) =
            (read(Access::Salvage), read(Access::ReadWrite))
        else {
            assert!(!spare_metadata, "whole metadata cannot be read");
            return;
        };
        let report = service.scrub();
        let Some(report) = report.inspect_err(|error| assert!(!spare_metadata, "{error}")).ok()
        else {
            return;
        };
        drop(service);
        let (_, after) = read(Access::Salvage).expect("what could be read still can");
        assert!(after.is_subset(&before), "a scrub has lost files");
        if after.iter().any(|id| !id.is_live()) {
            self.hit(Hit::DamagedInSnapshot);
        }
        if !after.is_empty() {
            self.hit(Hit::DamagedFile);
            assert_eq!(report.state, PoolState::Damaged);
        }
        assert!(report.unrecoverable_files.len() == after.len() || !spare_metadata);
    }

    /// Disks are restored from old copies, and the others may lose their index. Unless all are
    /// restored, the old tree must not pass for the present one.
    fn go_back(&mut self, world: &World) {
        let old = world.state().drives.clone();
        let change = Operation::SetOwner(InodeId::ROOT, 5000);
        let service = self.open_copy(world, Access::ReadWrite).expect("it mounts");
        change.perform(&service.volume()).expect("it is written");
        service.close().expect("it closes");

        let all = self.listed.len();
        let count = [all - 1, self.random.usize(1..=all)][self.random.usize(..2)];
        let restored = self.random.choose_multiple(self.listed.clone(), count);
        let (keeps_index, accept_minority) = (self.random.bool(), self.random.bool());
        log::info!("drives {restored:?} are restored from old copies");
        for &drive in &self.listed {
            if restored.contains(&drive) {
                world.state().drives[drive] = old[drive].clone();
            } else if !keeps_index {
                world.state().drives[drive].remove_metadata(names::INDEX);
            }
        }
        let opened = self.open_clone(world, Access::ReadWrite, accept_minority);
        // Metadata-only disks count for neither side.
        let data = all - self.metadata_only.len();
        let old = restored.iter().filter(|drive| !self.metadata_only.contains(drive)).count();
        let is_mixed =
            count < all && (old > self.budget.parity || (2 * old > data && !accept_minority));
        assert_eq!(matches!(opened, Err(Error::Mixed(_))), is_mixed, "{count} of {all} are old");
        let service = match opened {
            Err(Error::Mixed(_)) => return self.hit(Hit::StaleRefused),
            Err(Error::Unreadable(_)) if !keeps_index && count < all => return,
            other => other.expect("it mounts"),
        };
        let seen = Seen::read(&service.volume(), &BTreeSet::new()).expect("it is read");
        assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
        if count == all {
            self.hit(Hit::AllDisksRestored);
            return self.compare(&seen);
        }
        self.hit(Hit::SomeDisksRestored);
        let tree = self.history.now().closed().after(&change, 0);
        assert_eq!(seen.difference(&tree.expect("the root is there")), None);
    }

    /// Two halves are each written alone, and then meet.
    fn split(&mut self, world: &World) {
        log::info!("two halves");
        self.hit(Hit::Divergence);
        let mut drives: Vec<usize> = self.listed.iter().copied().collect();
        self.random.shuffle(&mut drives);
        drives.sort_by_key(|drive| self.metadata_only.contains(drive));
        let halves = <[_; 2]>::from(drives.split_at(self.budget.parity));
        let open_without = |away: &[usize], access| {
            for &drive in &drives {
                world.state().drives[drive].unplugged = away.contains(&drive);
            }
            self.open_clone(world, access, true)
        };
        let change = |half: usize| Operation::SetOwner(InodeId::ROOT, 5000 + half as u32);
        for (half, away) in halves.iter().enumerate() {
            let service = open_without(away, Access::ReadWrite).expect("a half mounts");
            change(half).perform(&service.volume()).expect("it is written");
            service.close().expect("it closes");
        }
        let met = open_without(&[], Access::ReadWrite).err();
        assert!(matches!(met, Some(Error::Refused(_))), "the halves met: {met:?}");
        for (half, away) in halves.iter().enumerate() {
            let service = open_without(away, Access::Salvage).expect("a half mounts");
            let seen = Seen::read(&service.volume(), &BTreeSet::new()).expect("it is read");
            let tree = self.history.now().closed().after(&change(half), 0);
            assert_eq!(seen.difference(&tree.expect("the root is there")), None);
            assert!(seen.unreadable.is_empty());
        }
    }
}
