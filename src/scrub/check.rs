//! The scrub: verifies the metadata and then every stripe, and remembers how far it has got.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::board::Board;
use super::census::{Census, stripes_from};
use super::parallel::in_parallel;
use super::passes::Effort;
use super::report::Task;
use super::restore::verify;
use crate::error::{Error, Result};
use crate::meta::{IndexCheck, ScrubTally, Upkeep};
use crate::stripe::StripeId;
use crate::volume::{Commit, Volume};

/// How often the place of a scrub is recorded.
const SAVE_EVERY: Duration = Duration::from_secs(30);

/// Checks every label, root and journal, and writes them anew if any is bad. Returns how many were.
pub(super) fn verify_small_files(volume: &Volume) -> Result<u64> {
    let (log, shortages) = (volume.meta.log(), volume.disks.shortages.mark());
    let (labels, journals) = (volume.disks.verify_labels(), log.verify_journal());
    drop(log);
    shortages.check().map_err(|error| Error::io("cannot check the labels and journals", error))?;
    if labels > 0 {
        volume.reconfigure(|_| Ok(()))?;
    }
    if journals > 0 {
        volume.commit(Commit::Rest)?;
    }
    Ok(labels + journals)
}

pub(super) struct Scrub {
    index: Option<IndexCheck>,
    next: StripeId,
    /// Stripes from here on were written after it began.
    end: StripeId,
    pub(super) tally: ScrubTally,
    saved_at: Duration,
}

impl Scrub {
    pub(super) fn begin(board: &Board) -> Result<Self> {
        let volume = &board.volume;
        let tally = ScrubTally { bytes_checked: 0, blocks_healed: verify_small_files(volume)? };
        if let Err(error) = volume.seal_all() {
            log::warn!("the scrub leaves out data that cannot be sealed yet: {error}");
        }
        let scrub = Self {
            index: Some(volume.meta.log().begin_check(|_| true)),
            ..Self::resume(board, StripeId(0), tally)
        };
        scrub.save(volume).map(|()| scrub)
    }

    fn resume(board: &Board, next: StripeId, tally: ScrubTally) -> Self {
        Self {
            index: None,
            next,
            end: board.volume.stripe_horizon(),
            tally,
            saved_at: board.uptime(),
        }
    }

    /// The scrub that was cut off, or the one that the schedule calls for.
    pub(super) fn if_due(board: &Board, upkeep: &Upkeep) -> Result<Option<Self>> {
        let volume = &board.volume;
        let last = upkeep.last_scrub.map_or(upkeep.created, |(time, _)| time);
        // A clock that was far ahead at the last scrub must not put off the next for years.
        let since = volume
            .disks
            .machine
            .now()
            .duration_since(last.into())
            .unwrap_or_else(|ahead| ahead.duration());
        match upkeep.scrub {
            Some((next, tally)) if next > StripeId(0) => Ok(Some(Self::resume(board, next, tally))),
            cut_off
                if cut_off.is_some()
                    || volume.settings.scrub_every.is_some_and(|every| since >= every) =>
            {
                Self::begin(board).map(Some)
            }
            _ => Ok(None),
        }
    }

    pub(super) fn save(&self, volume: &Volume) -> Result<()> {
        volume.maintain(|transaction| {
            transaction
                .modify(&(), |upkeep: &mut Upkeep| upkeep.scrub = Some((self.next, self.tally)))
        })
    }

    /// Does one step. Returns the bytes it read, or `None` if the scrub has ended.
    pub(super) fn step(
        &mut self,
        board: &Board,
        census: &Census,
        effort: Effort,
    ) -> Result<Option<u64>> {
        let volume = &*board.volume;
        let total =
            (volume.totals()?.filled as f64 * census.situation.geometry.space_factor()) as u64;
        board.show(Task::Scrub, self.tally.bytes_checked, total);
        if let Some(check) = &mut self.index {
            if volume.meta.log().continue_check(check)? {
                self.tally.blocks_healed += check.healed;
                board.notes.lock().metadata_damaged = check.damaged;
                self.index = None;
            }
            return Ok(Some(0));
        }
        let stripes = stripes_from(volume, self.next, self.end, effort.stripes)?;
        let Some(last) = stripes.last() else {
            let result = Some((volume.now(), self.tally));
            volume.maintain(|transaction| {
                transaction.modify(&(), |upkeep: &mut Upkeep| {
                    (upkeep.scrub, upkeep.last_scrub) = (None, result)
                })
            })?;
            log::info!(
                "scrub done: {} bytes checked, {} blocks healed",
                self.tally.bytes_checked,
                self.tally.blocks_healed
            );
            return Ok(None);
        };
        let work = |stripe: &crate::stripe::Stripe| {
            if board.stopping.load(SeqCst) { Err(Error::Closed) } else { verify(volume, stripe.id) }
        };
        let before = self.tally.bytes_checked;
        for (tally, _) in in_parallel(&stripes, effort.threads, work)? {
            self.tally.bytes_checked += tally.bytes_checked;
            self.tally.blocks_healed += tally.blocks_healed;
        }
        self.next = last.id.next();
        if board.uptime() >= self.saved_at + SAVE_EVERY {
            self.saved_at = board.uptime();
            self.save(volume)?;
        }
        Ok(Some(self.tally.bytes_checked - before))
    }
}
