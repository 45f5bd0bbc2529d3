//! The schedule's decisions, as pure functions. Times are seconds since 1970, and periods are in UTC.

use std::time::Duration;

use crate::meta::{Period, Snapshot};
use crate::volume::SNAPSHOTS_MAX;

/// The most of one period, which leaves room for snapshots that are taken by hand.
pub(crate) const KEEP_MAX: u32 = SNAPSHOTS_MAX / 5;
/// A pool that has not changed for this long has fallen quiet.
const QUIET_AFTER: Duration = Duration::from_secs(60);
/// After this long without a change, the drives may be asleep.
const ASLEEP_AFTER: Duration = Duration::from_secs(90);
/// A pool that stays busy gets its snapshot within this many seconds of a period's end.
const LAST_SECONDS: i64 = 60;
const HOUR: i64 = 60 * 60;
const DAY: i64 = 24 * HOUR;

/// For how many periods of each length a snapshot is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Schedule {
    pub(crate) hourly: u32,
    pub(crate) daily: u32,
    pub(crate) weekly: u32,
    pub(crate) monthly: u32,
}

/// What the pool is doing, while its drives are known to be awake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Activity {
    Busy,
    /// It has just been mounted, or has just fallen quiet.
    Quiet,
}

impl Activity {
    /// That of a pool whose last change was so long ago. `None` if its drives may be asleep.
    pub(super) fn after(pause: Duration) -> Option<Self> {
        let activity = if pause < QUIET_AFTER { Self::Busy } else { Self::Quiet };
        (pause < ASLEEP_AFTER).then_some(activity)
    }
}

/// What the schedule is to do now.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Plan<'a> {
    pub(super) take: bool,
    /// The snapshots to delete, once any new one is taken.
    pub(super) expired: Vec<&'a str>,
    /// The pool is at its limit, so they must go before it is taken.
    pub(super) delete_first: bool,
}

/// A number that all times in one period share. Weeks begin on Monday.
pub(super) fn period_number(period: Period, time: i64) -> i64 {
    let day = time.div_euclid(DAY);
    match period {
        Period::Hourly => time.div_euclid(HOUR),
        Period::Daily => day,
        // 1970 began on a Thursday.
        Period::Weekly => (day + 3).div_euclid(7),
        // The day before the month's first.
        Period::Monthly => {
            let date = date(time);
            day - date[8..10].parse::<i64>().unwrap_or_default()
        }
    }
}

/// As in `2026-01-31T23:59:00Z`.
pub(super) fn date(time: i64) -> String {
    /// The last second of the year 9999.
    const LAST: i64 = 253_402_300_799;
    let since = Duration::from_secs(time.clamp(0, LAST).unsigned_abs());
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + since).to_string()
}

fn longest_seconds(period: Period) -> u64 {
    let seconds = match period {
        Period::Hourly => HOUR,
        Period::Daily => DAY,
        Period::Weekly => 7 * DAY,
        Period::Monthly => 31 * DAY,
    };
    seconds.unsigned_abs()
}

impl Schedule {
    /// The periods that are in use, shortest first, with their counts.
    fn rules(self) -> impl Iterator<Item = (Period, u32)> {
        use Period::*;
        let Self { hourly, daily, weekly, monthly } = self;
        let all = [(Hourly, hourly), (Daily, daily), (Weekly, weekly), (Monthly, monthly)];
        all.into_iter().filter(|(_, count)| *count > 0)
    }

    /// `None` if there is no schedule.
    pub(super) fn shortest(self) -> Option<Period> {
        self.rules().next().map(|(period, _)| period)
    }

    /// `snapshots` are all the pool's, in the order of taking. `has_changed` is whether the files
    /// differ from the newest that the schedule took.
    pub(super) fn plan(
        self,
        snapshots: &[Snapshot],
        has_changed: bool,
        activity: Activity,
        now: i64,
    ) -> Plan<'_> {
        if self.shortest().is_none() {
            return Plan::default();
        }
        let own: Vec<&Snapshot> = snapshots.iter().filter(|it| it.period.is_some()).collect();
        let mut times: Vec<i64> = own.iter().map(|it| it.taken.seconds).collect();
        let take = times.last().is_none_or(|last| {
            has_changed && (activity == Activity::Quiet || self.is_due(*last, now))
        });
        times.extend(take.then_some(now));
        let expired = own.iter().zip(self.kept(&times)).filter(|(_, is_kept)| !is_kept);
        Plan {
            take,
            expired: expired.map(|(snapshot, _)| snapshot.name.as_str()).collect(),
            delete_first: take && snapshots.len() >= SNAPSHOTS_MAX as usize,
        }
    }

    /// Whether a busy pool needs a snapshot: a period is about to end, or an end was missed.
    fn is_due(self, last: i64, now: i64) -> bool {
        let age = now.abs_diff(last);
        self.rules().any(|(period, _)| {
            let is_ending = period_number(period, now)
                != period_number(period, now.saturating_add(LAST_SECONDS));
            (is_ending && age >= LAST_SECONDS.unsigned_abs())
                || age > longest_seconds(period) + LAST_SECONDS.unsigned_abs()
        })
    }

    /// Which to keep of the snapshots with these times: the two newest, and the last of each of so many
    /// periods before. Only periods that have a snapshot count, and only the order of taking says
    /// which is newer, so neither idle months nor a wrong clock make old snapshots expire.
    fn kept(self, times: &[i64]) -> Vec<bool> {
        let mut kept = vec![false; times.len()];
        for (period, count) in self.rules() {
            let numbers: Vec<i64> = times.iter().map(|time| period_number(period, *time)).collect();
            let is_last = |place: &usize| numbers.get(place + 1) != Some(&numbers[*place]);
            // Until there are enough periods the very first stays too, or a deletion in the first
            // period could not be undone.
            let places = (0..times.len()).rev().filter(|place| is_last(place) || *place == 0);
            places.take(count as usize + 1).for_each(|place| kept[place] = true);
        }
        // A mistake is itself a change, and must not take away the last state from before it.
        kept.iter_mut().rev().take(2).for_each(|is_kept| *is_kept = true);
        kept
    }
}
