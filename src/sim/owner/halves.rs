//! Mounts a pool with a different part of its disks each time, and gives no flag.
//!
//! With a parity of half the disks or more, two such parts need have no disk in common. Yet no
//! mount that can be written may lack anything that an earlier one acknowledged.

use std::collections::BTreeSet;
use std::time::Duration;

use super::advice::Owner;
use crate::error::Error;
use crate::meta::InodeId;
use crate::service::Shape;
use crate::sim::fault::{Fault, Harm, Hit, Phase, Stop};
use crate::sim::operation::Operation;
use crate::sim::run::{Run, Step};

impl Run {
    pub(super) fn mount_halves(&mut self) -> Step {
        if (3..8).contains(&self.listed.len()) && self.random.u8(..4) > 0 {
            self.raise_parity()?;
        }
        self.budget.harmed = self.listed.iter().map(|drive| (*drive, Harm::Passing)).collect();
        // The drives that had the last acknowledged write.
        let mut writers = self.listed.clone();
        for round in 0..self.random.u32(2..6) {
            let away = match self.random.u8(..4) > 0 {
                _ if round == 0 => self.some_drives(1),
                true if writers.len() <= self.budget.parity => writers.clone(),
                _ => self.some_drives(self.budget.parity),
            };
            self.cure_all();
            self.unplug(&away);
            if writers.is_subset(&away) {
                self.hit(Hit::OtherHalfMounted);
            }
            match self.open(self.plan.settings.clone())? {
                Ok(service) if service.read_only() && self.random.bool() => {
                    self.service = Some(service);
                    break;
                }
                Ok(service) if service.read_only() => continue,
                Ok(service) => self.service = Some(service),
                Err(Error::TooFewDisks(_) | Error::Unreadable(_)) => continue,
                Err(error) => panic!("cannot mount: {error}"),
            }
            if !self.adopt_tree()? {
                break;
            }
            let present: Vec<usize> = self.listed.difference(&away).copied().collect();
            let dropping = self.random.choose_multiple(present, self.budget.parity - away.len());
            let away: BTreeSet<usize> = away.into_iter().chain(dropping).collect();
            self.unplug(&away);
            self.let_time_pass(Duration::ZERO, 0)?;
            self.operate(Operation::SetOwner(InodeId::ROOT, 5000 + round))?;
            self.use_files()?;
            writers = &self.listed - &away;
            if self.random.bool() {
                self.close()?;
            } else {
                self.stop(Stop::PowerCut);
                self.service = None;
            }
        }
        self.follow_advice(Owner::default())
    }

    /// Converts the pool to a parity of more than half its disks, if it has the room.
    fn raise_parity(&mut self) -> Step {
        self.mount()?;
        let width = self.listed.difference(&self.metadata_only).count();
        let shape =
            Shape { width: Some(width), parity: Some(width / 2 + 1), mode: Some(1), layout: None };
        let converted = self.call(Phase::Convert, |service| service.convert(shape))?;
        log::info!("{shape:?}: {converted:?}");
        self.heal()?;
        self.close()
    }

    /// Up to `most` of the pool's drives.
    fn some_drives(&mut self, most: usize) -> BTreeSet<usize> {
        let count = self.random.usize(..=most);
        self.random.choose_multiple(self.listed.clone(), count).into_iter().collect()
    }

    fn unplug(&self, drives: &BTreeSet<usize>) {
        log::info!("without drives {drives:?}");
        drives.iter().for_each(|drive| self.world.state().strike(*drive, Fault::Unplugged));
    }
}
