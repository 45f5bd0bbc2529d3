//! Takes a census whenever the last is out of date, so that the tasks after it can rely on it.

use std::time::Duration;

use crate::disk::DiskId;
use crate::error::Result;
use crate::maintenance::agenda::{PassKind, RETRY_MIN, Retry};
use crate::maintenance::census::Census;
use crate::maintenance::situation::MemberFacts;
use crate::maintenance::task::{Context, Scope, Step, Task};
use crate::stripe::Request;

/// The longest wait before work that could not be done is tried again. The wait doubles up to this.
const RETRY_MAX: Duration = Duration::from_secs(300);
/// After a census, a mere request for another waits this many times as long as the census took.
/// That bounds the share of time spent on counting.
const REST_FACTOR: u32 = 10;

#[derive(Default)]
pub(in crate::maintenance) struct TakeCensus {
    /// Before this uptime, a request alone does not bring on another census.
    rest_until: Duration,
}

impl Task for TakeCensus {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let (volume, shared, agenda) = (context.volume, context.shared, &mut *context.agenda);
        // Free the stripes that a pass has emptied, or the census would count them as work to do.
        if context.writable && agenda.progressed {
            volume.free_stripes()?;
        }
        let (situation, now) = (shared.situation(), shared.uptime());
        let rested = now >= self.rest_until || context.scope != Scope::All;
        let disks_changed =
            agenda.census.as_ref().is_none_or(|census| census.situation != situation)
                || (shared.wants_survey() && (rested || context.disks.is_writable()));
        // Once the damaged files are deleted, what is left of their stripes can be moved out.
        if context.writable && agenda.next_pass().is_none() && shared.forget_deleted_damage() {
            context.store.requests.ask(Request::Census);
        }
        let stripes_changed =
            (context.store.requests.wants_census() && rested) || agenda.progressed;
        let is_due = match agenda.next_pass() {
            // A new census restarts the pass. These two are urgent, so only a change among the
            // disks may do that to them.
            Some(PassKind::Salvage | PassKind::Repair) => false,
            Some(_) => stripes_changed,
            None => stripes_changed || agenda.retry.is_some_and(|retry| now >= retry.at),
        };
        if disks_changed {
            agenda.heal_damaged = true;
            volume.retry_compaction();
        } else if !is_due {
            return Ok(Step::Idle);
        }

        let stalled = !disks_changed && !agenda.progressed;
        let census = agenda.take_census(shared, situation)?;
        let done = shared.uptime();
        self.rest_until = done + REST_FACTOR * (done - now);
        let last_wait = agenda.retry.filter(|_| stalled).map(|retry| retry.after_waiting);
        let wait = last_wait.map_or(RETRY_MIN, |wait| RETRY_MAX.min(2 * wait));
        let unfinished = agenda.has_writing_pass() || waits_for_room(&census);
        agenda.retry = (unfinished && context.disks.is_writable())
            .then_some(Retry { at: done + wait, after_waiting: wait });
        let is_converted = census.unconverted == 0 && census.damaged == 0;
        if context.writable && is_converted && census.situation.recompression.is_some() {
            volume.end_recompression()?;
        }
        Ok(Step::Worked(0))
    }
}

/// Whether shards would be written if there were room. Nothing announces room, so it is polled for.
fn waits_for_room(census: &Census) -> bool {
    let members = || census.situation.data_disks();
    let waits = |(id, member): (&DiskId, &MemberFacts)| {
        let load = census.load(*id);
        (member.serving && load.missing > 0)
            || (member.overdue && load.bytes > 0 && members().count() > census.widest)
    };
    census.damaged == 0 && members().any(waits)
}
