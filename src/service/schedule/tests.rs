use std::time::Duration;

use super::plan::{Activity, Plan, Schedule, date, period_number};
use crate::meta::{InodeId, Moment, Period, Snapshot, SnapshotId, Time};
use crate::volume::SNAPSHOTS_MAX;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;
/// Thursday, 1 January 2026.
const START: i64 = 1_767_225_600;

fn snapshot(seconds: i64, period: Option<Period>) -> Snapshot {
    Snapshot {
        moment: Moment {
            snapshot: SnapshotId(1),
            last_inode: InodeId::ROOT,
            born: Default::default(),
        },
        name: date(seconds),
        taken: Time { seconds, nanoseconds: 0 },
        period,
        deleted: false,
    }
}

fn hourly(hourly: u32) -> Schedule {
    Schedule { hourly, ..Schedule::default() }
}

/// Follows the plan for a pool that has changed.
fn follow(schedule: Schedule, snapshots: &mut Vec<Snapshot>, activity: Activity, now: i64) {
    let before = snapshots.clone();
    let plan = schedule.plan(&before, true, activity, now);
    snapshots.retain(|snapshot| !plan.expired.contains(&snapshot.name.as_str()));
    snapshots.extend(plan.take.then(|| snapshot(now, schedule.shortest())));
}

/// What is left after the pool has fallen quiet at each of these times, which count from `START`.
fn after_quiet(schedule: Schedule, times: &[i64]) -> Vec<i64> {
    let mut snapshots = Vec::new();
    times.iter().for_each(|time| follow(schedule, &mut snapshots, Activity::Quiet, START + time));
    snapshots.iter().map(|snapshot| snapshot.taken.seconds - START).collect()
}

#[test]
fn a_busy_pool_keeps_the_end_of_each_period() {
    let (schedule, mut snapshots) =
        (Schedule { hourly: 2, daily: 2, weekly: 2, monthly: 2 }, Vec::new());
    for now in (START..START + 70 * DAY + 5 * HOUR).step_by(60) {
        follow(schedule, &mut snapshots, Activity::Busy, now);
    }
    let names: Vec<&str> = snapshots.iter().map(|snapshot| &snapshot.name[5..16]).collect();
    let ends =
        ["01-31", "02-28", "03-01", "03-08", "03-10", "03-11"].map(|day| day.to_owned() + "T23:59");
    assert_eq!(names[..6], ends);
    assert_eq!(names[6..], ["03-12T02:59", "03-12T03:59", "03-12T04:59"]);
}

#[test]
fn a_deletion_never_replaces_the_state_from_before_it_or_before_its_period() {
    assert_eq!(after_quiet(hourly(1), &[100, 200, 300, 400]), [100, 300, 400]);
    let later = 90 * DAY;
    assert_eq!(
        after_quiet(hourly(1), &[100, 300, later, later + 99, later + 200]),
        [300, later + 99, later + 200]
    );
}

#[test]
fn a_clock_that_jumps_costs_one_period_and_stops_nothing() {
    for jump in [3650 * DAY, -3650 * DAY] {
        let times = [0, HOUR, 2 * HOUR, 3 * HOUR, jump, 4 * HOUR];
        assert_eq!(after_quiet(hourly(4), &times), times[1..]);
        let last = [snapshot(START + jump, Some(Period::Hourly))];
        assert!(hourly(4).plan(&last, true, Activity::Busy, START + 600).take);
    }
    for time in [i64::MIN, -1, i64::MAX] {
        let last = [snapshot(START, Some(Period::Monthly))];
        let monthly = Schedule { monthly: 1, ..Schedule::default() };
        assert!(monthly.plan(&last, true, Activity::Busy, time).expired.is_empty());
    }
}

#[test]
fn nothing_is_done_without_a_change_or_a_schedule_or_to_drives_that_may_sleep() {
    let snapshots = [0, 1, 2].map(|hour| snapshot(START + hour * HOUR, Some(Period::Hourly)));
    let later = START + 999 * DAY - 1;
    for activity in [Activity::Busy, Activity::Quiet] {
        assert_eq!(hourly(2).plan(&snapshots, false, activity, later), Plan::default());
        assert_eq!(hourly(0).plan(&snapshots, true, activity, later), Plan::default());
    }
    assert_eq!(
        [0, 59, 60, 89, 90, 9999].map(|seconds| Activity::after(Duration::from_secs(seconds))),
        [
            Some(Activity::Busy),
            Some(Activity::Busy),
            Some(Activity::Quiet),
            Some(Activity::Quiet),
            None,
            None
        ]
    );
}

#[test]
fn at_the_limit_only_its_own_make_way() {
    let by_hand = |count| (0..count).map(|second| snapshot(i64::from(second), None));
    let own = [0, 1].map(|hour| snapshot(START + hour * HOUR, Some(Period::Hourly)));
    let snapshots: Vec<Snapshot> = by_hand(SNAPSHOTS_MAX - 2).chain(own.clone()).collect();
    let plan = |count, snapshots| hourly(count).plan(snapshots, true, Activity::Quiet, START + DAY);
    let expired = vec![own[0].name.as_str()];
    assert_eq!(plan(1, &snapshots), Plan { take: true, expired, delete_first: true });
    assert!(plan(2, &snapshots).expired.is_empty());
    assert!(!plan(1, &snapshots[1..]).delete_first);
}

#[test]
fn months_follow_the_calendar() {
    let month = |day| period_number(Period::Monthly, START + day * DAY);
    let firsts: Vec<i64> = (1..100).filter(|day| month(*day) != month(day - 1)).collect();
    assert_eq!(firsts, [31, 59, 90]);
}
