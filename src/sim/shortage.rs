//! A machine that is short of memory or descriptors for a while. Any request may fail then, but no
//! disk may get the blame.

use super::fault::{Harm, Phase};
use super::run::{Run, Step};
use crate::disk::Errors;
use crate::service::Service;

const ACTIONS: [fn(&mut Run) -> Step; 8] = [
    Run::operate_at_random,
    Run::read,
    Run::sync,
    Run::wait,
    Run::work,
    Run::compact,
    Run::maintain,
    Run::close,
];

impl Run {
    pub(super) fn starve(&mut self) -> Step {
        // With nothing else going wrong, whatever is held against a disk is due to the shortage.
        let faults = std::mem::take(&mut self.plan.faults);
        self.world.state().fuses.clear();
        self.disturbs = false;
        self.attempt(Self::heal);
        let errors = self.error_counts();
        for drive in self.members() {
            self.budget.charge(drive, Harm::Passing, true);
        }
        let rarity = 2 << self.random.u8(..8);
        for _ in 0..self.random.u8(2..12) {
            log::info!("one in {rarity} requests meets a shortage");
            self.world.state().shortage = Some(rarity);
            self.attempt(Self::operate_at_random);
            let action = ACTIONS[self.random.usize(..ACTIONS.len())];
            self.attempt(action);
            self.attempt(|run| run.require_no_blame(&errors));
        }
        self.cure_all();
        self.attempt(Self::watch);
        for member in self.service().volume().disks().members() {
            assert_eq!(member.absence, None, "{:?} stays out after a shortage", member.path);
        }
        self.attempt(Self::heal);
        self.plan.faults = faults;
        Ok(())
    }

    pub(super) fn error_counts(&self) -> Vec<Errors> {
        self.service().volume().disks().members().iter().map(|member| member.errors).collect()
    }

    pub(super) fn require_no_blame(&mut self, errors: &[Errors]) -> Step {
        assert_eq!(self.error_counts(), errors, "a shortage is counted against a disk");
        let disks = &std::sync::Arc::clone(self.service().volume().disks());
        for member in disks.members() {
            let doubt = disks.doubts().get(member.id);
            assert!(doubt.is_none(), "a shortage puts {:?} in doubt: {doubt:?}", member.path);
        }
        let status = self.call(Phase::Upkeep, Service::status)?;
        assert_eq!(status.damaged_file_count, 0, "a shortage passes for damage");
        Ok(())
    }
}
