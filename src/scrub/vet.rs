//! Checks all of a disk that is in doubt: which shards it has, its metadata, and every byte of
//! every shard. Only that disk is read, unless something on it needs healing.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::board::Board;
use super::census::{Census, stripes_from};
use super::check::verify_small_files;
use super::parallel::in_parallel;
use super::passes::Effort;
use super::report::Task;
use super::restore::verify;
use crate::disk::{CheckedTo, Disk, Doubt, Round};
use crate::error::{Error, Result};
use crate::meta::{IndexCheck, ScrubTally};
use crate::stripe::{Stripe, StripeId, Target};
use crate::volume::{Commit, Volume};

/// A check begins only when no file has gone for the grace period, or at most this long. So it
/// cannot end between two deletions of an `rm` that is still at work.
const QUIET_MAX: Duration = Duration::from_secs(5);

enum Stage {
    /// A survey has been asked for, and comes before the next step.
    Survey,
    Index(IndexCheck),
    Shards,
}

/// The check of the disks that were in doubt when it began.
pub(super) struct Vetting {
    disks: Vec<(Arc<Disk>, Doubt)>,
    stage: Stage,
    next: StripeId,
    /// Stripes from here on were written after it began.
    end: StripeId,
    bytes_checked: u64,
}

/// Whether a disk is in doubt because files are going from it, or were until moments ago.
pub(super) fn is_being_changed(volume: &Volume, doubt: &Doubt) -> bool {
    let quiet = volume.settings.grace.min(QUIET_MAX);
    doubt.changed_at.is_some_and(|at| volume.disks.machine.uptime() < at + quiet)
}

impl Vetting {
    /// `None` if no disk in service is in doubt, but for those that the `patient` leave for later.
    pub(super) fn if_due(volume: &Volume, patient: bool) -> Option<Self> {
        let due = |disk: Arc<Disk>| {
            let doubt = volume.disks.doubts.get(disk.id).filter(|_| disk.is_in_service())?;
            (!patient || !is_being_changed(volume, &doubt)).then_some((disk, doubt))
        };
        let disks: Vec<_> = volume.disks.present().into_iter().filter_map(due).collect();
        let next = disks.iter().map(|(_, doubt)| StripeId(doubt.checked_to.0)).min()?;
        disks.iter().for_each(|(disk, _)| disk.wants_survey.store(true, SeqCst));
        let end = volume.stripe_horizon();
        Some(Self { disks, stage: Stage::Survey, next, end, bytes_checked: 0 })
    }

    /// Does one step. Returns what it read and healed, or `None` if the check has ended.
    pub(super) fn step(
        &mut self,
        board: &Board,
        census: &Census,
        effort: Effort,
    ) -> Result<Option<ScrubTally>> {
        let volume = &*board.volume;
        // A disk that has left service, or shown a new sign, must begin again.
        self.disks
            .retain(|(disk, doubt)| disk.is_in_service() && is_current(volume, disk, doubt.round));
        if self.disks.is_empty() {
            return Ok(None);
        }
        let total = self.disks.iter().map(|(disk, _)| census.load(disk.id).bytes).sum();
        board.show(Task::Repair, self.bytes_checked, total);
        let mut tally = ScrubTally::default();
        match &mut self.stage {
            Stage::Survey => {
                tally.blocks_healed = verify_small_files(volume)?;
                let is_ours = |disk: &Disk| self.disks.iter().any(|(own, _)| own.id == disk.id);
                self.stage = Stage::Index(volume.meta.log().begin_check(is_ours));
            }
            Stage::Index(check) => {
                if volume.meta.log().continue_check(check)? {
                    tally.blocks_healed = check.healed;
                    board.notes.lock().metadata_damaged = check.damaged;
                    self.stage = Stage::Shards;
                }
            }
            Stage::Shards => return self.check_shards(board, effort),
        }
        Ok(Some(tally))
    }

    fn check_shards(&mut self, board: &Board, effort: Effort) -> Result<Option<ScrubTally>> {
        let volume = &*board.volume;
        let stripes = stripes_from(volume, self.next, self.end, effort.stripes)?;
        let Some(last) = stripes.last() else {
            return self.finish(volume).map(|()| None);
        };
        let work = |stripe: &Stripe| {
            if board.stopping.load(SeqCst) {
                Err(Error::Closed)
            } else {
                self.check(volume, stripe)
            }
        };
        let mut tally = ScrubTally::default();
        for one in in_parallel(&stripes, effort.threads, work)? {
            tally.bytes_checked += one.bytes_checked;
            tally.blocks_healed += one.blocks_healed;
        }
        self.bytes_checked += tally.bytes_checked;
        self.next = last.id.next();
        for (disk, doubt) in self.disks.iter().filter(|(disk, _)| disk.is_in_service()) {
            volume.disks.doubts.advance(disk.id, doubt.round, CheckedTo(self.next.0));
        }
        Ok(Some(tally))
    }

    fn check(&self, volume: &Volume, stripe: &Stripe) -> Result<ScrubTally> {
        let unchecked = |(disk, doubt): &(Arc<Disk>, Doubt)| {
            let node = stripe.record.disks.iter().position(|id| *id == disk.id)?;
            (!stripe.record.missing.contains(node) && stripe.id.0 >= doubt.checked_to.0)
                .then(|| Target { node, disk: Arc::clone(disk) })
        };
        let shards: Vec<Target> = self.disks.iter().filter_map(unchecked).collect();
        let is_whole = volume.store.are_whole(stripe, &shards);
        Ok(ScrubTally {
            bytes_checked: shards.len() as u64 * stripe.record.shard_bytes(),
            blocks_healed: if is_whole { 0 } else { verify(volume, stripe.id)?.0.blocks_healed },
        })
    }

    fn finish(&self, volume: &Volume) -> Result<()> {
        // What the check found must be durable before the labels say that it is over.
        volume.commit(Commit::Periodic)?;
        volume.reconfigure(|disks| {
            for (disk, doubt) in &self.disks {
                if disk.is_in_service() && disks.doubts.clear(disk.id, doubt.round) {
                    log::info!("all of {} has been checked", disk.name());
                }
            }
            Ok(())
        })
    }
}

fn is_current(volume: &Volume, disk: &Disk, round: Round) -> bool {
    volume.disks.doubts.get(disk.id).is_some_and(|doubt| doubt.round == round)
}
