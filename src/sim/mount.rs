//! Mounts the pool, and demands that each refusal is a right one and changes nothing.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::fault::{Hit, Phase};
use super::history::{History, Seen};
use super::model::Tree;
use super::run::{Run, Step};
use super::world::{Stopped, World, drive_at};
use crate::error::{Error, Result};
use crate::service::Service;
use crate::volume::{Access, Settings};

/// Opens a pool. If that fails no disk may have changed, unless it was a write that failed.
pub(super) fn open_on(
    world: &World,
    paths: &[PathBuf],
    settings: Settings,
) -> Result<Arc<Service>> {
    let before = world.state().changes();
    Service::open_on(Arc::new(world.clone()), paths, settings).inspect_err(|error| {
        let state = world.state();
        let mut drives = state.drives.iter();
        let writes_may_fail = state.call.struck
            || state.call.pinched
            || state.call.stop.is_some()
            || drives.any(|drive| drive.read_only || drive.has_bad_sector());
        let is_excused = writes_may_fail
            && !matches!(error, Error::Mixed(_) | Error::Refused(_) | Error::Key(_));
        assert!(is_excused || state.changes() == before, "a refusal changed a disk: {error}");
    })
}

impl Run {
    /// Mounts the pool and checks its tree. If the mount is rightly refused, ends all faults and
    /// leaves the pool unmounted.
    pub(super) fn mount(&mut self) -> Step {
        // The disks that `--accept-minority` left out cannot know what they missed, so whoever
        // gives that flag must not mount them without the others.
        if self.budget.is_overdrawn() && self.budget.accepted_minority {
            self.cure_all();
        }
        self.trouble(3);
        let closed_well = std::mem::take(&mut self.closed_well);
        let mut service = self.open(self.plan.settings.clone())?;
        let blames_disks = match &service {
            Ok(service) => service.read_only(),
            Err(error) => matches!(error, Error::TooFewDisks(_) | Error::Minority(_)),
        };
        let is_starved = self.world.state().shortage.is_some();
        assert!(!(is_starved && blames_disks), "a shortage passes for missing disks");
        match &service {
            Err(error @ (Error::Minority(_) | Error::Mixed(_))) if !self.budget.is_overdrawn() => {
                self.require_cause_to_refuse(error, closed_well);
                service = self.open_as_minority()?;
            }
            Ok(read_only) if read_only.read_only() => {
                self.service = service.ok();
                self.hit(Hit::MinorityMount);
                self.require_cause_to_only_read(closed_well);
                // These may be the disks that were left behind, with an older tree.
                if !(self.budget.is_overdrawn() && self.budget.may_split) {
                    self.recognise()?;
                }
                if self.budget.is_overdrawn() {
                    self.cure_all();
                    return Err(Stopped);
                }
                service = self.open_as_minority()?;
            }
            _ => {}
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
        let snapshots = self.service().snapshot_totals().expect("the tree has been read");
        if snapshots.is_freeing {
            self.hit(Hit::MountedInFold);
        }
        if snapshots.is_rolling_back {
            self.hit(Hit::MountedInRollback);
        }
        self.history = History::new(tree);
        self.relist();
        Ok(())
    }

    /// Opens the pool on the listed drives, given in any order.
    pub(super) fn open(&mut self, settings: Settings) -> Step<Result<Arc<Service>>> {
        let (world, mut paths) = (self.world.clone(), self.paths());
        self.random.shuffle(&mut paths);
        log::info!("mounting {paths:?}");
        self.guard(Phase::Recovery, || open_on(&world, &paths, settings))
    }

    fn open_as_minority(&mut self) -> Step<Result<Arc<Service>>> {
        log::info!("with --accept-minority");
        self.budget.accepted_minority = true;
        self.open(Settings { accept_minority: true, ..self.plan.settings.clone() })
    }

    /// Within the parity, a mount may ask for `--accept-minority` only if most of the disks fail,
    /// or more of them are old copies than are sound, or one has lost its history and the last
    /// mount may have gone on without the sound ones.
    fn require_cause_to_refuse(&self, refusal: &Error, closed_well: bool) {
        let harmed = self.budget.harmed.len();
        let is_for_history = matches!(refusal, Error::Minority(why) if why.contains("old copies"));
        if is_for_history && !closed_well {
            // After a `convert` the pool's parity may be above the budget's.
            let seen = self.open_copy(&self.world.fork(), Access::Salvage);
            let parity = seen.map_or(0, |seen| seen.volume().disks().geometry().parity());
            if self.budget.voters.saturating_sub(harmed) <= parity.max(self.budget.parity) {
                return;
            }
        }
        let against = match refusal {
            Error::Mixed(_) => {
                self.world.state().drives.iter().filter(|drive| drive.may_be_old).count()
            }
            _ => harmed,
        };
        assert!(against > self.budget.voters.saturating_sub(harmed), "needless: {refusal}");
    }

    /// A mount may be read-only only if the disks that are away could have been written alone: by
    /// another mount, or by the last one if that may not have closed the pool.
    fn require_cause_to_only_read(&self, closed_well: bool) {
        let disks = &Arc::clone(self.service().volume().disks());
        let voters = disks.members().into_iter().filter(|member| disks.votes(member.id));
        let (present, away): (Vec<_>, Vec<_>) = voters.partition(|member| member.disk.is_some());
        let is_overdrawn = self.budget.is_overdrawn();
        for drive in away.iter().filter_map(|member| drive_at(&member.last_seen_at)) {
            assert!(
                is_overdrawn || self.budget.harmed.contains_key(&drive),
                "{drive} is not found"
            );
        }
        let may_have_gone_on =
            (is_overdrawn || !closed_well) && present.len() <= disks.geometry().parity();
        assert!(present.len() <= away.len() || may_have_gone_on, "a majority is read-only");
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
}
