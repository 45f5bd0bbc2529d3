//! Tries `--accept-loss` while disks are away, and then gets all of them back.

use std::collections::BTreeSet;
use std::time::Duration;

use super::advice::Owner;
use crate::sim::fault::{Fault, Harm, Hit, Phase, Stop};
use crate::sim::run::{Run, Step};
use crate::volume::Settings;

impl Run {
    /// Disks drop out while shards are being moved. Nobody has written since the change began, so
    /// once they are back no file may have lost a byte.
    pub(super) fn write_off_too_soon(&mut self) -> Step {
        self.mount()?;
        self.give_room();
        self.use_files()?;
        self.close()?;
        self.mount()?;
        self.reshape()?;
        let steps = self.random.usize(..16);
        self.steps(Phase::Upkeep, steps)?;
        let members = self.members();
        self.listed.extend(&members);
        let count = self.random.usize(1..members.len().max(2));
        let away = self.random.choose_multiple(members, count).into_iter().collect();
        self.write_off_and_bring_back(&away)
    }

    /// Cuts the power, tries `--accept-loss` without some drives, and follows the advice with all
    /// of them back.
    pub(in crate::sim) fn write_off_and_bring_back(&mut self, away: &BTreeSet<usize>) -> Step {
        log::info!("trying --accept-loss without drives {away:?}");
        self.stop(Stop::PowerCut);
        self.service = None;
        for &drive in away {
            self.budget.harmed.insert(drive, Harm::Passing);
            self.world.state().strike(drive, Fault::Unplugged);
        }
        let settings = Settings { accept_loss: true, ..self.plan.settings.clone() };
        if let Ok(service) = self.open(settings)? {
            self.hit(Hit::WrittenOffTooSoon);
            self.service = Some(service);
            self.let_time_pass(Duration::ZERO, 100)?;
            self.close()?;
        }
        self.cure_all();
        let mut owner = Owner::default();
        owner.may_accept_loss = true;
        self.follow_advice(owner)
    }
}
