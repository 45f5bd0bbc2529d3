//! Chooses faults and crashes, as far as the budget allows, and when they strike.

use std::time::Duration;

use super::fault::{Fault, Harm, Hit, Phase, Stop};
use super::operation::skewed;
use super::run::{Run, Step};
use super::world::{Event, path_of};
use crate::disk::MemberState;

impl Run {
    fn any_stop(&mut self) -> Stop {
        [Stop::Kill, Stop::Brownout, Stop::PowerCut][self.random.usize(..4).min(2)]
    }

    /// Chooses a fault and a drive for it, and charges it to the budget. `None` if that allows
    /// none.
    fn any_strike(&mut self) -> Option<Event> {
        let fault = *self.random.choice(&self.plan.faults)?;
        let drives = self.world.state().drives.len();
        let candidates = [
            *self.random.choice(&self.listed)?,
            self.random.usize(..drives).max(self.random.usize(..drives)),
        ];
        let again = self.random.choice(self.budget.harmed.keys()).copied();
        let mut drives = [candidates[self.random.usize(..2)]].into_iter().chain(again);
        let drive = drives.find(|drive| self.budget.charge(*drive, fault.harm(), false))?;
        Some(Event::Strike(drive, fault))
    }

    /// Schedules an event for a random one of the coming requests to the drives.
    fn light(&mut self, event: Event, requests_max: usize) {
        let requests = skewed(&mut self.random, requests_max).max(self.random.usize(1..16));
        log::info!("in {requests} requests: {event:?}");
        self.world.state().fuses.push((requests as u32, event));
    }

    /// With a chance of one in `rarity`, schedules a crash or a fault for the work that comes next.
    pub(super) fn trouble(&mut self, rarity: u8) {
        self.trouble_within(rarity, 48 * self.listed.len());
    }

    /// Like `trouble`, for work that makes no more than so many requests.
    pub(super) fn trouble_within(&mut self, rarity: u8, requests: usize) {
        if !self.plan.faults.is_empty() && self.random.u8(..rarity) == 0 {
            let stop = Event::Stop(self.any_stop());
            let strike = self.random.bool().then(|| self.any_strike()).flatten();
            self.light(strike.unwrap_or(stop), requests);
        }
    }

    pub(super) fn stop_soon(&mut self) -> Step {
        let stop = self.any_stop();
        if stop != Stop::Brownout && self.random.u8(..3) == 0 {
            return Err(self.stop(stop));
        }
        self.light(Event::Stop(stop), 400);
        Ok(())
    }

    /// Injects one fault, now or soon. Also takes the copies that `Fault::OldCopy` puts back later.
    pub(super) fn strike(&mut self) -> Step {
        let mut state = self.world.state();
        let drive = self.random.usize(..state.drives.len());
        state.drives[drive].evict();
        for drive in 0..state.drives.len() {
            if self.plan.faults.contains(&Fault::OldCopy) && self.random.u8(..3) == 0 {
                let copy = state.drives[drive].clone();
                state.copies.insert(drive, copy);
            }
        }
        drop(state);
        match self.any_strike() {
            Some(Event::Strike(drive, fault)) if self.random.bool() => {
                log::info!("drive {drive}: {fault:?}");
                self.world.state().strike(drive, fault);
            }
            Some(event) => self.light(event, 200),
            None => {}
        }
        Ok(())
    }

    /// Ends the passing faults of one drive.
    pub(super) fn cure(&mut self) -> Step {
        let unplugged = |drive: &usize| self.world.state().drives[*drive].is_away();
        let harmed = self.budget.harmed.keys().copied();
        let troubled: Vec<_> = self.members().into_iter().filter(unplugged).chain(harmed).collect();
        if let Some(drive) = self.random.choice(troubled) {
            log::info!("drive {drive} is cured");
            self.world.state().cure(drive);
        }
        self.watch()
    }

    pub(super) fn cure_all(&mut self) {
        log::info!("all drives are cured");
        let mut state = self.world.state();
        state.shortage = None;
        state.fuses.retain(|(_, event)| matches!(event, Event::Stop(_)));
        for drive in 0..state.drives.len() {
            state.cure(drive);
        }
    }

    pub(super) fn is_cured(&self) -> bool {
        let state = self.world.state();
        let mut drives = state.drives.iter();
        drives.all(|drive| drive.ailment.is_none() && drive.filler == 0 && !drive.is_away())
            && state.shortage.is_none()
            && !self.last.struck
    }

    /// A disk stays away for so long that the others take its place.
    pub(super) fn spare(&mut self) -> Step {
        let drive = self.random.choice(self.members()).unwrap_or_default();
        if !self.budget.charge(drive, Harm::Passing, false) {
            return Ok(());
        }
        log::info!("drive {drive} goes for long");
        self.world.state().strike(drive, Fault::Unplugged);
        self.watch()?;
        self.steps(Phase::Upkeep, 2)?;
        self.tick(self.plan.settings.spare_after)?;
        self.trouble(2);
        let idle = self.steps(Phase::Sparing, 200)?.is_some();
        let member = self.service().volume().disks().member_at(&path_of(drive));
        if member.is_ok_and(|member| member.state == MemberState::Vacated) {
            self.hit(Hit::DiskVacated);
            // With its place taken, the disk no longer counts as harmed, even if it comes back.
            let is_quiet = idle && self.world.state().fuses.is_empty();
            if is_quiet
                && self.budget.harmed.len() == 1
                && self.budget.with(Harm::Silent).is_empty()
            {
                self.budget.harmed.clear();
                self.world.state().drives[drive].ailment = None;
                self.world.state().remove_filler(drive);
            }
        }
        self.probe_tolerance()
    }

    /// A disk is lost, and something more goes wrong while it is rebuilt.
    pub(super) fn lose(&mut self) -> Step {
        let drive = self.random.choice(self.members()).unwrap_or_default();
        if !self.budget.charge(drive, Harm::Lasting, false) {
            return Ok(());
        }
        log::info!("drive {drive} is to be rebuilt");
        self.tick(Duration::ZERO)?;
        self.tick(Duration::from_secs(3))?;
        self.world.state().strike(drive, Fault::Deleted);
        for _ in 0..2 {
            self.watch()?;
            self.tick(self.plan.settings.grace)?;
        }
        self.steps(Phase::Upkeep, 2)?;
        let stop = Event::Stop(self.any_stop());
        let strike = self.random.bool().then(|| self.any_strike()).flatten();
        self.light(strike.unwrap_or(stop), 60);
        self.steps(Phase::Upkeep, 100).map(drop)
    }

    /// Schedules passing faults on more disks than the parity.
    pub(super) fn outage(&mut self) -> Step {
        let passing = Fault::ALL.iter().filter(|fault| fault.harm() == Harm::Passing);
        let passing: Vec<Fault> = passing.copied().chain([Fault::Unplugged]).collect();
        let common = passing[self.random.usize(..passing.len())];
        let members = self.members();
        let count = self.random.usize(1..=members.len()).max(self.budget.parity + 1);
        for drive in self.random.choose_multiple(members, count) {
            let own = passing[self.random.usize(..passing.len())];
            let fault = if self.random.u8(..4) == 0 { own } else { common };
            if self.budget.charge(drive, Harm::Passing, true) {
                self.light(Event::Strike(drive, fault), 40);
            }
        }
        Ok(())
    }
}
