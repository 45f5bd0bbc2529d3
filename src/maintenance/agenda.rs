//! The last census, and the passes over the stripes that it calls for. The tasks share it.

use std::collections::{BTreeSet, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::census::Census;
use super::shared_status::SharedStatus;
use super::situation::Situation;
use crate::disk::{Disk, DiskId};
use crate::error::Result;
use crate::stripe::Request;
use crate::volume::Commit;

/// How soon work that could not be done is first looked at again.
pub(super) const RETRY_MIN: Duration = Duration::from_secs(2);

/// A kind of walk over all stripes. They run in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PassKind {
    Salvage,
    Repair,
    Convert,
    Rebalance,
}

/// When to take a census again for work that could not be done, such as a repair that waits for
/// room.
#[derive(Clone, Copy)]
pub(super) struct Retry {
    pub(super) at: Duration,
    /// The length of the wait that ends at `at`. The next is twice as long if nothing gets done.
    pub(super) after_waiting: Duration,
}

#[derive(Default)]
pub(super) struct Agenda {
    pub(super) census: Option<Arc<Census>>,
    passes: VecDeque<PassKind>,
    /// A pass has changed something, so the census must be taken again once they are through.
    pub(super) progressed: bool,
    pub(super) retry: Option<Retry>,
    /// Disks have come or gone, so the next salvage pass should try again to heal damaged stripes.
    pub(super) heal_damaged: bool,
    /// The disks that have been surveyed since they came.
    known: Vec<Weak<Disk>>,
    /// The disks to survey again once their stray files may be deleted.
    with_strays: BTreeSet<DiskId>,
    /// Blocks that other tasks have healed since the scrub task last looked. A scrub under way adds
    /// them to its own tally, since it would find them whole and report nothing.
    pub(super) blocks_healed: u64,
    pub(super) is_scrubbing: bool,
    /// Whether any index was brought up to date since this was last cleared.
    pub(super) index_caught_up: bool,
}

impl Agenda {
    pub(super) fn next_pass(&self) -> Option<PassKind> {
        self.passes.front().copied()
    }

    /// Whether a repair, conversion or rebalancing is waiting.
    pub(super) fn has_writing_pass(&self) -> bool {
        self.passes.iter().any(|pass| *pass != PassKind::Salvage)
    }

    /// Takes the pass that has just ended off the agenda. `written` is how many bytes it wrote.
    pub(super) fn finish_pass(&mut self, shared: &SharedStatus, written: u64) {
        self.passes.pop_front();
        self.progressed |= written > 0;
        self.publish(shared);
    }

    /// Takes a census, with a survey of the disks that want one, and plans the passes anew.
    pub(super) fn take_census(
        &mut self,
        shared: &SharedStatus,
        situation: Situation,
    ) -> Result<Arc<Census>> {
        let volume = &*shared.volume;
        let (disks, requests) = (volume.disks(), &volume.store().requests);
        let writable = volume.require_writable().is_ok();
        // A shard that has just moved must not be counted before its new place is durable.
        if writable
            && volume.reclaimer().has_pending_deletes()
            && let Err(error) = volume.commit(Commit::Sync)
        {
            log::warn!("cannot record where shards have moved to: {error}");
        }
        let (mut surveyed, urgent) =
            (shared.surveyable(), requests.wants_census() || shared.wants_survey());
        let mut findings = shared.findings.lock();
        findings.counting |= urgent;
        findings.surveying.clear();
        requests.take_census();
        // A read-only pool cannot record which shards are gone, so every census surveys all disks.
        surveyed.retain(|disk| {
            let wanted = requests.take_survey(disk);
            findings.surveying.extend(wanted.then_some(disk.id));
            wanted || !disks.is_writable()
        });
        drop(findings);
        let is_known =
            |disk: &Arc<Disk>| self.known.iter().any(|known| known.as_ptr() == Arc::as_ptr(disk));
        let newcomers: Vec<_> = surveyed.iter().filter(|disk| !is_known(disk)).collect();
        let ids: Vec<DiskId> = newcomers.iter().map(|disk| disk.id).collect();
        let counted = disks.present();
        let census = Census::take(volume, situation, &surveyed, &ids, || shared.is_stopping());
        let census = Arc::new(census.inspect_err(|_| {
            requests.ask(Request::Census);
            surveyed.iter().for_each(|disk| requests.ask(Request::Survey(disk.id)));
        })?);

        for disk in counted {
            disk.set_caught_up(census.load(disk.id).missing == 0);
        }
        self.known.retain(|disk| disk.strong_count() > 0);
        self.known.extend(newcomers.into_iter().map(Arc::downgrade));
        self.with_strays.extend(&census.with_strays);
        if writable && census.lacking == 0 && disks.has_majority(Disk::is_in_service) {
            let with_strays = std::mem::take(&mut self.with_strays).into_iter();
            with_strays.for_each(|disk| requests.ask(Request::Survey(disk)));
        }
        // Only the `TakeCensus` task plans retries, so plan one here in case a command called this.
        if writable {
            self.retry
                .get_or_insert(Retry { at: shared.uptime() + RETRY_MIN, after_waiting: RETRY_MIN });
        }
        // Stripes written while a disk is away would be short of shards that the old ones have.
        let may_rewrite = writable && census.situation.is_whole();
        let may_rebalance = may_rewrite && census.unconverted == 0 && census.work.is_empty();
        let needs = [
            (PassKind::Salvage, census.damaged > 0),
            (PassKind::Repair, writable && !census.work.is_empty()),
            (PassKind::Convert, may_rewrite && census.unconverted > 0),
            (PassKind::Rebalance, may_rebalance && volume.upkeep()?.rebalance),
        ];
        self.passes =
            needs.into_iter().filter_map(|(pass, needed)| needed.then_some(pass)).collect();
        (self.census, self.progressed) = (Some(Arc::clone(&census)), false);
        let mut findings = shared.findings.lock();
        if census.damaged == 0 && disks.is_writable() {
            findings.damaged.clear();
        }
        (findings.census, findings.surveying) = (self.census.clone(), Vec::new());
        drop(findings);
        self.publish(shared);
        Ok(census)
    }

    /// Tells other threads which passes are left.
    fn publish(&self, shared: &SharedStatus) {
        let mut findings = shared.findings.lock();
        findings.counting = self.passes.contains(&PassKind::Salvage);
        findings.repairing = self.census.as_ref().is_some_and(|census| census.repairs)
            && (self.progressed || self.passes.contains(&PassKind::Repair));
    }
}
