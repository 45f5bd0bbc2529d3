//! Puts the redundancy to the test in a copy of the world: cuts the power, takes disks away, and
//! demands every acknowledged byte.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::fault::{Fault, Harm, Hit, Phase};
use super::history::Seen;
use super::run::{Run, Step};
use super::world::{World, drive_at};
use crate::error::Result;
use crate::scrub::{PoolState, Service};
use crate::volume::Access;

impl Run {
    pub(super) fn open_copy(&self, world: &World, access: Access) -> Result<Arc<Service>> {
        let mut settings = self.plan.settings.clone();
        settings.access = access;
        // Old copies may be the most of what is left.
        settings.accept_minority |= access == Access::ReadOnly;
        world.state().read_only = access != Access::ReadWrite;
        Service::open_on(Arc::new(world.clone()), &self.paths(), settings)
    }

    /// Takes away `first`, and then others of `rest` until `count` are gone.
    fn survive(&mut self, mut first: Vec<usize>, mut rest: Vec<usize>, count: usize) {
        rest.retain(|drive| !first.contains(drive));
        first.extend(self.random.choose_multiple(rest, count - first.len()));
        log::info!("in a copy, without drives {first:?}");
        let world = self.world.fork();
        for drive in first {
            world.state().strike(drive, Fault::Deleted);
        }
        let seen = self
            .open_copy(&world, Access::ReadOnly)
            .and_then(|service| Seen::read(&service.volume(), &BTreeSet::new()))
            .unwrap_or_else(|error| panic!("the copy cannot be read: {error}"));
        assert!(seen.unreadable.is_empty(), "in the copy: {:?}", seen.unreadable);
        self.history.identify(&seen);
    }

    pub(super) fn probe(&mut self) -> Step {
        if self.budget.is_overdrawn() || self.random.bool() {
            return self.probe_claim();
        }
        self.hit(Hit::BudgetProbe);
        let harmed = self.budget.with(Harm::Passing);
        self.survive(harmed, self.members(), self.budget.parity);
        Ok(())
    }

    /// Takes the pool at its word on how many more disks may fail.
    pub(super) fn probe_claim(&mut self) -> Step {
        let struck = |run: &Self| {
            let tally = &run.world.state().tally;
            Fault::ALL.map(|fault| tally.get(Hit::Fault(fault)))
        };
        let before = struck(self);
        self.watch()?;
        let status = self.call(Phase::Upkeep, Service::status)?;
        // It cannot know of what has just happened, nor of silent harm.
        let (silent, tolerance) = (self.budget.with(Harm::Silent), status.tolerance as usize);
        if struck(self) != before || silent.len() > tolerance || tolerance == 0 {
            return Ok(());
        }
        if status.state == PoolState::Healthy {
            self.hit(Hit::HealthProbe);
        } else if self.steps(Phase::Upkeep, 1)? != Some(0) || struck(self) != before {
            return Ok(());
        }
        let seats = self.service().volume().disks.seats();
        let present = seats.iter().filter(|seat| seat.disk.is_some());
        let present = present.filter_map(|seat| drive_at(&seat.path)).collect();
        self.survive(silent, present, tolerance);
        Ok(())
    }
}
