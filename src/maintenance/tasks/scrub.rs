//! The scrub: verifies the metadata and then every stripe, and remembers how far it has got.
//!
//! Unless it is to download them, it checks buckets by a survey, which lists their shards.

use std::time::Duration;

use crate::backend::is_url;
use crate::error::{Error, Result};
use crate::maintenance::census::Census;
use crate::maintenance::local_shards::verify_local_shards;
use crate::maintenance::progress::Activity;
use crate::maintenance::stripe_work::verify_stripes;
use crate::maintenance::task::{Context, Depth, Order, Scope, Step, Task};
use crate::meta::{IndexCheck, ScrubStop, ScrubTally, Upkeep};
use crate::size::size;
use crate::stripe::{Request, StripeId};
use crate::volume::Volume;

/// How often a scrub records how far it has got, so that it can resume after a crash.
const SAVE_EVERY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(in crate::maintenance) struct Scrub {
    running: Option<Scrubbing>,
}

impl Task for Scrub {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        self.take_credit(context);
        if self.running.is_none() && context.scope == Scope::All {
            self.running = Scrubbing::if_due(context, &context.volume.upkeep()?)?;
        }
        let (Some(scrub), Some(census)) = (&mut self.running, &context.agenda.census) else {
            return Ok(Step::Idle);
        };
        let bytes = scrub.step(context, census)?;
        self.running.take_if(|_| bytes.is_none());
        context.agenda.is_scrubbing = self.running.is_some();
        Ok(Step::Worked(bytes.unwrap_or(0)))
    }

    fn take_order(&mut self, order: Order, context: &mut Context<'_>) -> Result<()> {
        self.take_credit(context);
        match order {
            Order::Scrub(depth) => {
                self.running = Some(Scrubbing::as_ordered(context, depth)?);
                context.agenda.is_scrubbing = true;
                Ok(())
            }
            Order::PauseScrub => self.pause(context),
            Order::CancelScrub => self.cancel(context),
            Order::Close => self.running.iter().try_for_each(|scrub| scrub.save(context.volume)),
            Order::CheckIndexes => Ok(()),
        }
    }
}

impl Scrub {
    fn pause(&mut self, context: &mut Context<'_>) -> Result<()> {
        let volume = context.volume;
        require_scrub(volume, "pause")?;
        self.running.iter().try_for_each(|scrub| scrub.save(volume))?;
        volume.set_scrub_stop(ScrubStop { paused: true, ..volume.scrub_stop()? })?;
        self.stop(context);
        context.shared.note("scrub_paused", "paused the scrub");
        Ok(())
    }

    fn cancel(&mut self, context: &mut Context<'_>) -> Result<()> {
        let volume = context.volume;
        require_scrub(volume, "cancel")?;
        // In this order, so that a crash in between leaves no pause that holds up all scrubs.
        volume.set_scrub_stop(ScrubStop { paused: false, cancelled_at: Some(volume.now()) })?;
        volume.update_upkeep(|upkeep| upkeep.scrub = None)?;
        self.stop(context);
        context.shared.note("scrub_cancelled", "cancelled the scrub");
        Ok(())
    }

    fn stop(&mut self, context: &mut Context<'_>) {
        (self.running, context.agenda.is_scrubbing) = (None, false);
        context.shared.meter.end(Activity::Scrub);
    }

    /// Adds the blocks that other tasks have healed to the tally of the scrub, if one is under way.
    fn take_credit(&mut self, context: &mut Context<'_>) {
        let healed = std::mem::take(&mut context.agenda.blocks_healed);
        self.running.iter_mut().for_each(|scrub| scrub.tally.blocks_healed += healed);
    }
}

/// Refuses unless a scrub has begun and not ended, in this mount or an earlier one.
fn require_scrub(volume: &Volume, verb: &str) -> Result<()> {
    let refusal = || Error::Refused(format!("no scrub is under way, so there is none to {verb}"));
    volume.upkeep()?.scrub.map(drop).ok_or_else(refusal)
}

/// A scrub that is under way.
struct Scrubbing {
    index: Option<IndexCheck>,
    next: StripeId,
    /// Stripes from here on were written after the scrub began or resumed, and are left out.
    end: StripeId,
    tally: ScrubTally,
    only_lists: bool,
    bytes_listed: u64,
    saved_at: Duration,
}

impl Scrubbing {
    /// A paused scrub is resumed, unless it only lists and is now to download.
    fn as_ordered(context: &Context<'_>, depth: Depth) -> Result<Self> {
        let (volume, stop) = (context.volume, context.volume.scrub_stop()?);
        if stop.paused {
            volume.set_scrub_stop(ScrubStop { paused: false, ..stop })?;
            if let Some((next, tally)) = volume.upkeep()?.scrub
                && next > StripeId(0)
                && !(depth == Depth::Download && volume.scrub_listing()?.only_lists)
            {
                context.shared.note("scrub_resumed", "resumed the scrub");
                return Self::resume(context, next, tally);
            }
        }
        Self::begin(context, depth)
    }

    fn begin(context: &Context<'_>, depth: Depth) -> Result<Self> {
        let volume = context.volume;
        let tally = ScrubTally { bytes_checked: 0, blocks_healed: volume.verify_small_files()? };
        if let Err(error) = volume.appender().seal_all() {
            log::warn!("the scrub leaves out data that cannot be sealed yet: {error}");
        }
        // A bucket that is away counts too, since it may return while the scrub goes on.
        let has_url = context.disks.members().iter().any(|member| is_url(&member.path));
        let only_lists = depth == Depth::List && (has_url || context.disks.has_bucket());
        // The census has a higher priority, so the buckets are listed before this task's next step.
        for disk in context.disks.present().iter().filter(|disk| disk.is_bucket()) {
            context.store.requests.ask(Request::Survey(disk.id));
        }
        let scrub = Self {
            index: Some(volume.begin_index_check(|disk| !(only_lists && disk.is_bucket()))),
            only_lists,
            bytes_listed: 0,
            ..Self::resume(context, StripeId(0), tally)?
        };
        scrub.save(volume)?;
        let kind =
            if only_lists { " that lists the buckets and does not download them" } else { "" };
        context.shared.note("scrub_started", format!("began a scrub{kind}"));
        Ok(scrub)
    }

    fn resume(context: &Context<'_>, next: StripeId, tally: ScrubTally) -> Result<Self> {
        let listing = context.volume.scrub_listing()?;
        Ok(Self {
            index: None,
            next,
            end: context.volume.appender().horizon(),
            tally,
            only_lists: listing.only_lists,
            bytes_listed: listing.bytes_so_far,
            saved_at: context.shared.uptime(),
        })
    }

    /// Resumes a scrub that an unmount or crash interrupted, or begins one if the schedule says so.
    fn if_due(context: &Context<'_>, upkeep: &Upkeep) -> Result<Option<Self>> {
        let (stop, every) = (context.volume.scrub_stop()?, context.shared.timing().scrub_every);
        if stop.paused {
            return Ok(None);
        }
        let finished = upkeep.last_scrub.map_or(upkeep.created, |(time, _)| time);
        // A cancellation that seems to lie ahead would make every scrub due at once, for good.
        let cancelled = stop.cancelled_at.filter(|time| *time <= context.volume.now());
        let last = cancelled.map_or(finished, |time| time.max(finished));
        // A clock that was far ahead at the last scrub must not put off the next for years.
        let since = context
            .disks
            .machine
            .now()
            .duration_since(last.into())
            .unwrap_or_else(|ahead| ahead.duration());
        let downloads = match upkeep.scrub {
            Some((next, tally)) if next > StripeId(0) => {
                return Self::resume(context, next, tally).map(Some);
            }
            Some(_) => !context.volume.scrub_listing()?.only_lists,
            None if every.is_some_and(|every| since >= every) => {
                context.volume.settings.scrub_download
            }
            None => return Ok(None),
        };
        Self::begin(context, if downloads { Depth::Download } else { Depth::List }).map(Some)
    }

    fn save(&self, volume: &Volume) -> Result<()> {
        volume.update_scrub(|upkeep, listing| {
            upkeep.scrub = Some((self.next, self.tally));
            (listing.only_lists, listing.bytes_so_far) = (self.only_lists, self.bytes_listed);
        })
    }

    /// Does one step. Returns the bytes it read, or `None` if the scrub has ended.
    fn step(&mut self, context: &Context<'_>, census: &Census) -> Result<Option<u64>> {
        let volume = context.volume;
        let stored = volume.stored_at_most(volume.totals()?.filled)?;
        let total = (stored as f64 * census.situation.geometry.space_factor()) as u64;
        context.shared.meter.show(
            Activity::Scrub,
            self.tally.bytes_checked + self.bytes_listed,
            total,
        );
        if let Some(check) = &mut self.index {
            if volume.continue_index_check(check)? {
                self.tally.blocks_healed += check.healed;
                context.shared.findings.lock().metadata_damaged = check.damaged;
                self.index = None;
            }
            return Ok(Some(0));
        }
        let stripes = volume.stripes(self.next..=self.end, context.effort.stripes)?;
        let Some(last) = stripes.last() else {
            let result = Some((volume.now(), self.tally));
            volume.update_scrub(|upkeep, listing| {
                (upkeep.scrub, upkeep.last_scrub) = (None, result);
                listing.bytes_of_last = self.bytes_listed;
            })?;
            log::info!(
                "scrub done: {} bytes checked, {} blocks healed",
                self.tally.bytes_checked,
                self.tally.blocks_healed
            );
            let (checked, healed) = (size(self.tally.bytes_checked), self.tally.blocks_healed);
            let mut message = format!("a scrub checked {checked} and healed {healed} blocks");
            if self.bytes_listed > 0 {
                message += &format!("; {} in buckets was only listed", size(self.bytes_listed));
            }
            context.shared.note("scrub_finished", message);
            return Ok(None);
        };
        let is_stopping = || context.shared.is_stopping();
        let (tally, bytes_listed) = if self.only_lists {
            verify_local_shards(volume, &stripes, is_stopping)?
        } else {
            (verify_stripes(volume, &stripes, is_stopping)?, 0)
        };
        self.bytes_listed += bytes_listed;
        self.tally.bytes_checked += tally.bytes_checked;
        self.tally.blocks_healed += tally.blocks_healed;
        self.next = last.id.next();
        if context.shared.uptime() >= self.saved_at + SAVE_EVERY {
            self.saved_at = context.shared.uptime();
            self.save(volume)?;
        }
        Ok(Some(tally.bytes_checked))
    }
}
