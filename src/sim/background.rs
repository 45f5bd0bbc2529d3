//! Does by hand what the threads of a mounted pool do, and what an operator asks for.

use std::path::Path;
use std::time::Duration;

use super::drive::Drive;
use super::fault::{Harm, Hit, Phase};
use super::operation::Operation;
use super::plan::geometry;
use super::run::{Run, Step};
use super::world::{Event, drive_at, path_of};
use super::{audit, budget::Budget};
use crate::disk::MemberState;
use crate::error::Error;
use crate::maintenance::Scope;
use crate::service::{Advice, PoolState, Service, Shape};
use crate::volume::{Commit, Urgency};

pub(super) const TICK: Duration = Duration::from_millis(250);
/// Background work that takes more steps than this is taken never to end.
const STEPS_MAX: usize = 20_000;
const DRIVES_MAX: usize = 12;

impl Run {
    pub(super) fn tick(&mut self, time: Duration) -> Step {
        self.world.state().clock += time;
        let ticked = self.call(Phase::Commit, |service| {
            service.tick().and(service.volume().require_writable())
        })?;
        let worked = self.demand_with_room(ticked, "tick");
        if self.history.tick(worked) {
            self.hit(Hit::DurableByTime);
        }
        Ok(())
    }

    pub(super) fn wait(&mut self) -> Step {
        (0..[1, 8, 21, 36][self.random.usize(..4)]).try_for_each(|_| self.tick(TICK))
    }

    pub(super) fn watch(&mut self) -> Step {
        let grace = self.plan.settings.grace;
        let watched = self.call(Phase::Watch, |service| service.watch(grace))?;
        self.demand_with_room(watched, "watch");
        Ok(())
    }

    /// Returns how many steps there were, or `None` if there may be more.
    pub(super) fn steps(&mut self, phase: Phase, most: usize) -> Step<Option<usize>> {
        for done in 0..most {
            match self.call_disturbed(phase, |service| service.step(Scope::All))? {
                Ok(true) if self.plan.probes_work && self.random.u8(..24) == 0 => {
                    self.probe_tolerance()?
                }
                Ok(true) => {}
                Ok(false) => return Ok(Some(done)),
                Err(Error::NoSpace) if self.last.pinched => return Ok(None),
                Err(error) => return Ok(self.demand(Err(error), "work")),
            }
        }
        assert!(most < STEPS_MAX, "background work does not end");
        Ok(None)
    }

    pub(super) fn work(&mut self) -> Step {
        let time = TICK * self.random.u32(1..30);
        self.watch()?;
        self.tick(time)?;
        self.trouble(6);
        self.watch()?;
        let volume = self.service().volume();
        let has_recovered = volume.appender().oldest_unsealed() < volume.first_stripe();
        drop(volume);
        let sealed =
            self.call(Phase::Seal, |service| service.volume().seal_next(Duration::ZERO))?;
        // Data that a mount found in the journal has no room set aside, and stays there until it has.
        if !(has_recovered && self.last.pinched && matches!(sealed, Err(Error::NoSpace))) {
            self.demand_with_room(sealed, "seal");
        }
        let most = 1 << self.random.u8(..7);
        self.steps(Phase::Upkeep, most).map(drop)
    }

    pub(super) fn compact(&mut self) -> Step {
        let urgency = [Urgency::Idle, Urgency::Full][self.random.usize(..2)];
        self.trouble(3);
        let compacted = self.call_disturbed(Phase::Compaction, |service| {
            let volume = service.volume();
            volume.require_writable()?;
            volume.appender().seal_all()?;
            volume.reap_orphans()?;
            volume.compact(urgency)?;
            volume.compact(urgency)?;
            volume.free_stripes().map(drop)
        })?;
        if !(self.last.pinched && matches!(compacted, Err(Error::NoSpace))) {
            self.demand(compacted, "compact");
        }
        Ok(())
    }

    /// `detfs scrub` or `detfs repair`.
    pub(super) fn maintain(&mut self) -> Step {
        self.trouble(2);
        let files = if self.random.bool() {
            self.call(Phase::Scrub, Service::scrub)?.map(|report| report.unrecoverable_files)
        } else {
            self.call(Phase::Repair, Service::repair)?.map(|report| report.unrecoverable_files)
        };
        if !(self.last.pinched && matches!(files, Err(Error::NoSpace))) {
            let lost = self.demand(files, "scrub or repair").unwrap_or_default();
            assert!(lost.is_empty() || self.budget.is_overdrawn(), "{lost:?}");
        }
        Ok(())
    }

    /// `detfs add`, `remove`, `replace` or `convert`, and the start of the work that follows.
    pub(super) fn reshape(&mut self) -> Step {
        let members = self.members();
        self.listed.extend(&members);
        let old = path_of(members[self.random.usize(..members.len())]);
        let (new, size) =
            (self.world.state().drives.len(), self.plan.sizes[0] * self.random.u64(2..6) / 2);
        let shape = geometry(&mut self.random, members.len());
        let phase = [Phase::Add, Phase::Remove, Phase::Replace, Phase::Convert];
        let phase = phase[self.random.usize(..4)];
        match phase {
            Phase::Add | Phase::Replace if new >= DRIVES_MAX => return Ok(()),
            Phase::Add | Phase::Replace => {
                let drive = self.world.state().new_drive(size);
                self.world.state().drives.push(drive)
            }
            Phase::Convert if self.budget.harmed.len() > shape.parity() => return Ok(()),
            Phase::Convert => self.budget.parity = self.budget.parity.min(shape.parity()),
            _ => {}
        }

        log::info!("{phase:?}: old {old:?}, new {new}, geometry {shape}");
        self.trouble(4);
        let changed = self.call(phase, |service| match phase {
            Phase::Add => service.add(&path_of(new)),
            Phase::Remove => service.remove(&old),
            Phase::Replace => service.replace(&old, &path_of(new)),
            _ => service.convert(Shape {
                parity: Some(shape.parity()),
                mode: Some(shape.m()),
                width: Some(shape.n()),
                layout: Some(shape.layout()),
            }),
        })?;
        if let Err(error @ (Error::Refused(_) | Error::Invalid(_))) = &changed {
            log::info!("refused: {error}");
            return Ok(());
        }
        if matches!(changed, Err(Error::Io { .. })) && self.budget.harmed.contains_key(&new) {
            return Ok(());
        }
        let is_new = self.demand_with_room(changed, "reshape") && self.members().contains(&new);
        // The pool finds a new disk by itself, so long as the user names enough of the others.
        if is_new && (phase == Phase::Replace || self.random.bool()) {
            self.listed.insert(new);
        }
        self.trouble(2);
        let most = 4 << self.random.u8(..5);
        self.steps(Phase::Upkeep, most).map(drop)
    }

    /// `detfs add --metadata-only`, now and then on a device that the pool has already.
    pub(super) fn add_metadata_only(&mut self) -> Step {
        let mut drive = Drive::new(self.plan.sizes[0]);
        let neighbour = self.random.choice(self.members()).filter(|_| self.random.u8(..8) == 0);
        // A disk that is away, or goes during the add, cannot be known to share the device, and is
        // rightly not rebuilt there.
        let members = self.service().volume().disks().members();
        let neighbour = neighbour.filter(|_| members.iter().all(|it| it.absence.is_none()));
        let has_strike = |(_, event): &(u32, Event)| matches!(event, Event::Strike(..));
        let neighbour = neighbour.filter(|_| !self.world.state().fuses.iter().any(has_strike));
        drive.beside = neighbour.map(|other| self.world.state().device_of(other));
        let new = self.world.state().attach(drive);
        log::info!("drive {new} is added for metadata only, beside {neighbour:?}");
        if neighbour.is_none() {
            self.trouble(8);
        }
        let added = self.call(Phase::Add, |service| service.add_metadata_only(&path_of(new)))?;
        let is_harmed = self.budget.harmed.contains_key(&new);
        match added {
            Err(error @ Error::Refused(_)) => log::info!("refused: {error}"),
            Err(Error::Io { .. }) if is_harmed => {}
            added => {
                if self.demand_with_room(added, "add") && self.members().contains(&new) {
                    self.listed.insert(new);
                }
            }
        }
        Ok(())
    }

    /// Lets time pass until the pool is healthy and has nothing left to do.
    fn come_to_rest(&mut self) -> Step {
        let (mut pause, mut quiet) = (Duration::from_secs(4), 0);
        for round in 0..40 {
            self.watch()?;
            let steps = self.steps(Phase::Upkeep, STEPS_MAX)?;
            let (status, advice) = self.call(Phase::Upkeep, Service::assess)?;
            let statuses = self.service().volume().disks().members();
            // A conversion that waits for room leaves the pool healthy, but not at rest.
            let settled = status.state == PoolState::Healthy
                && !advice.contains(&Advice::ChangeUnfinished)
                && statuses.iter().all(|member| member.state == MemberState::Serving);
            quiet = if settled && steps == Some(0) { quiet + 1 } else { 0 };
            if quiet == 2 {
                return Ok(());
            }
            assert!(round < 39, "the pool does not come to rest: {status:?}");
            // Work may rightly wait for room, so give it some.
            if round >= 8 {
                self.give_room();
            }
            pause = if settled { TICK * 16 } else { pause * 2 }.min(Duration::from_secs(300));
            self.tick(pause)?;
        }
        Ok(())
    }

    /// Makes every drive twice as large, if any is short of room.
    pub(super) fn give_room(&self) {
        if self.is_short_of_room() {
            self.world.state().drives.iter_mut().for_each(|drive| drive.total *= 2);
        }
    }

    pub(super) fn is_short_of_room(&self) -> bool {
        let drives = &self.world.state().drives;
        let mut spaces = drives.iter().map(Drive::space);
        spaces.any(|space| space.free < space.total / 2 + (64 << 10))
    }

    /// Ends every fault, demands that the pool becomes healthy by itself, and audits it. A scrub is
    /// run first only after silent harm, which the pool cannot know of. This is what resets the
    /// budget of faults.
    pub(super) fn heal(&mut self) -> Step {
        self.cure_all();
        self.come_to_rest()?;
        self.read_all()?;
        let misread = self.world.state().drives.iter().any(|drive| drive.misread);
        if misread || !self.budget.with(Harm::Silent).is_empty() {
            let report = self.call(Phase::Scrub, Service::scrub)?;
            let lost = report.expect("a scrub works").unrecoverable_files;
            assert!(lost.is_empty(), "{lost:?}");
        }
        for id in self.history.now().held.clone() {
            self.operate(Operation::Release(id))?;
        }
        // Defragmenting begins only after a pause, and may leave data unsealed.
        for round in 0.. {
            if round >= 2 && self.service().volume().appender().staged_bytes() == 0 {
                break;
            }
            assert!(round < 8, "background work goes on writing");
            // On a full pool data rightly stays in the journal.
            let is_full = |drive: &Drive| drive.space().free < 1 << 20;
            if round == 6 && self.world.state().drives.iter().any(is_full) {
                self.give_room();
            }
            let rested =
                self.call(Phase::Commit, |service| service.volume().commit(Commit::Rest))?;
            rested.expect("a healthy pool can commit");
            self.history.acknowledge();
            self.come_to_rest()?;
        }
        let tree = self.history.now().clone();
        let world = self.world.clone();
        let may_have_strays = |path: &Path| {
            let state = world.state();
            let server = drive_at(path).and_then(|drive| state.drives[drive].server.as_ref());
            server.is_some_and(|server| server.has_strays)
        };
        let status = self.call(Phase::Upkeep, |service| {
            audit::audit(&service.volume(), &tree, &may_have_strays)
                .expect("the counts can be read");
            service.status()
        })?;
        self.relist();
        assert_eq!(status.tolerance as usize, self.full_tolerance(status.parity));
        for drive in &mut self.world.state().drives {
            (drive.misread, drive.may_be_old) = (false, false);
        }
        let was_harmed = !self.budget.harmed.is_empty();
        self.budget = Budget::new(status.parity, self.listed.len());
        if was_harmed {
            self.probe_tolerance()?;
        }
        Ok(())
    }
}
