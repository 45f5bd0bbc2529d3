//! Changes the pool at bad moments, or with a bad disk.

use std::collections::BTreeSet;
use std::time::Duration;

use super::advice::Owner;
use crate::disk::{MemberState, names};
use crate::error::Error;
use crate::sim::drive::Entry;
use crate::sim::fault::{Fault, Harm, Hit, Phase};
use crate::sim::run::{Run, Step};
use crate::sim::world::path_of;

impl Run {
    /// A disk and its replacement both die. That is one loss, so the pool must bear as many more
    /// as its parity allows, and go on being written.
    pub(super) fn lose_replacement(&mut self) -> Step {
        self.mount()?;
        self.give_room();
        let mut members = self.members();
        self.random.shuffle(&mut members);
        let (old, new, dies_first) = (members[0], self.buy_drive(), self.random.bool());
        if dies_first {
            self.budget.harmed.insert(old, Harm::Lasting);
            self.break_for_good(old);
        }
        self.watch()?;
        self.use_files()?;
        log::info!("replace {old} by {new}");
        self.call(Phase::Replace, |service| service.replace(&path_of(old), &path_of(new)))?
            .expect("a disk can be replaced by a larger one");
        self.listed.insert(new);
        let steps = self.random.usize(..8);
        self.steps(Phase::Upkeep, steps)?;
        self.use_files()?;

        let member = self.service().volume().disks().member_at(&path_of(old));
        if member.is_ok_and(|member| matches!(member.state, MemberState::Leaving { .. })) {
            self.hit(if dies_first { Hit::ReplacementDied } else { Hit::BothEndsDied });
        }
        let mut gone: BTreeSet<usize> = members[..self.budget.parity].iter().copied().collect();
        gone.insert(new);
        gone.iter().for_each(|drive| self.break_for_good(*drive));
        let counted = gone.iter().filter(|drive| **drive != old);
        self.budget.harmed = counted.map(|drive| (*drive, Harm::Lasting)).collect();
        self.watch()?;
        self.use_files()?;
        if self.random.bool() {
            self.close()?;
        }
        self.follow_advice(Owner::new(gone, BTreeSet::new()))
    }

    /// Adds a disk with little room. One that cannot hold the index must be refused.
    pub(super) fn add_small_disk(&mut self) -> Step {
        self.mount()?;
        let (member, new) = (self.members()[0], self.buy_drive());
        let mut state = self.world.state();
        let Some(Entry::File(index)) = state.drives[member].find(names::INDEX) else {
            panic!("a healthy disk has no index");
        };
        let index_bytes = state.drives[member].inode(index).size() as u64;
        let free = self.random.u64(..2 * index_bytes) + [0, 1 << 20][self.random.usize(..2)];
        state.drives[new].resident = state.drives[new].total.saturating_sub(free);
        drop(state);
        log::info!("adding a drive with {free} bytes free, for an index of {index_bytes}");
        match self.call(Phase::Add, |service| service.add(&path_of(new)))? {
            Ok(()) => {
                assert!(free >= index_bytes, "a disk is added that cannot hold the index");
                self.listed.insert(new);
            }
            Err(Error::Refused(_) | Error::NoSpace) => {
                assert_eq!(self.world.state().drives[new].changes, 0, "a refusal changed a disk");
                self.hit(Hit::SmallDiskRefused);
            }
            Err(error) => panic!("cannot add: {error}"),
        }
        self.follow_advice(Owner::default())
    }

    /// Begins changes, and loses any disks that leave the files readable, even past the parity.
    pub(super) fn lose_disks_during_changes(&mut self) -> Step {
        self.mount()?;
        for _ in 0..self.random.u8(..3) {
            self.reshape()?;
            self.use_files()?;
        }
        let (mut members, mut lost) = (self.members(), BTreeSet::new());
        self.listed.extend(&members);
        self.random.shuffle(&mut members);
        for &drive in &members[..self.random.usize(1..=members.len())] {
            lost.insert(drive);
            if !self.is_readable_without(&lost) {
                lost.remove(&drive);
            }
        }
        let mut owner = Owner::default();
        owner.may_accept_loss = lost.len() > self.budget.parity;
        if owner.may_accept_loss {
            self.hit(Hit::LossPastParity);
        }
        for drive in lost {
            self.budget.harmed.insert(drive, Harm::Lasting);
            if self.random.u8(..4) == 0 {
                log::info!("drive {drive} is deleted");
                self.world.state().strike(drive, Fault::Deleted);
            } else {
                self.break_for_good(drive);
                owner.gone.insert(drive);
            }
        }
        self.let_time_pass(Duration::ZERO, 0)?;
        self.follow_advice(owner)
    }
}
