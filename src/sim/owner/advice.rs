//! Does what `status` and refusals advise, and nothing else, until the pool is healthy.
//!
//! Where advice leaves a choice, the owner brings back every disk that can come back before giving
//! any flag. Only the disks that are gone for good are replaced.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use crate::disk::{DiskKind, MemberState, MemberStatus};
use crate::error::Error;
use crate::maintenance::Scope;
use crate::meta::InodeId;
use crate::service::{Advice, PoolState, Service};
use crate::sim::fault::{Fault, Harm, Hit, Phase, Stop};
use crate::sim::history::{History, Seen};
use crate::sim::operation::Operation;
use crate::sim::run::{Run, Step};
use crate::sim::world::{drive_at, path_of};
use crate::volume::{Access, Commit, Settings};

/// After so many looks at the status, the advice is taken to lead nowhere.
const ROUNDS_MAX: usize = 150;

/// What the owner knows and detfs does not.
#[derive(Default)]
pub(super) struct Owner {
    /// The drives that will never work again.
    pub(super) gone: BTreeSet<usize>,
    /// The drives of another copy of the pool.
    pub(super) others: BTreeSet<usize>,
    /// Whether so much is gone that `--accept-loss` may be needed.
    pub(super) may_accept_loss: bool,
    replaced: BTreeSet<usize>,
    /// The flags for the next mount.
    accept_minority: bool,
    accept_loss: bool,
    /// The disks that are left know that they are out of date, so only salvage may read them.
    must_salvage: bool,
}

impl Owner {
    pub(super) fn new(gone: BTreeSet<usize>, others: BTreeSet<usize>) -> Self {
        Self { gone, others, ..Self::default() }
    }
}

fn drive_named(path: &str) -> usize {
    drive_at(Path::new(path)).expect("advice names a drive")
}

impl Run {
    /// In a clone of the world as it is now, some disks turn out to be gone for good.
    pub(in crate::sim) fn seek_advice(&mut self) -> Step {
        let members = self.members();
        self.in_clone(|run| {
            // Disks that were sound are lost too only if there is no silent harm. With it, being
            // able to read the files says little about whether the pool can recover.
            let is_reckless = run.budget.with(Harm::Silent).is_empty() && run.random.bool();
            let mut gone = BTreeSet::new();
            for drive in members {
                let is_troubled = run.budget.harmed.contains_key(&drive)
                    || run.world.state().drives[drive].is_away();
                if (is_troubled || is_reckless) && run.random.bool() {
                    gone.insert(drive);
                }
            }
            if run.budget.is_overdrawn() && run.budget.accepted_minority {
                run.cure_all();
            }
            while !run.is_readable_without(&gone) {
                gone.pop_last().expect("the pool is readable once all its disks are back");
            }
            gone.iter().for_each(|drive| run.break_for_good(*drive));
            // A broken drive that is still readable may hold a later tree, whose files are on the
            // drives that are away. Unplug it too in that case.
            let is_away = |drive: &usize| run.world.state().drives[*drive].is_away();
            if !run.is_readable_without(&gone.iter().copied().filter(is_away).collect()) {
                gone.iter().for_each(|drive| run.world.state().strike(*drive, Fault::Unplugged));
            }
            let lost = run.budget.with(Harm::Lasting).into_iter().chain(gone.iter().copied());
            let may_accept_loss = lost.collect::<BTreeSet<_>>().len() > run.budget.parity;
            run.follow_advice(Owner { gone, may_accept_loss, ..Owner::default() })
        });
        Ok(())
    }

    /// Unplugs a drive, shuts its filesystem down, or makes that read-only.
    pub(super) fn break_for_good(&mut self, drive: usize) {
        let fault = [Some(Fault::Unplugged), Some(Fault::ShutDown), None][self.random.usize(..3)];
        log::info!("drive {drive} is gone for good: {fault:?}");
        match fault {
            Some(fault) => self.world.state().strike(drive, fault),
            None => {
                self.world.state().drives[drive].read_only = true;
                self.world.state().await_renewals();
            }
        }
    }

    /// Whether a salvage mount of all the other drives shows every acknowledged byte.
    pub(super) fn is_readable_without(&self, gone: &BTreeSet<usize>) -> bool {
        let world = self.world_without(gone);
        let count = world.state().drives.len();
        (0..count).for_each(|drive| world.state().cure(drive));
        let service = self.open_copy(&world, Access::Salvage);
        let seen = service.and_then(|service| Seen::read(&service.volume(), &BTreeSet::new()));
        seen.is_ok_and(|seen| seen.unreadable.is_empty() && self.history.find(&seen).is_some())
    }

    /// Leaves the pool mounted and healthy, with every acknowledged byte. Only a loss past the
    /// parity may end in salvage instead.
    pub(super) fn follow_advice(&mut self, mut owner: Owner) -> Step {
        let mut pause = Duration::from_millis(250);
        for round in 1.. {
            if self.service.is_none() && !self.mount_as_advised(&mut owner)? {
                if owner.must_salvage {
                    return Ok(());
                }
                assert!(round < ROUNDS_MAX, "no advice leads to a mount");
                continue;
            }
            let steps = 1 << self.random.u8(..10);
            let is_idle = self.let_time_pass(pause, steps)?;
            let (status, advice) = self.call(Phase::Upkeep, Service::assess)?;
            log::info!("{:?}, {} may fail: {advice:?}", status.state, status.tolerance);
            let is_done = status.state == PoolState::Healthy && !status.read_only && is_idle;
            if is_done || self.random.u8(..4) == 0 {
                self.test_tolerance(&status);
            }
            if is_done {
                // With snapshots every change may need room, so this advice is followed too.
                if advice.contains(&Advice::Full) && status.snapshots.count > 0 {
                    self.give_room();
                }
                break;
            }
            assert!(round < ROUNDS_MAX, "the advice does not lead to health: {status:?}");
            pause = (pause * 2).min(Duration::from_secs(300));
            for piece in &advice {
                if self.act_on(piece, &mut owner)? {
                    pause = Duration::from_millis(250);
                    break;
                }
            }
            if round < 8 && self.random.u8(..12) == 0 {
                self.stop(Stop::PowerCut);
                self.service = None;
            }
        }
        self.hit(Hit::AdvisedToHealth);
        assert!(self.adopt_tree()?, "a healthy pool has unreadable files");
        let change = Operation::SetOwner(InodeId::ROOT, self.random.u32(1..1000));
        assert!(self.operate(change)?, "a healthy pool cannot be changed");
        let committed =
            self.call(Phase::Commit, |service| service.volume().commit(Commit::Sync))?;
        committed.expect("a healthy pool can commit");
        self.history.acknowledge();
        self.drop_departed();
        Ok(())
    }

    /// Does what the pool's threads do, whose failures show in the status. Returns whether there
    /// is no work left.
    pub(super) fn let_time_pass(&mut self, time: Duration, steps: usize) -> Step<bool> {
        self.world.state().clock += time;
        let grace = self.plan.settings.grace;
        self.call(Phase::Upkeep, |service| {
            let note = |error: Error| log::info!("in the background: {error}");
            service.watch(grace).unwrap_or_else(note);
            service.tick().unwrap_or_else(note);
            let step = |_| service.step(Scope::All).map_err(note);
            let last = (0..steps).map(step).find(|worked| *worked != Ok(true));
            last == Some(Ok(false))
        })
    }

    /// Demands that the mount lacks nothing that was acknowledged, and goes on from its tree.
    /// Returns false if some of it cannot be read.
    pub(super) fn adopt_tree(&mut self) -> Step<bool> {
        let seen =
            self.call(Phase::Request, |service| Seen::read(&service.volume(), &BTreeSet::new()))?;
        match seen {
            Ok(seen) if seen.unreadable.is_empty() => {
                self.history = History::new(self.history.identify(&seen).0);
                return Ok(true);
            }
            Ok(seen) if !self.history.has_divisible() => drop(self.history.identify(&seen)),
            _ => {}
        }
        Ok(false)
    }

    /// Returns whether the pool is mounted.
    fn mount_as_advised(&mut self, owner: &mut Owner) -> Step<bool> {
        let (accept_minority, accept_loss) = (owner.accept_minority, owner.accept_loss);
        let settings = Settings { accept_minority, accept_loss, ..self.plan.settings.clone() };
        match self.open(settings)? {
            Ok(service) => self.service = Some(service),
            Err(refusal) => return self.act_on_refusal(&refusal, owner).map(|()| false),
        }
        (owner.accept_minority, owner.accept_loss) = (false, false);
        if !self.service().read_only() {
            self.adopt_tree()?;
            self.drop_departed();
        }
        Ok(true)
    }

    /// Takes the disks that have left the pool off the list, as a mount tells the owner to.
    fn drop_departed(&mut self) {
        let members = self.members();
        self.listed.retain(|drive| members.contains(drive));
    }

    fn act_on_refusal(&mut self, refusal: &Error, owner: &mut Owner) -> Step {
        let words = refusal.to_string();
        log::info!("refused: {words}");
        if self.bring_back_any(owner) {
            Ok(())
        } else if matches!(refusal, Error::NoSpace) || words.contains("free some space") {
            self.give_room();
            Ok(())
        } else if matches!(refusal, Error::Mixed(_)) && words.contains("an empty directory") {
            self.empty_old_disks(&words);
            Ok(())
        } else if words.contains("--accept-loss") && !owner.accept_loss {
            self.accept_loss(owner)
        } else if words.contains("--accept-minority") && !owner.accept_minority {
            self.accept_minority(owner)
        } else if owner.accept_loss
            && (words.contains("the newest index is lost") || self.has_lost_every_data_disk(owner))
        {
            owner.must_salvage = true;
            Ok(())
        } else {
            panic!("a readable pool is locked: {words}")
        }
    }

    fn has_lost_every_data_disk(&self, owner: &Owner) -> bool {
        let is_gone = |drive: usize| {
            owner.gone.contains(&drive) || !self.world.state().drives[drive].has_label()
        };
        let is_lost = |member: &MemberStatus| {
            member.kind == DiskKind::MetadataOnly
                || member.state == MemberState::Vacated
                || drive_at(&member.last_seen_at).is_some_and(is_gone)
        };
        let seen = self.open_copy(&self.world.fork(), Access::Salvage);
        seen.is_ok_and(|seen| seen.volume().disks().members().iter().all(is_lost))
    }

    /// Empties the disks that a refusal names as old. Only a disk that was copied early may be.
    fn empty_old_disks(&mut self, refusal: &str) {
        let (_, sides) = refusal.split_once("the old copy on ").expect("the old side is named");
        let (old, _) = sides.split_once(" and the newer").expect("the newer side is named");
        for drive in old.split(", ").map(drive_named) {
            assert!(self.budget.harmed.contains_key(&drive), "a sound disk is called old");
            log::info!("drive {drive} is emptied");
            self.world.state().drives[drive].empty();
        }
    }

    /// Returns whether the owner did anything.
    fn act_on(&mut self, advice: &Advice, owner: &mut Owner) -> Step<bool> {
        match advice {
            Advice::WritesFail | Advice::BringBack(_) => return Ok(self.bring_back_any(owner)),
            Advice::AcceptLoss | Advice::AcceptMinority if self.bring_back_any(owner) => {}
            Advice::AcceptLoss => self.accept_loss(owner)?,
            Advice::AcceptMinority => self.accept_minority(owner)?,
            Advice::MountAgain | Advice::MountForWriting | Advice::MountToRebuild(_) => {
                self.hit(Hit::AdvisedMountAgain);
                self.unmount()?;
            }
            Advice::DeleteDamaged => {
                assert!(self.bring_back_any(owner), "the advice is to delete files that are whole")
            }
            Advice::Salvage | Advice::MetadataDamaged => return Ok(self.bring_back_any(owner)),
            Advice::TakenOver => panic!("the pool is taken over, and there is no other machine"),
            Advice::Diverged(path) | Advice::DivergedAndNeeded(path) => {
                panic!("{path} has diverged, and nobody wrote it apart")
            }
            Advice::Misplaced { path, .. } if self.random.bool() => {
                self.hit(Hit::AdvisedSameDevice);
                self.replace(drive_named(path), drive_named(path), owner)?;
            }
            Advice::Misplaced { path, last_seen, .. } => {
                self.hit(Hit::AdvisedRightPath);
                self.listed.remove(&drive_named(path));
                self.listed.insert(drive_named(last_seen));
                self.unmount()?;
            }
            Advice::Unlisted(path) if !owner.others.contains(&drive_named(path)) => {
                self.hit(Hit::AdvisedNameDisk);
                self.listed.insert(drive_named(path));
                self.unmount()?;
            }
            Advice::Unplugged(path)
                if owner.gone.contains(&drive_named(path)) && self.random.bool() =>
            {
                self.hit(Hit::AdvisedBlankDisk);
                owner.gone.remove(&drive_named(path));
                self.world.state().strike(drive_named(path), Fault::SwappedForBlank);
                self.world.state().cure(drive_named(path));
            }
            Advice::Unlisted(path)
            | Advice::Unplugged(path)
            | Advice::Faulted(path)
            | Advice::Hung(path)
            | Advice::Foreign(path) => {
                let drive = drive_named(path);
                let is_lost = owner.gone.contains(&drive)
                    || owner.others.contains(&drive)
                    || matches!(advice, Advice::Foreign(_));
                if !is_lost {
                    self.give_room();
                    return Ok(self.bring_back(drive));
                } else if owner.replaced.contains(&drive) {
                    return Ok(false);
                }
                self.hit(Hit::AdvisedReplace);
                self.replace(drive, self.buy_drive(), owner)?;
            }
            Advice::MakeRoom { .. }
            | Advice::ChangeUnfinished
            | Advice::HeldUp(_)
            | Advice::NotOnDisk(_) => {
                self.give_room();
                return Ok(false);
            }
            Advice::MoreDamaged
            | Advice::Full
            | Advice::RebuiltShortly(_)
            | Advice::BeingChanged(_)
            | Advice::Split(_)
            | Advice::HadErrors(_)
            | Advice::Wait => return Ok(false),
        }
        Ok(true)
    }

    fn replace(&mut self, old: usize, new: usize, owner: &mut Owner) -> Step {
        log::info!("replace {old} by {new}");
        match self.call(Phase::Replace, |service| service.replace(&path_of(old), &path_of(new)))? {
            Ok(()) => {
                owner.replaced.insert(old);
                self.listed.insert(new);
                Ok(())
            }
            Err(refusal) => self.act_on_refusal(&refusal, owner),
        }
    }

    /// Returns whether the drive was away.
    fn bring_back(&self, drive: usize) -> bool {
        let was_away = self.world.state().drives[drive].is_away();
        if was_away {
            log::info!("drive {drive} is brought back");
            self.hit(Hit::AdvisedBringBack);
            self.world.state().cure(drive);
        }
        was_away
    }

    fn bring_back_any(&self, owner: &Owner) -> bool {
        let count = self.world.state().drives.len();
        (0..count).filter(|drive| !owner.gone.contains(drive)).any(|drive| self.bring_back(drive))
    }

    fn accept_minority(&mut self, owner: &mut Owner) -> Step {
        self.hit(Hit::AdvisedAcceptMinority);
        owner.accept_minority = true;
        self.unmount()
    }

    fn accept_loss(&mut self, owner: &mut Owner) -> Step {
        assert!(owner.may_accept_loss, "--accept-loss is advised within the parity");
        self.hit(Hit::AdvisedAcceptLoss);
        owner.accept_loss = true;
        self.unmount()
    }

    /// Unlike `close`, this may fail, and acknowledges nothing.
    pub(super) fn unmount(&mut self) -> Step {
        if self.service.is_some() {
            let closed = self.call(Phase::Close, Service::close)?;
            log::info!("unmounted: {closed:?}");
        }
        self.service = None;
        Ok(())
    }
}
