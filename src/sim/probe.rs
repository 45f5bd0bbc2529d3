//! Puts the redundancy to the test in a clone of the world: cuts the power, takes disks away, and
//! demands every acknowledged byte.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::fault::{Fault, Harm, Hit, Phase};
use super::history::Seen;
use super::mount::open_on;
use super::run::{Run, Step};
use super::world::{World, drive_at, path_of};
use crate::error::{Error, Result};
use crate::service::{PoolState, Service, Status};
use crate::volume::{Access, Settings};

impl Run {
    pub(super) fn open_copy(&self, world: &World, access: Access) -> Result<Arc<Service>> {
        self.open_clone(world, access, false)
    }

    pub(super) fn open_clone(
        &self,
        world: &World,
        access: Access,
        accept_minority: bool,
    ) -> Result<Arc<Service>> {
        world.state().read_only = access != Access::ReadWrite;
        let settings = Settings { access, accept_minority, ..self.plan.settings.clone() };
        // A disk that `add` brought in is found through the others' labels. With none of those
        // left, the owner must name it.
        let is_gone = |drive: &usize| {
            let drive = &world.state().drives[*drive];
            drive.is_away() || !drive.has_label()
        };
        let mut paths = self.paths();
        if self.service.is_some() && self.listed.iter().all(is_gone) {
            let added = self.members().into_iter().filter(|drive| !self.listed.contains(drive));
            paths.extend(added.map(path_of));
        }
        open_on(world, &paths, settings)
    }

    /// A clone of the world in which these drives are deleted.
    pub(super) fn world_without(&self, drives: &BTreeSet<usize>) -> World {
        log::info!("in a clone, without drives {drives:?}");
        let world = self.world.fork();
        drives.iter().for_each(|drive| world.state().strike(*drive, Fault::Deleted));
        world
    }

    /// Demands that a clone of the world without these drives has every acknowledged byte.
    fn survive(&self, lost: &BTreeSet<usize>) {
        let world = self.world_without(lost);
        let mut service = self.open_copy(&world, Access::ReadOnly);
        if let Err(refusal @ Error::Mixed(_)) = &service {
            let (members, state) = (self.members(), world.state());
            let drives = members.iter().map(|drive| &state.drives[*drive]);
            let found = drives.filter(|drive| !drive.is_away() && drive.has_label());
            let (old, new): (Vec<_>, Vec<_>) = found.partition(|drive| drive.may_be_old);
            assert!(old.len() > new.len(), "most of the disks left are not old: {refusal}");
            drop(state);
            service = self.open_clone(&world, Access::ReadOnly, true);
        }
        let seen = service
            .and_then(|service| Seen::read(&service.volume(), &BTreeSet::new()))
            .unwrap_or_else(|error| panic!("the clone cannot be read: {error}"));
        assert!(seen.unreadable.is_empty(), "in the clone: {:?}", seen.unreadable);
        self.history.identify(&seen);
    }

    pub(super) fn probe(&mut self) -> Step {
        if self.budget.is_overdrawn() || self.random.bool() {
            return self.probe_tolerance();
        }
        self.hit(Hit::BudgetProbe);
        let mut lost: BTreeSet<usize> = self.budget.harmed.keys().copied().collect();
        let sound: Vec<_> = self.members().into_iter().filter(|own| !lost.contains(own)).collect();
        lost.extend(self.random.choose_multiple(sound, self.budget.parity - lost.len()));
        self.survive(&lost);
        Ok(())
    }

    /// Takes the status, whatever the pool is busy with, and tests that as many devices may fail as
    /// it says.
    pub(super) fn probe_tolerance(&mut self) -> Step {
        let struck = |run: &Self| {
            let tally = &run.world.state().tally;
            Fault::ALL.map(|fault| tally.get(Hit::Fault(fault)))
        };
        let before = struck(self);
        self.watch()?;
        let status = self.call(Phase::Upkeep, Service::status)?;
        // The status cannot know of a fault that struck while it was being taken.
        if struck(self) == before {
            self.test_tolerance(&status);
        }
        Ok(())
    }

    /// Tests the tolerance of a status that was taken right after a round of the monitor.
    pub(super) fn test_tolerance(&mut self, status: &Status) {
        let statuses = self.service().volume().disks().members();
        let present = statuses.iter().filter(|member| member.disk.is_some());
        let present: Vec<usize> = present.filter_map(|member| drive_at(&member.path)).collect();
        for drive in present.iter().filter(|_| status.state == PoolState::Healthy) {
            assert!(!self.world.state().drives[*drive].is_away(), "healthy without drive {drive}");
        }
        let mut units = self.by_device(&present);
        let shared = units.iter().filter(|drives| drives.len() > 1).count();
        assert_eq!(status.shared_devices.len(), shared, "{status:?}");

        // The pool cannot know of silent harm, so each such disk counts as one of those that fail.
        let mut lost: BTreeSet<usize> = self.budget.with(Harm::Silent).into_iter().collect();
        let expendable = status.shared_devices.iter().filter(|device| device.may_fail);
        if let Some(device) = self.random.choice(expendable.collect::<Vec<_>>())
            && lost.is_empty()
        {
            let there = statuses.iter().filter(|member| device.disks.contains(&member.id.0));
            self.survive(&there.filter_map(|member| drive_at(&member.path)).collect());
        }
        let tolerance = status.tolerance as usize;
        if tolerance == 0 || lost.len() > tolerance {
            return;
        } else if self.by_device(&self.members()).len() == 1 {
            // A pool that is all on one device counts its directories.
            self.hit(Hit::OneDeviceProbe);
            units = present.iter().map(|drive| vec![*drive]).collect();
        } else if shared > 0 {
            self.hit(Hit::SharedDeviceProbe);
        }
        self.hit(match status.state {
            PoolState::Healthy => Hit::HealthProbe,
            PoolState::Repairing => Hit::RepairingProbe,
            PoolState::Degraded | PoolState::Damaged => Hit::DegradedProbe,
        });
        units.retain(|drives| drives.iter().any(|drive| !lost.contains(drive)));
        self.random.shuffle(&mut units);
        // Mostly take the sound disks first, since losing those is the worst case.
        if self.random.u8(..4) > 0 {
            units.sort_by_key(|drives| {
                drives.iter().any(|own| self.budget.harmed.contains_key(own))
            });
        }
        lost.extend(units.into_iter().take(tolerance - lost.len()).flatten());
        log::info!("status says {:?}, and that {tolerance} may fail", status.state);
        self.survive(&lost);
    }

    fn by_device(&self, drives: &[usize]) -> Vec<Vec<usize>> {
        let mut devices: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for &drive in drives {
            devices.entry(self.world.state().device_of(drive)).or_default().push(drive);
        }
        devices.into_values().collect()
    }

    /// What `status` must say when nothing is wrong.
    pub(super) fn full_tolerance(&self, parity: usize) -> usize {
        let (devices, metadata_only) =
            (self.by_device(&self.members()), self.metadata_only_members());
        if devices.len() == 1 {
            return parity;
        }
        let cost = |drives: &Vec<usize>| {
            drives.iter().filter(|own| !metadata_only.contains(own)).count().max(1)
        };
        let mut costs: Vec<usize> = devices.iter().map(cost).collect();
        costs.sort_by_key(|cost| Reverse(*cost));
        (1..costs.len()).take_while(|count| costs[..*count].iter().sum::<usize>() <= parity).count()
    }
}
