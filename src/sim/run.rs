//! One seed: the life of a pool, from mount to crash to mount, following a script of actions.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;

use super::budget::Budget;
use super::drive::Drive;
use super::encryption::{PASSPHRASE, new_key};
use super::fault::{Hit, Phase, Stop, StoreHit, Tally};
use super::history::History;
use super::model::Tree;
use super::plan::{Action, Plan};
use super::world::{Call, Stopped, World, drive_at, path_of};
use crate::crypto::ledger;
use crate::disk::{DiskKind, MemberState};
use crate::error::{Error, Result};
use crate::maintenance::Activity;
use crate::service::Service;
use crate::volume::Volume;

/// The result of an action, which is `Err` if the simulated process was stopped in the middle of
/// it.
pub(super) type Step<T = ()> = Result<T, Stopped>;

pub(super) struct Run {
    pub(super) plan: Plan,
    pub(super) random: Rng,
    pub(super) world: World,
    pub(super) service: Option<Arc<Service>>,
    /// The pool was closed with nothing going wrong, and has not been opened since.
    pub(super) closed_well: bool,
    pub(super) history: History,
    pub(super) budget: Budget,
    /// The drives that the user names in a mount.
    pub(super) listed: BTreeSet<usize>,
    /// Those of them that were metadata-only disks when the list was last brought up to date.
    pub(super) metadata_only: BTreeSet<usize>,
    /// What happened in the last call.
    pub(super) last: Call,
    /// Whether users go on while background work is done.
    pub(super) disturbs: bool,
}

/// Returns what was hit, and a hash of every request that was made of the disks.
pub(super) fn run(seed: u64, faulty: bool) -> (Tally, u64) {
    let mut random = Rng::with_seed(seed);
    play(Run::new(Plan::new(&mut random, faulty), random))
}

/// Like `run` with faults, but some or all of the disks are buckets.
pub(super) fn run_on_buckets(seed: u64) -> (Tally, u64) {
    let mut random = Rng::with_seed(seed);
    let buckets = [1, 2, 4, 4][Rng::with_seed(!seed).usize(..4)];
    let run = Run::new(Plan { buckets, ..Plan::new(&mut random, true) }, random);
    run.hit(Hit::Store(if buckets == 4 { StoreHit::OnlyBuckets } else { StoreHit::SomeBuckets }));
    play(run)
}

fn play(mut run: Run) -> (Tally, u64) {
    for action in run.plan.script.clone() {
        log::info!("{action:?}, with {:?} harmed", run.budget.harmed);
        run.disturbs =
            matches!(action, Action::Work | Action::Compact | Action::Scatter | Action::Reshape);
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
            world: World::new(random.u64(..), &plan.sizes, plan.features),
            service: None,
            closed_well: true,
            history: History::new(Tree::new()),
            budget: Budget::new(plan.geometry.parity(), plan.sizes.len()),
            listed: (0..plan.sizes.len()).collect(),
            metadata_only: BTreeSet::new(),
            last: Call::default(),
            disturbs: false,
            plan,
            random,
        };
        let mut state = run.world.state();
        state.stores.share = run.plan.buckets;
        state.drives = run.plan.sizes.iter().map(|size| state.new_drive(*size)).collect();
        drop(state);
        for (number, drive) in run.world.state().drives.iter_mut().enumerate() {
            drive.beside = run.plan.beside.get(number).copied().flatten();
            if run.plan.short_of_room && drive.server.is_none() {
                drive.resident = drive.total - (1 << 20) - drive.total / 14;
            }
        }
        ledger::begin();
        let key = run.plan.settings.key.is_some().then(|| new_key(PASSPHRASE));
        run.world.state().is_encrypted = key.is_some();
        Volume::create_with(
            Arc::new(run.world.clone()),
            &run.paths(),
            run.plan.geometry,
            key.as_ref(),
        )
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
            Action::Scatter => self.scatter(),
            Action::Remount => self.close(),
            Action::Shred => self.shred(),
            Action::Crowd => self.crowd(),
            Action::Snapshot => self.use_snapshots(),
            Action::ChangeCompression => self.change_compression(),
            Action::Rewrap => self.rewrap(),
            Action::AddMetadataOnly => self.add_metadata_only(),
            Action::LoseMetadataOnly => self.lose_metadata_only_in_crash(),
            Action::Maintain => self.maintain(),
            Action::Reshape => self.reshape(),
            Action::Stop => self.stop_soon(),
            Action::Strike => self.strike(),
            Action::Cure => self.cure(),
            Action::Spare => self.spare(),
            Action::Lose => self.lose(),
            Action::Outage => self.outage(),
            Action::Heal => self.heal(),
            Action::Probe => self.probe(),
            Action::RemoveSlowly => self.remove_slowly(),
            Action::Starve => self.starve(),
            Action::SeekAdvice => self.seek_advice(),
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
        self.attempt(Self::heal);
        self.attempt(Self::close);
        if self.budget.harmed.is_empty() && self.random.bool() {
            self.final_checks();
        }
        if self.budget.harmed.is_empty() && self.plan.probes_work {
            self.in_clone(Self::play_owner);
        }
    }

    /// Does something in a clone of the world, which has had a power cut and gets no further
    /// faults or crashes unasked. This world goes on as if nothing had happened.
    pub(super) fn in_clone(&mut self, work: impl FnOnce(&mut Self) -> Step) {
        let mut clone = Self {
            plan: Plan { faults: Vec::new(), ..self.plan.clone() },
            random: self.random.fork(),
            world: self.world.fork(),
            service: None,
            closed_well: self.closed_well,
            history: self.history.clone(),
            budget: self.budget.clone(),
            listed: self.listed.clone(),
            metadata_only: self.metadata_only.clone(),
            last: Call::default(),
            disturbs: false,
        };
        work(&mut clone).expect("nothing stops the process in a clone");
        log::info!("back from the clone");
        let (mut state, theirs) = (self.world.state(), clone.world.state());
        state.tally.merge(&theirs.tally);
        state.note(theirs.trail);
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
        let statuses = self.service().volume().disks().members();
        statuses.iter().filter_map(|member| drive_at(&member.path)).collect()
    }

    /// The drives of the members that are metadata-only disks.
    pub(super) fn metadata_only_members(&self) -> BTreeSet<usize> {
        let statuses = self.service().volume().disks().members();
        let chosen = statuses.iter().filter(|member| member.kind == DiskKind::MetadataOnly);
        chosen.filter_map(|member| drive_at(&member.path)).collect()
    }

    /// Calls into the product. Scheduled faults and crashes happen only during such a call.
    pub(super) fn call<T>(&mut self, phase: Phase, work: impl FnOnce(&Service) -> T) -> Step<T> {
        let service = self.service();
        let world = self.world.clone();
        self.guard(phase, || {
            world.state().call.disks = Some(Arc::clone(service.volume().disks()));
            work(&service)
        })
    }

    /// Runs product code, catches the unwinding by which a simulated crash ends it, and counts the
    /// faults that struck meanwhile.
    pub(super) fn guard<T>(&mut self, phase: Phase, work: impl FnOnce() -> T) -> Step<T> {
        self.world.state().call = Call::default();
        let outcome = catch_unwind(AssertUnwindSafe(work));
        // The world must not be locked as the last call's disks are dropped: a bucket may release
        // its lease then.
        let call = self.world.state().call.end();
        self.last = call;
        let outcome = outcome.map_err(|panic| {
            *panic.downcast::<Stopped>().unwrap_or_else(|panic| resume_unwind(panic))
        });
        if let Some(service) = &self.service {
            let disks = &Arc::clone(service.volume().disks());
            let needed = disks.count_failing(|_| false);
            self.budget.voters = self.budget.voters.min(needed);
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
        let statuses = self.service().volume().disks().members();
        let leaving = statuses.iter().find_map(|member| match member.state {
            MemberState::Leaving { successor } => {
                Some(successor.map_or(Phase::Remove, |_| Phase::Replace))
            }
            _ => None,
        });
        match self.service().progress().map(|progress| progress.task) {
            Some(Activity::Repair) => Phase::Repair,
            Some(Activity::Drain) => leaving.unwrap_or(Phase::Sparing),
            Some(Activity::Scrub) => Phase::Scrub,
            Some(Activity::Rebalance) => Phase::Add,
            Some(Activity::Convert) => Phase::Convert,
            Some(Activity::Defragment) => Phase::Defragment,
            None => phase,
        }
    }

    pub(super) fn stop(&mut self, stop: Stop) -> Stopped {
        log::info!("stopped by {stop:?}");
        self.hit(Hit::Stop(stop));
        self.world.state().stores.process += 1;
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

    /// Updates the drives that the user names in a mount to the pool's present members.
    pub(super) fn relist(&mut self) {
        let members: BTreeSet<usize> = self.members().into_iter().collect();
        if !self.listed.is_subset(&members) {
            self.hit(Hit::DiskLeft);
        }
        self.listed = members;
        self.metadata_only = self.metadata_only_members();
    }

    pub(super) fn close(&mut self) -> Step {
        self.trouble(3);
        let closed = self.call(Phase::Close, Service::close)?;
        self.closed_well = closed.is_ok() && !self.last.struck && !self.last.pinched;
        self.acknowledge(closed, "close");
        self.service = None;
        Ok(())
    }
}
