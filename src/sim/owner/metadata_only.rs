//! Loses every metadata-only disk, which the budget of faults would not allow.

use std::collections::BTreeSet;
use std::time::Duration;

use super::advice::Owner;
use crate::error::Result;
use crate::service::{PoolState, Service};
use crate::sim::fault::{Fault, Harm, Hit, Phase, Stop};
use crate::sim::history::{History, Seen};
use crate::sim::run::{Run, Step};
use crate::volume::{Access, Commit, Settings};

impl Run {
    /// In clones of the world, they are lost in a crash that comes right after an `fsync`.
    pub(in crate::sim) fn lose_metadata_only_in_crash(&mut self) -> Step {
        if !self.commit_to(Commit::Periodic)? {
            return Ok(());
        }
        self.history.acknowledge();
        (0..self.random.u8(1..4)).try_for_each(|_| self.operate_at_random())?;
        if !self.commit_to(Commit::Quick)? {
            return Ok(());
        }
        let since_voters = self.history.clone();
        self.history.acknowledge();
        let (volume, lost) = (self.service().volume(), self.metadata_only_members());
        if !volume.is_durable(volume.sequence()) {
            self.hit(Hit::QuickCommit);
        }
        if self.budget.is_overdrawn() || lost.is_empty() {
            return Ok(());
        }
        self.read_without(&lost, &since_voters);
        let members = self.members();
        self.in_clone(|run| {
            run.listed.extend(members);
            run.history = since_voters;
            run.go_on_without(&lost)
        });
        Ok(())
    }

    fn commit_to(&mut self, how: Commit) -> Step<bool> {
        let committed = self.call(Phase::Commit, |service| service.volume().commit(how))?;
        Ok(self.demand_with_room(committed, "commit"))
    }

    /// With as many data disks lost too as the parity, a mount has every acknowledged write or is
    /// refused. With the flag that the refusal names, it has all that the voters were given.
    fn read_without(&mut self, metadata_only: &BTreeSet<usize>, since_voters: &History) {
        let is_data = |drive: &usize| !metadata_only.contains(drive);
        let mut lost: BTreeSet<usize> =
            self.budget.harmed.keys().copied().filter(is_data).collect();
        let sound = self.members().into_iter().filter(|own| is_data(own) && !lost.contains(own));
        let sound: Vec<usize> = sound.collect();
        lost.extend(self.random.choose_multiple(sound, self.budget.parity - lost.len()));
        let world = self.world_without(&(&lost | metadata_only));
        let read = |accept_minority| -> Result<Seen> {
            let service = self.open_clone(&world, Access::ReadOnly, accept_minority)?;
            let seen = Seen::read(&service.volume(), &BTreeSet::new())?;
            assert!(seen.unreadable.is_empty(), "in the clone: {:?}", seen.unreadable);
            Ok(seen)
        };
        match read(false) {
            Ok(seen) => drop(self.history.identify(&seen)),
            Err(refusal) => {
                assert!(refusal.to_string().contains("--accept-minority"), "{refusal}");
                self.hit(Hit::QuickCommitsMissed);
                since_voters.identify(&read(true).expect("the flag mounts it"));
            }
        }
    }

    /// The pool is written without them, and then they return.
    fn go_on_without(&mut self, lost: &BTreeSet<usize>) -> Step {
        self.cure_all();
        self.give_room();
        lost.iter().for_each(|drive| self.world.state().strike(*drive, Fault::Unplugged));
        let settings = Settings { accept_minority: true, ..self.plan.settings.clone() };
        self.service = Some(self.open(settings)?.expect("the flag mounts it"));
        assert!(self.adopt_tree()?, "files cannot be read");
        self.hit(Hit::QuickCommitsGivenUp);
        self.use_files()?;
        if self.random.bool() {
            self.stop(Stop::PowerCut);
            self.service = None;
        }
        self.cure_all();
        self.follow_advice(Owner::default())
    }

    /// Once the pool has noticed, nothing depends on them, and no flag is needed.
    pub(super) fn lose_metadata_only_while_mounted(&mut self) -> Step {
        self.mount()?;
        self.give_room();
        self.use_files()?;
        self.hit(Hit::MetadataOnlyLostWhileMounted);
        let gone = self.metadata_only_members();
        gone.iter().for_each(|drive| self.world.state().strike(*drive, Fault::Unplugged));
        if self.random.bool() {
            self.watch()?;
        } else {
            self.let_time_pass(Duration::ZERO, 20)?;
            self.use_files()?;
        }
        let status = self.call(Phase::Upkeep, Service::status)?;
        assert!(status.state != PoolState::Healthy && !status.quick_fsync, "{status:?}");
        self.test_tolerance(&status);
        if self.random.bool() {
            self.stop(Stop::PowerCut);
            self.service = Some(self.open(self.plan.settings.clone())?.expect("it needs no flag"));
            assert!(!self.service().read_only() && self.adopt_tree()?);
        }
        self.budget.harmed = gone.iter().map(|drive| (*drive, Harm::Lasting)).collect();
        self.follow_advice(Owner::new(gone, BTreeSet::new()))
    }
}
