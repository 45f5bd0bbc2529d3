//! Copies the pool, well or badly, uses both copies, and mixes up their directories.

use std::collections::BTreeSet;
use std::time::Duration;

use super::advice::Owner;
use crate::disk::names;
use crate::error::Error;
use crate::sim::drive::Drive;
use crate::sim::fault::{Fault, Harm, Hit, Phase};
use crate::sim::history::History;
use crate::sim::run::{Run, Step};
use crate::sim::world::{damage, drive_at, path_of};
use crate::volume::{Access, Settings};

/// What goes wrong in copying one disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    Forgotten,
    /// Its directory is named in the copy's mounts, but nothing was put there.
    Empty,
    /// Files are missing, cut short or wrong.
    Damaged,
    /// It was copied from the mounted pool some time before the others.
    Early,
}

/// The original, or the copy.
struct Side {
    drives: BTreeSet<usize>,
    /// Those of them that its mounts name.
    listed: BTreeSet<usize>,
    /// Those that may have wrong bytes, until the pool has been healthy.
    damaged: Vec<usize>,
    history: History,
}

impl Run {
    pub(super) fn copy_pool(&mut self) -> Step {
        self.mount()?;
        let mut sources = self.members();
        self.random.shuffle(&mut sources);
        let (is_hot, mut flaws) = (self.random.bool(), Vec::new());
        if let Some(added) = self.perhaps_add_unlisted()? {
            self.hit(Hit::CopyWithoutAddedDisk);
            sources.insert(0, added);
            flaws.push(Flaw::Forgotten);
        }
        let kinds = [Flaw::Forgotten, Flaw::Empty, Flaw::Damaged, Flaw::Early];
        for _ in flaws.len()..self.random.usize(..=self.budget.parity) {
            flaws.push(kinds[self.random.usize(..3 + usize::from(is_hot))]);
        }
        log::info!("copying {sources:?}, hot: {is_hot}, the first with {flaws:?}");
        self.hit(if is_hot { Hit::HotCopy } else { Hit::ColdCopy });

        let early = self.world.state().drives.clone();
        self.use_files()?;
        if !is_hot {
            self.close()?;
        }
        let (mut pairs, mut damaged) = (Vec::new(), Vec::new());
        for (at, &source) in sources.iter().enumerate() {
            let flaw = flaws.get(at).copied();
            let drive = self.copy_drive(source, &early[source], flaw);
            let copy = drive.map(|drive| self.world.state().attach(drive));
            damaged.extend(copy.filter(|_| matches!(flaw, Some(Flaw::Damaged | Flaw::Early))));
            pairs.push((source, copy));
        }
        let drives: BTreeSet<usize> = pairs.iter().filter_map(|(_, copy)| *copy).collect();
        let copy = Side { listed: drives.clone(), drives, damaged, history: self.history.clone() };
        if is_hot {
            self.use_files()?;
            self.close()?;
        }
        let original = Side {
            drives: sources.into_iter().collect(),
            listed: self.listed.clone(),
            damaged: Vec::new(),
            history: self.history.clone(),
        };

        let mut sides = [original, copy];
        for _ in 0..self.random.u8(1..5) {
            match self.random.usize(..4) {
                side @ 0..2 => self.use_alone(&mut sides, side)?,
                _ => self.mix_up(&sides, &pairs)?,
            }
        }
        self.use_alone(&mut sides, 1)?;
        self.use_alone(&mut sides, 0)
    }

    /// Adds a disk that no mount names, as one that is not yet in the config file.
    fn perhaps_add_unlisted(&mut self) -> Step<Option<usize>> {
        if self.random.u8(..3) > 0 {
            return Ok(None);
        }
        let new = self.buy_drive();
        let added = self.call(Phase::Add, |service| service.add(&path_of(new)))?;
        self.steps(Phase::Upkeep, 200)?;
        Ok(added.is_ok().then_some(new))
    }

    fn copy_drive(&mut self, source: usize, early: &Drive, flaw: Option<Flaw>) -> Option<Drive> {
        let made_at = self.random.u64(..);
        let mut copy = self.world.state().drives[source].copy(made_at);
        match flaw {
            None => Some(copy),
            Some(Flaw::Early) => Some(early.copy(made_at)),
            Some(Flaw::Forgotten | Flaw::Empty) => {
                self.hit(Hit::PartialCopy);
                (flaw == Some(Flaw::Empty)).then(|| Drive::new(copy.total))
            }
            Some(Flaw::Damaged) => {
                self.hit(Hit::BadCopy);
                // Where a copy cannot be told by its time of birth, some other sign must show.
                if !self.plan.features.births || copy.server.is_some() {
                    copy.remove_metadata([names::INDEX, names::LABELS[0]][self.random.usize(..2)]);
                }
                let faults = [Fault::FileDeleted, Fault::FileCutShort, Fault::BitFlip];
                let count = self.random.usize(1..8);
                for file in self.random.choose_multiple(copy.files(), count) {
                    damage(&mut copy, &file, faults[self.random.usize(..3)], &mut self.random);
                }
                copy.evict();
                Some(copy.copy(made_at))
            }
        }
    }

    /// Mounts one side by its own paths and changes it, which must leave the other as it is.
    fn use_alone(&mut self, sides: &mut [Side; 2], which: usize) -> Step {
        log::info!("using the {}", ["original", "copy"][which]);
        let (others, side) = (sides[1 - which].drives.clone(), &mut sides[which]);
        let before = self.world.state().changes();
        (self.listed, self.history) = (side.listed.clone(), side.history.clone());
        self.budget.harmed = side.damaged.drain(..).map(|drive| (drive, Harm::Silent)).collect();
        self.follow_advice(Owner::new(BTreeSet::new(), others.clone()))?;
        self.budget.harmed.clear();
        self.probe_tolerance()?;
        self.use_files()?;
        self.close()?;
        (side.listed, side.history) = (self.listed.clone(), self.history.clone());
        side.drives.extend(&self.listed);
        self.require_unchanged(&others, &before);
        Ok(())
    }

    /// Mounts some directories of each side. That must be refused, or use one side only.
    fn mix_up(&mut self, sides: &[Side; 2], pairs: &[(usize, Option<usize>)]) -> Step {
        let odd = self.random.usize(..pairs.len());
        let (usual, only_one) = (self.random.bool(), self.random.bool());
        self.listed.clear();
        for (at, &(source, copy)) in pairs.iter().enumerate() {
            let takes_copy = if only_one { usual != (at == odd) } else { self.random.bool() };
            let copy = copy.filter(|copy| self.world.state().drives[*copy].has_directory);
            self.listed.extend(if takes_copy { copy } else { Some(source) });
        }
        if sides.iter().any(|side| side.drives.is_disjoint(&self.listed)) {
            return Ok(());
        }
        let access = [Access::ReadOnly, Access::ReadWrite][self.random.usize(..4).min(1)];
        let accept_minority = self.random.bool();
        let before = self.world.state().changes();
        match self.open(Settings { access, accept_minority, ..self.plan.settings.clone() })? {
            Ok(service) => self.service = Some(service),
            Err(refusal) => {
                log::info!("refused: {refusal}");
                if matches!(refusal, Error::Mixed(_)) {
                    self.hit(Hit::MixtureRefused);
                }
                assert_eq!(self.world.state().changes(), before, "a refusal changed a disk");
                return Ok(());
            }
        }
        self.let_time_pass(Duration::ZERO, 100)?;
        self.let_time_pass(2 * self.plan.settings.grace, 100)?;
        let statuses = self.service().volume().disks().members();
        let present = statuses.iter().filter(|member| member.disk.is_some());
        let used: BTreeSet<usize> = present.filter_map(|member| drive_at(&member.path)).collect();
        let unused = sides.iter().find(|side| side.drives.is_disjoint(&used));
        self.unmount()?;
        self.require_unchanged(&unused.expect("two copies are mounted as one").drives, &before);
        Ok(())
    }

    fn require_unchanged(&self, drives: &BTreeSet<usize>, before: &[u64]) {
        let now = self.world.state().changes();
        for &drive in drives {
            assert_eq!(now[drive], before[drive], "drive {drive} of the other copy is changed");
        }
    }
}
