//! One seed: the life of a pool, from mount to crash to mount, following a script of actions.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;

use super::budget::Budget;
use super::drive::Drive;
use super::fault::{Hit, Phase, Stop, Tally};
use super::history::{History, Seen};
use super::model::Tree;
use super::plan::{Action, Plan};
use super::world::{Call, Stopped, World, drive_at, path_of};
use crate::disk::Role;
use crate::error::{Error, Result};
use crate::scrub::{Service, Task};
use crate::volume::{Settings, Volume};

/// What ends early if the process is stopped.
pub(super) type Step<T = ()> = Result<T, Stopped>;

pub(super) struct Run {
    pub(super) plan: Plan,
    pub(super) random: Rng,
    pub(super) world: World,
    service: Option<Arc<Service>>,
    pub(super) history: History,
    pub(super) budget: Budget,
    /// The drives that the user names in a mount.
    pub(super) listed: BTreeSet<usize>,
    /// What happened in the last call.
    pub(super) last: Call,
    /// Whether users go on while background work is done.
    pub(super) disturbs: bool,
}

/// Returns what was hit, and a hash of every request that was made of the disks.
pub(super) fn run(seed: u64, faulty: bool) -> (Tally, u64) {
    let mut random = Rng::with_seed(seed);
    let mut run = Run::new(Plan::new(&mut random, faulty), random);
    for action in run.plan.script.clone() {
        log::info!("{action:?}, with {:?} harmed", run.budget.harmed);
        run.disturbs = matches!(action, Action::Work | Action::Compact | Action::Reshape);
        run.attempt(|run| run.act(action));
    }
    run.finish();
    let state = run.world.state();
    (state.tally.clone(), state.trail)
}

impl Run {
    pub(super) fn new(plan: Plan, mut random: Rng) -> Self {
        log::info!("{plan:?}");
        let run = Self {
            world: World::new(random.u64(..), &plan.sizes),
            service: None,
            history: History::new(Tree::new()),
            budget: Budget::new(plan.geometry.parity(), plan.sizes.len()),
            listed: (0..plan.sizes.len()).collect(),
            last: Call::default(),
            disturbs: false,
            plan,
            random,
        };
        for drive in &mut run.world.state().drives {
            if run.plan.cramped {
                drive.resident = drive.total - (1 << 20) - drive.total / 14;
            }
        }
        Volume::create(Arc::new(run.world.clone()), &run.paths(), run.plan.geometry)
            .expect("a pool can be made");
        if run.plan.sizes.iter().any(|size| *size != run.plan.sizes[0]) {
            run.hit(Hit::MixedSizes);
        }
        run
    }

    fn act(&mut self, action: Action) -> Step {
        match action {
            Action::Operate => (0..self.random.u8(1..6)).try_for_each(|_| self.operate_at_random()),
            Action::Read => self.read(),
            Action::Sync => self.sync(),
            Action::Wait => self.wait(),
            Action::Work => self.work(),
            Action::Compact => self.compact(),
            Action::Remount => self.close(),
            Action::Shred => self.shred(),
            Action::Crowd => self.crowd(),
            Action::Maintain => self.maintain(),
            Action::Reshape => self.reshape(),
            Action::Stop => self.stop_soon(),
            Action::Strike => self.strike(),
            Action::Cure => self.cure(),
            Action::Spare => self.spare(),
            Action::Lose => self.lose(),
            Action::Outage => self.outage(),
            Action::Mend => self.mend(),
            Action::Probe => self.probe(),
        }
    }

    /// Mounts the pool if need be, and does something that a crash may cut short.
    pub(super) fn attempt(&mut self, work: impl FnOnce(&mut Self) -> Step) {
        while self.service.is_none() {
            if self.mount().is_err() {
                self.service = None;
            }
        }
        if work(self).is_err() {
            self.service = None;
        }
    }

    fn finish(&mut self) {
        self.attempt(|_| Ok(()));
        self.plan.faults.clear();
        self.disturbs = false;
        self.world.state().fuses.clear();
        self.attempt(Self::mend);
        self.attempt(Self::close);
        if self.budget.harmed.is_empty() && self.random.bool() {
            self.ordeal();
        }
    }

    pub(super) fn hit(&self, hit: Hit) {
        self.world.state().tally.add(hit, 1);
    }

    pub(super) fn paths(&self) -> Vec<PathBuf> {
        self.listed.iter().copied().map(path_of).collect()
    }

    pub(super) fn service(&self) -> Arc<Service> {
        Arc::clone(self.service.as_ref().expect("the pool is mounted"))
    }

    /// The drives of the pool's members.
    pub(super) fn members(&self) -> Vec<usize> {
        let seats = self.service().volume().disks.seats();
        seats.iter().filter_map(|seat| drive_at(&seat.path)).collect()
    }

    /// Calls into the product, which is the only time that fuses burn.
    pub(super) fn call<T>(&mut self, phase: Phase, work: impl FnOnce(&Service) -> T) -> Step<T> {
        let service = self.service();
        let world = self.world.clone();
        self.guard(phase, || {
            world.state().call.disks = Some(Arc::clone(&service.volume().disks));
            work(&service)
        })
    }

    fn guard<T>(&mut self, phase: Phase, work: impl FnOnce() -> T) -> Step<T> {
        self.world.state().call = Call::default();
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.last = std::mem::take(&mut self.world.state().call);
        let outcome = outcome.map_err(|panic| {
            *panic.downcast::<Stopped>().unwrap_or_else(|panic| resume_unwind(panic))
        });
        if let Some(service) = &self.service {
            let disks = &service.volume().disks;
            let needed = disks.count_failing(|_| false);
            self.budget.may_split |= needed <= 2 * disks.geometry().parity();
        }
        if self.last.struck {
            self.hit(Hit::FaultIn(self.refine(phase)));
        }
        match self.last.stop {
            Some(stop) => {
                self.hit(Hit::StopIn(self.refine(phase)));
                Err(self.stop(stop))
            }
            None => outcome,
        }
    }

    /// What the last call was really busy with.
    fn refine(&self, phase: Phase) -> Phase {
        if phase == Phase::Commit && self.last.in_checkpoint {
            return Phase::Checkpoint;
        } else if phase != Phase::Upkeep {
            return phase;
        }
        let seats = self.service().volume().disks.seats();
        let leaving = seats.iter().find_map(|seat| match seat.member.role {
            Role::Leaving { successor } => {
                Some(successor.map_or(Phase::Remove, |_| Phase::Replace))
            }
            _ => None,
        });
        match self.service().progress().map(|progress| progress.task) {
            Some(Task::Repair) => Phase::Repair,
            Some(Task::Drain) => leaving.unwrap_or(Phase::Sparing),
            Some(Task::Scrub) => Phase::Scrub,
            Some(Task::Rebalance) => Phase::Add,
            Some(Task::Convert) => Phase::Convert,
            None => phase,
        }
    }

    pub(super) fn stop(&mut self, stop: Stop) -> Stopped {
        log::info!("stopped by {stop:?}");
        self.hit(Hit::Stop(stop));
        if stop != Stop::Kill {
            self.world.state().cut_power();
        } else if self.random.bool() {
            self.world.state().drives.iter_mut().for_each(Drive::evict);
        }
        Stopped
    }

    /// Demands success, unless more disks are harmed than the pool may lose.
    pub(super) fn demand<T>(&self, result: Result<T>, what: &str) -> Option<T> {
        let judge = |error: &Error| {
            assert!(self.budget.is_overdrawn(), "cannot {what}: {error}");
            log::info!("cannot {what}: {error}");
            self.hit(Hit::ErrorPastLimit);
        };
        result.inspect_err(judge).ok()
    }

    fn mount(&mut self) -> Step {
        // Two sets of disks that may each be written alone need not meet, and one that is mounted
        // without the other cannot know what it missed.

        if self.budget.is_overdrawn() && self.budget.may_split {
            self.cure_all();
        }
        self.trouble(3);
        let mut settings = self.plan.settings.clone();
        let mut service = self.open(&settings)?;
        if matches!(service, Err(Error::Minority(_) | Error::Mixed(_)))
            && !self.budget.is_overdrawn()
        {
            settings.accept_minority = true;
            service = self.open(&settings)?;
        }
        if service.as_ref().is_ok_and(|service| service.read_only()) {
            self.service = service.ok();
            self.hit(Hit::MinorityMount);
            self.recognise()?;
            settings.accept_minority = !self.budget.is_overdrawn();
            if !settings.accept_minority {
                self.cure_all();
                return Err(Stopped);
            }
            service = self.open(&settings)?;
        }
        let was_cured = self.is_cured();
        self.service = match service {
            Err(error) if self.budget.is_overdrawn() && !was_cured => {
                log::info!("cannot mount: {error}");
                self.hit(Hit::RefusalPastLimit);
                self.cure_all();
                return Ok(());
            }
            other => Some(other.unwrap_or_else(|error| panic!("cannot mount: {error}"))),
        };
        let Some((tree, is_older)) = self.recognise()? else {
            assert!(!was_cured, "files stay unreadable with every disk back");
            self.cure_all();
            return Err(Stopped);
        };
        if is_older {
            self.hit(Hit::Rollback);
        }
        self.history = History::new(tree);
        self.relist();
        Ok(())
    }

    fn open(&mut self, settings: &Settings) -> Step<Result<Arc<Service>>> {
        let (world, mut paths) = (Arc::new(self.world.clone()), self.paths());
        self.random.shuffle(&mut paths);
        log::info!("mounting {paths:?}");
        self.guard(Phase::Recovery, || Service::open_on(world, &paths, settings.clone()))
    }

    /// Finds which tree a mount has, or `None` if it rightly cannot be read whole.
    fn recognise(&mut self) -> Step<Option<(Tree, bool)>> {
        let seen =
            self.call(Phase::Request, |service| Seen::read(&service.volume(), &BTreeSet::new()))?;
        let Some(mut seen) = self.demand(seen, "read the tree") else {
            return Ok(None);
        };
        if seen.unreadable.is_empty() {
            return Ok(Some(self.history.identify(&seen)));
        } else if self.budget.is_overdrawn() && !self.history.has_divisible() {
            self.history.identify(&seen);
        }
        let failure = seen.unreadable.pop_first().map(|(_, error)| error);
        self.demand(failure.map_or(Ok(()), Err), "read a file");
        Ok(None)
    }

    /// Has the user catch up with the disks that have joined or left for good.
    pub(super) fn relist(&mut self) {
        let members: BTreeSet<usize> = self.members().into_iter().collect();
        if !self.listed.is_subset(&members) {
            self.hit(Hit::DiskLeft);
        }
        self.listed = members;
    }

    pub(super) fn close(&mut self) -> Step {
        self.trouble(3);
        let closed = self.call(Phase::Close, Service::close)?;
        self.acknowledge(closed, "close");
        self.service = None;
        Ok(())
    }
}
