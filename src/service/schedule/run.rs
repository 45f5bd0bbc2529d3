//! Carries the schedule out, and only while the drives are awake anyway.

use std::sync::Arc;
use std::time::Duration;

use super::plan::{Activity, Schedule, date};
use crate::error::{Error, Result};
use crate::service::handle::Service;

const POLL: Duration = Duration::from_secs(10);

/// The pool's last transaction, and the uptime at which it was noticed.
struct LastChange {
    sequence: u64,
    noticed_at: Duration,
}

impl Service {
    /// Follows a schedule until the pool is closed.
    pub(crate) fn start_schedule(self: &Arc<Self>, schedule: Schedule) -> Result<()> {
        if schedule.shortest().is_none() || self.read_only() {
            return Ok(());
        }
        let mut last_change = None;
        self.spawn("snapshot", move |service| {
            service.follow_schedule(schedule, &mut last_change).map(|()| POLL)
        })
    }

    fn follow_schedule(&self, schedule: Schedule, last: &mut Option<LastChange>) -> Result<()> {
        let (sequence, uptime) = (self.volume.sequence(), self.shared.uptime());
        let activity = last.as_mut().map_or(Some(Activity::Quiet), |last| {
            if last.sequence != sequence {
                last.noticed_at = uptime;
            }
            Activity::after(uptime.saturating_sub(last.noticed_at))
        });
        let last = last.get_or_insert(LastChange { sequence, noticed_at: uptime });
        last.sequence = sequence;
        let Some(activity) = activity else { return Ok(()) };
        let failure = match self.carry_out(schedule, activity) {
            // An attempt that failed is still to be made again.
            Ok(false) if activity == Activity::Busy => return Ok(()),
            Ok(_) => None,
            Err(Error::Closed) => return Err(Error::Closed),
            Err(error) => Some(format!("the schedule cannot take or delete snapshots: {error}")),
        };
        let before = std::mem::replace(&mut self.failures.lock().schedule, failure.clone());
        if let Some(failure) = failure {
            // Attempts that fail must not keep the drives awake for further attempts.
            last.sequence = self.volume.sequence();
            if before.is_none() {
                log::warn!("{failure}");
                self.note("snapshot_failed", failure);
            }
        }
        Ok(())
    }

    /// Returns whether there was anything to do. If the new snapshot cannot be taken, as on a full
    /// pool, none is deleted: whatever fills the pool must not push out the states from before.
    fn carry_out(&self, schedule: Schedule, activity: Activity) -> Result<bool> {
        let (snapshots, now) = (self.snapshots()?, self.volume.now().seconds);
        let newest = snapshots.iter().rfind(|snapshot| snapshot.period.is_some());
        let has_changed = newest.map_or(Ok(true), |newest| self.has_changed_since(newest))?;
        let plan = schedule.plan(&snapshots, has_changed, activity, now);
        let delete = |is_time: bool| match is_time && !plan.expired.is_empty() {
            true => self.delete_snapshots(&plan.expired),
            false => Ok(()),
        };
        delete(plan.delete_first)?;
        if plan.take {
            // One snapshot may be kept for several periods, so its name has none.
            let time = date(now).replace('T', "_").replace(':', "-").replace('Z', "");
            let (mut name, mut number) = (format!("auto-{time}"), 1);
            while snapshots.iter().any(|snapshot| snapshot.name == name) {
                number += 1;
                name = format!("auto-{time}.{number}");
            }
            self.create_snapshot(Some(&name), schedule.shortest())?;
        }
        delete(!plan.delete_first)?;
        Ok(plan.take || !plan.expired.is_empty())
    }
}
