//! Checks all of a disk that is in doubt: which shards it has, its metadata, and every byte of
//! every shard. Only that disk is read, unless something on it needs healing. A bucket's shards are
//! only listed, unless there is a sign that it gives back wrong bytes.

use std::sync::Arc;

use crate::disk::{CheckedTo, Disk, Doubt};
use crate::error::{Error, Result};
use crate::maintenance::census::Census;
use crate::maintenance::pipeline::started_ahead;
use crate::maintenance::progress::Activity;
use crate::maintenance::quiet::is_being_changed;
use crate::maintenance::stripe_work::{in_disk_order, verify_stripe};
use crate::maintenance::task::{Context, Scope, Step, Task};
use crate::meta::{IndexCheck, ScrubTally};
use crate::stripe::{Request, Stripe, StripeId, Target};
use crate::volume::{Commit, Volume};

#[derive(Default)]
pub(in crate::maintenance) struct CheckDisks {
    running: Option<DiskCheck>,
}

impl Task for CheckDisks {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        // A check that cannot go on is dropped, so that it does not keep a lost disk open. Each
        // disk's doubt records how far the check has got, and the next one resumes there.
        let Some(census) = context.agenda.census.as_ref().filter(|_| context.writable) else {
            self.running = None;
            return Ok(Step::Idle);
        };
        let Some(check) = &mut self.running else {
            self.running = DiskCheck::if_due(context, context.scope == Scope::All);
            return Ok(if self.running.is_some() { Step::Worked(0) } else { Step::Idle });
        };
        let tally = check.step(context, census)?;
        self.running.take_if(|_| tally.is_none());
        let tally = tally.unwrap_or_default();
        context.agenda.blocks_healed += tally.blocks_healed;
        Ok(Step::Worked(tally.bytes_checked))
    }
}

enum Stage {
    /// A survey of the disks has been requested. The census has a higher priority, so it is done
    /// before this task's next step.
    Survey,
    Index(IndexCheck),
    Shards,
}

/// The check of the disks that were in doubt when it began.
struct DiskCheck {
    disks: Vec<(Arc<Disk>, Doubt)>,
    stage: Stage,
    next: StripeId,
    /// Stripes from here on were written after the check began, and need none.
    end: StripeId,
    bytes_checked: u64,
}

impl DiskCheck {
    /// Begins a check of the disks that are in service and in doubt, or returns `None` if there are
    /// none. With `patient`, a disk from which files are still being deleted is left for later.
    fn if_due(context: &Context<'_>, patient: bool) -> Option<Self> {
        let volume = context.volume;
        let due = |disk: Arc<Disk>| {
            let doubt = volume.disks().doubts().get(disk.id).filter(|_| disk.is_in_service())?;
            (!patient || !is_being_changed(context.shared, &doubt)).then_some((disk, doubt))
        };
        let disks: Vec<_> = volume.disks().present().into_iter().filter_map(due).collect();
        let next = disks.iter().map(|(_, doubt)| StripeId(doubt.checked_to.0)).min()?;
        disks.iter().for_each(|(disk, _)| volume.store().requests.ask(Request::Survey(disk.id)));
        let end = volume.appender().horizon();
        Some(Self { disks, stage: Stage::Survey, next, end, bytes_checked: 0 })
    }

    /// Does one step. Returns what it read and healed, or `None` if the check has ended.
    fn step(&mut self, context: &Context<'_>, census: &Census) -> Result<Option<ScrubTally>> {
        let volume = context.volume;
        // A disk that has left service, or shown a new sign of tampering, drops out of this check
        // and gets a new one.
        self.disks.retain(|(disk, doubt)| disk.is_in_service() && is_current(volume, disk, doubt));
        if self.disks.is_empty() {
            return Ok(None);
        }
        let total = self.disks.iter().map(|(disk, _)| census.load(disk.id).bytes).sum();
        context.shared.meter.show(Activity::Repair, self.bytes_checked, total);
        let mut tally = ScrubTally::default();
        match &mut self.stage {
            Stage::Survey => {
                tally.blocks_healed = volume.verify_small_files()?;
                let is_ours = |disk: &Disk| self.disks.iter().any(|(own, _)| own.id == disk.id);
                self.stage = Stage::Index(volume.begin_index_check(is_ours));
            }
            Stage::Index(check) => {
                if volume.continue_index_check(check)? {
                    tally.blocks_healed = check.healed;
                    context.shared.findings.lock().metadata_damaged = check.damaged;
                    self.stage = Stage::Shards;
                }
            }
            Stage::Shards => return self.check_shards(context),
        }
        Ok(Some(tally))
    }

    fn check_shards(&mut self, context: &Context<'_>) -> Result<Option<ScrubTally>> {
        let volume = context.volume;
        let stripes = volume.stripes(self.next..=self.end, context.effort.stripes)?;
        let Some(last) = stripes.last() else {
            return self.finish(volume).map(|()| None);
        };
        let starting = in_disk_order(volume, &stripes).into_iter().map(|stripe| {
            let shards = self.unchecked_shards(stripe);
            (stripe, shards.len(), volume.store().inspect_some(stripe, &shards))
        });
        let mut tally = ScrubTally::default();
        for (stripe, shards, inspection) in started_ahead(starting) {
            if context.shared.is_stopping() {
                return Err(Error::Closed);
            }
            tally.bytes_checked += shards as u64 * stripe.record.shard_bytes();
            if !inspection.finds_all_whole() {
                tally.blocks_healed += verify_stripe(volume, stripe.id)?.0.blocks_healed;
            }
        }
        self.bytes_checked += tally.bytes_checked;
        self.next = last.id.next();
        let was_read =
            |(disk, doubt): &&(Arc<Disk>, Doubt)| disk.is_in_service() && is_read(disk, doubt);
        for (disk, doubt) in self.disks.iter().filter(was_read) {
            volume.disks().doubts().advance(disk.id, doubt.round, CheckedTo(self.next.0));
        }
        Ok(Some(tally))
    }

    fn unchecked_shards(&self, stripe: &Stripe) -> Vec<Target> {
        let unchecked = |(disk, doubt): &(Arc<Disk>, Doubt)| {
            let node = stripe.record.disks.iter().position(|id| *id == disk.id)?;
            let is_due = is_read(disk, doubt) && stripe.id.0 >= doubt.checked_to.0;
            (is_due && !stripe.record.missing.contains(node))
                .then(|| Target { node, disk: Arc::clone(disk) })
        };
        self.disks.iter().filter_map(unchecked).collect()
    }

    fn finish(&self, volume: &Volume) -> Result<()> {
        // What the check found must be durable before the labels say that it is over.
        volume.commit(Commit::Periodic)?;
        volume.reconfigure(|disks| {
            for (disk, doubt) in &self.disks {
                if disk.is_in_service()
                    && is_current(volume, disk, doubt)
                    && disks.doubts().clear(disk.id, doubt.round)
                {
                    log::info!("all of {} has been checked", disk.name());
                }
            }
            Ok(())
        })
    }
}

/// Whether the disk's doubt is still the one that the check began with. Each new sign of tampering
/// starts a new round, and a bucket that was only to be listed may have come to need reading.
fn is_current(volume: &Volume, disk: &Disk, old: &Doubt) -> bool {
    let is_same = |now: Doubt| now.round == old.round && is_read(disk, &now) == is_read(disk, old);
    volume.disks().doubts().get(disk.id).is_some_and(is_same)
}

/// Whether the check of a disk reads its shards.
fn is_read(disk: &Disk, doubt: &Doubt) -> bool {
    !disk.is_bucket() || doubt.needs_download
}
