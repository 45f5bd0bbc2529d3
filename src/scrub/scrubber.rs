//! Chooses the next step of background work: what protects data first, what tidies it last.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::board::Board;
use super::census::Census;
use super::check::Scrub;
use super::passes::{Effort, Kind, Pass};
use super::plan::Situation;
use super::reshape::retire_empty_disks;
use super::restore::verify;
use super::vet::Vetting;
use crate::disk::{Disk, DiskId};
use crate::error::Result;
use crate::meta::{IndexCheck, ScrubTally, Upkeep};
use crate::volume::{Urgency, Volume};

/// Freeing stripes costs a commit, so it is done for many at a time.
const FREE_EVERY: Duration = Duration::from_secs(1);
/// Users count as busy for this long after a request.
const BUSY_FOR: Duration = Duration::from_secs(2);
const RETRY_MIN: Duration = Duration::from_secs(2);
const RETRY_MAX: Duration = Duration::from_secs(300);
const FULL_EFFORT: Effort = Effort { stripes: 24, threads: 3 };
const LEAST_EFFORT: Effort = Effort { stripes: 1, threads: 1 };

/// Which work a step may do. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Repair,
    /// Also a scrub that is under way.
    Scrub,
    /// Also what `add` and `convert` ask for, but no scrub.
    Reshape,
    /// Also compaction and the scrub schedule.
    All,
}

#[derive(Default)]
pub(super) struct Scrubber {
    /// What the last census calls for, in order.
    passes: VecDeque<Pass>,
    /// A pass has changed something, so the census must be taken again once they are through.
    progressed: bool,
    /// When to look again at work that could not be done, and how long was waited for that.
    retry: Option<(Duration, Duration)>,
    /// Before this, a census is not worth taking for small news.
    census_rest_until: Duration,
    /// Try again to heal the damaged stripes at the next census.
    pub(super) thorough: bool,
    index: Option<IndexCheck>,
    index_had_turn: bool,
    /// The count of changes among the disks when a page was last found bad on all of them.
    index_stuck_at: Option<u64>,
    vetting: Option<Vetting>,
    pub(super) scrub: Option<Scrub>,
    freed_at: Duration,
    /// The disks to survey again once their stray files may be swept.
    hoarders: BTreeSet<DiskId>,
    activity: (u64, u64),
    last_request_at: Option<Duration>,
    last_write_at: Option<Duration>,
    /// Whether any index was brought up to date since this was last cleared.
    pub(super) caught_up: bool,
}

impl Scrubber {
    /// Whether users have made requests lately.
    pub(super) fn users_are_busy(&mut self, board: &Board) -> bool {
        let (now, (reads, writes)) = (board.uptime(), board.volume.activity());
        if writes != self.activity.1 {
            self.last_write_at = Some(now);
        }
        if std::mem::replace(&mut self.activity, (reads, writes)) != (reads, writes) {
            self.last_request_at = Some(now);
        }
        self.last_request_at.is_some_and(|at| now < at + BUSY_FOR)
    }

    /// Does one bounded piece of work. Returns the bytes it read, or `None` if there is none.
    pub(super) fn step(&mut self, board: &Board, scope: Scope) -> Result<Option<u64>> {
        let volume = &*board.volume;
        volume.record_doubts()?;
        let writable = volume.require_writable().is_ok();
        // The index comes first, but a disk that keeps coming back for it must not starve repair.
        let shared = !self.passes.is_empty() && std::mem::take(&mut self.index_had_turn);
        if writable && !shared && self.mend_index(board)? {
            self.index_had_turn = true;
            return Ok(Some(0));
        }
        // The stripes that a pass has emptied would else be counted as work still to do.
        if writable && self.progressed {
            volume.free_stripes()?;
        }
        let Some(census) = self.current_census(board, scope)? else {
            return Ok(Some(0));
        };
        let gentle = self.users_are_busy(board)
            || volume.settings.rate_limit.is_some()
            || !volume.disks.machine.threaded();
        let effort = if gentle { LEAST_EFFORT } else { FULL_EFFORT };
        let reclaimed = writable && self.reclaim(board, scope)?;
        let healed =
            heal_suspect(board).inspect_err(|error| log::debug!("cannot heal yet: {error}"));
        if let Ok(Some(tally)) = healed {
            return Ok(Some(self.credit(tally)));
        }

        // A check comes after repair, and before the passes that only rearrange.
        let repairs = self.is_mid_repair();
        self.vetting.take_if(|_| !writable);
        if writable && !repairs {
            if let Some(vetting) = &mut self.vetting {
                let tally = vetting.step(board, &census, effort)?;
                self.vetting.take_if(|_| tally.is_none());
                return Ok(Some(self.credit(tally.unwrap_or_default())));
            }
            self.vetting = Vetting::if_due(volume, scope == Scope::All);
            if self.vetting.is_some() {
                return Ok(Some(0));
            }
        }
        let due = |pass: &&mut Pass| match pass.kind {
            Kind::Rescue { .. } => true,
            Kind::Restore { .. } => writable,
            Kind::Convert | Kind::Rebalance { .. } => writable && scope >= Scope::Reshape,
        };
        if let Some(pass) = self.passes.front_mut().filter(due) {
            let bytes = pass.step(board, &census, effort)?;
            if bytes.is_none() {
                self.progressed |= self.passes.pop_front().is_some_and(|pass| pass.done > 0);
                self.post_passes(board, &census);
            }
            return Ok(bytes.or(Some(0)));
        }
        // Only now, so that a stripe which cannot be checked does not hold up the repair of others.
        healed?;
        if writable && self.mend_index(board)? {
            return Ok(Some(0));
        } else if !writable {
            board.show_nothing();
            return Ok(None);
        }
        Self::save_errors(board)?;
        if retire_empty_disks(board, &census)? {
            return Ok(Some(0));
        }
        if scope == Scope::All {
            let busy = self.last_write_at.is_some_and(|at| board.uptime() < at + BUSY_FOR);
            let bytes = volume.compact(if busy { Urgency::Busy } else { Urgency::Idle })?;
            if bytes > 0 {
                return Ok(Some(bytes));
            } else if self.scrub.is_none() {
                self.scrub = Scrub::if_due(board, &upkeep(volume)?)?;
            }
        }
        if let Some(scrub) =
            self.scrub.as_mut().filter(|_| matches!(scope, Scope::Scrub | Scope::All))
        {
            let bytes = scrub.step(board, &census, effort)?;
            self.scrub.take_if(|_| bytes.is_none());
            return Ok(bytes.or(Some(0)));
        }
        if self.scrub.is_none() {
            board.show_nothing();
        }
        Ok(reclaimed.then_some(0))
    }

    /// Counts what was healed toward a scrub that is under way, which would else find it whole and
    /// report nothing. Returns the bytes that were read.
    fn credit(&mut self, tally: ScrubTally) -> u64 {
        self.scrub.iter_mut().for_each(|scrub| scrub.tally.blocks_healed += tally.blocks_healed);
        tally.bytes_checked
    }

    fn is_mid_repair(&self) -> bool {
        let first = self.passes.front();
        first.is_some_and(|pass| matches!(pass.kind, Kind::Rescue { .. } | Kind::Restore { .. }))
    }

    /// Begins to check the index on every disk, and not only on those that are behind.
    pub(super) fn check_all_indexes(&mut self, volume: &Volume) {
        self.index = Some(volume.meta.log().begin_check(|_| true));
    }

    /// A step toward a complete index on every disk in service. False if there is none to take.
    fn mend_index(&mut self, board: &Board) -> Result<bool> {
        let volume = &board.volume;
        let changes = volume.disks.changes();
        if self.index.is_none()
            && self.index_stuck_at != Some(changes)
            && volume.meta.incomplete_mirrors().iter().any(|disk| disk.is_in_service())
        {
            self.index = Some(volume.meta.log().begin_check(|_| false));
            self.caught_up = true;
        }
        let Some(check) = &mut self.index else {
            return Ok(false);
        };
        if volume.meta.log().continue_check(check)? {
            self.index_stuck_at = check.damaged.then_some(changes);
            board.notes.lock().metadata_damaged = check.damaged;
            self.index = None;
        }
        Ok(true)
    }

    /// The census, if it is up to date. If not, takes one and returns `None`.
    fn current_census(&mut self, board: &Board, scope: Scope) -> Result<Option<Arc<Census>>> {
        let (volume, situation, now) = (&board.volume, board.situation(), board.uptime());
        let rested = now >= self.census_rest_until || scope < Scope::All;
        let news = volume.store.recount.load(SeqCst) && rested;
        let surveys = surveyable(volume).iter().any(|disk| disk.wants_survey.load(SeqCst))
            && (rested || volume.disks.is_writable());
        let again = !self.is_mid_repair() && (news || self.progressed)
            || self.passes.is_empty() && self.retry.is_some_and(|(at, _)| now >= at);
        let last = board.notes.lock().census.clone().filter(|census| census.situation == situation);
        if last.is_some() && !surveys && !again {
            return Ok(last);
        }
        if last.is_none() || surveys {
            self.thorough = true;
            volume.retry_compaction();
        }
        let stalled = last.is_some() && !surveys && !self.progressed;
        let census = self.take_census(board, situation)?;
        let done = board.uptime();
        self.census_rest_until = done + 10 * (done - now);

        // Work may be waiting for room, whose coming nothing announces.
        let waiting = |(id, standing): (&DiskId, &super::plan::Standing)| {
            let load = census.load(*id);
            (standing.serving && load.missing > 0)
                || (standing.overdue
                    && load.bytes > 0
                    && census.situation.members.len() > census.widest)
        };
        let unfinished = !self.passes.iter().all(|pass| matches!(pass.kind, Kind::Rescue { .. }))
            || (census.damaged == 0 && census.situation.members.iter().any(waiting));
        let wait =
            self.retry.filter(|_| stalled).map_or(RETRY_MIN, |(_, wait)| RETRY_MAX.min(2 * wait));
        self.retry = (unfinished && volume.disks.is_writable()).then_some((done + wait, wait));
        Ok(None)
    }

    pub(super) fn take_census(
        &mut self,
        board: &Board,
        situation: Situation,
    ) -> Result<Arc<Census>> {
        let volume = &board.volume;
        let writable = volume.require_writable().is_ok();
        let mut surveyed = surveyable(volume);
        let urgent = volume.store.recount.load(SeqCst)
            || surveyed.iter().any(|disk| disk.wants_survey.load(SeqCst));
        board.notes.lock().counting |= urgent;
        volume.store.recount.store(false, SeqCst);
        // What a pool that is only read lacks is recorded nowhere, so it is surveyed every time.
        let mut notes = board.notes.lock();
        notes.surveying.clear();
        surveyed.retain(|disk| {
            let wanted = disk.wants_survey.swap(false, SeqCst);
            notes.surveying.extend(wanted.then_some(disk.id));
            wanted || !volume.disks.is_writable()
        });
        drop(notes);
        let census = Arc::new(
            Census::take(volume, situation, &surveyed, &board.stopping).inspect_err(|_| {
                volume.store.recount.store(true, SeqCst);
                surveyed.iter().for_each(|disk| disk.wants_survey.store(true, SeqCst));
            })?,
        );

        self.hoarders.extend(&census.hoarders);
        if writable && census.lacking == 0 && volume.disks.has_majority(Disk::is_in_service) {
            let hoarders = std::mem::take(&mut self.hoarders).into_iter();
            for disk in hoarders.filter_map(|id| volume.disks.get(id)) {
                disk.wants_survey.store(true, SeqCst);
            }
        }
        // A census taken for a command must be followed up like any other.
        if writable {
            self.retry.get_or_insert((board.uptime() + RETRY_MIN, RETRY_MIN));
        }
        self.progressed = false;
        self.passes.clear();
        if census.damaged > 0 {
            self.passes.push_back(Pass::rescue(std::mem::take(&mut self.thorough)));
        } else if volume.disks.is_writable() {
            board.notes.lock().damaged.clear();
        }
        if writable && !census.work.is_empty() {
            self.passes.push_back(Pass::restore(&census));
        }
        // Stripes written now would be short of shards that the old ones have.
        if writable && census.situation.is_whole() && census.unconverted > 0 {
            self.passes.push_back(Pass::convert(&census));
        } else if writable
            && census.situation.is_whole()
            && census.work.is_empty()
            && upkeep(volume)?.rebalance
        {
            self.passes.push_back(Pass::rebalance(volume, &census));
        }
        let mut notes = board.notes.lock();
        (notes.census, notes.surveying) = (Some(Arc::clone(&census)), Vec::new());
        drop(notes);
        self.post_passes(board, &census);
        Ok(census)
    }

    fn post_passes(&self, board: &Board, census: &Census) {
        let mut notes = board.notes.lock();
        notes.counting = self.passes.iter().any(|pass| matches!(pass.kind, Kind::Rescue { .. }));
        notes.repairing = census.repairs
            && (self.progressed
                || self.passes.iter().any(|pass| matches!(pass.kind, Kind::Restore { .. })));
    }

    /// Returns whether there was anything to reclaim.
    pub(super) fn reclaim(&mut self, board: &Board, scope: Scope) -> Result<bool> {
        let (volume, now) = (&board.volume, board.uptime());
        let reaped = volume.reap_orphans()?;
        if !volume.has_doomed() && scope == Scope::All && now < self.freed_at + FREE_EVERY {
            return Ok(reaped);
        }
        let freed = volume.free_stripes()?;
        if freed {
            self.freed_at = now;
        }
        Ok(reaped || freed)
    }

    pub(super) fn save_errors(board: &Board) -> Result<()> {
        for seat in board.volume.disks.seats() {
            if seat.errors
                != board.volume.meta.read(|view| view.get(&seat.member.id))?.unwrap_or_default()
            {
                board.volume.maintain(|transaction| {
                    transaction.put(&seat.member.id, &seat.errors);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }
}

pub(super) fn upkeep(volume: &Volume) -> Result<Upkeep> {
    volume.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
}

/// The disks whose shards a census may list and act on.
pub(super) fn surveyable(volume: &Volume) -> Vec<Arc<Disk>> {
    let mut disks = volume.disks.present();
    if volume.disks.is_writable() {
        let writable = volume.require_writable().is_ok();
        disks.retain(|disk| writable && disk.is_in_service());
    }
    disks
}

/// Heals a stripe in which a read met a bad block. Returns what that took, if there was one.
pub(super) fn heal_suspect(board: &Board) -> Result<Option<ScrubTally>> {
    let volume = &board.volume;
    let first = volume.store.suspects.lock().keys().next().copied();
    let Some(id) =
        first.filter(|_| !volume.disks.is_writable() || volume.require_writable().is_ok())
    else {
        return Ok(None);
    };
    volume.record_doubts()?;
    let (tally, unhealed) = verify(volume, id)?;
    if let Some(mended) = unhealed {
        let mut damaged = board.notes.lock().damaged.clone();
        if mended.damaged {
            volume.find_damaged(id, &mut damaged)?;
        }
        let mut notes = board.notes.lock();
        (notes.damaged, notes.unhealed) = (damaged, true);
    }
    volume.store.suspects.lock().remove(&id);
    Ok(Some(tally))
}
