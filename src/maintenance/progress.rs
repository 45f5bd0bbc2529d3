//! How far the long task in hand has got. `Activity` and `Progress` are part of the status's JSON.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::backend::Machine;
use crate::lock::Mutex;

/// What the pool is busy with, as the user is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Activity {
    Repair,
    Scrub,
    Drain,
    Rebalance,
    Convert,
    Defragment,
}

/// The long task in hand.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) task: Activity,
    pub(crate) bytes_done: u64,
    pub(crate) bytes_total: u64,
    pub(crate) bytes_per_second: u64,
    pub(crate) seconds_left: Option<u64>,
}

impl Progress {
    /// Rounded down, so that 100 means done.
    pub(crate) fn percent(&self) -> u128 {
        (u128::from(self.bytes_done) * 100 / u128::from(self.bytes_total.max(1))).min(100)
    }
}

struct Reading {
    activity: Activity,
    done: u64,
    total: u64,
    /// When this run of the activity began, and how much was done by then.
    start: (Duration, u64),
}

/// Holds the progress that tasks report, for other threads to read.
pub(crate) struct Meter {
    machine: Arc<dyn Machine>,
    reading: Mutex<Option<Reading>>,
}

impl Meter {
    pub(super) fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, reading: Mutex::default() }
    }

    /// Shows an activity from now on, with this many bytes of it done.
    pub(super) fn show(&self, activity: Activity, done: u64, total: u64) {
        let (now, reading) = (self.machine.uptime(), &mut *self.reading.lock());
        let start = reading
            .as_ref()
            .filter(|reading| reading.activity == activity && reading.done <= done)
            .map_or((now, done), |reading| reading.start);
        *reading = Some(Reading { activity, done, total: total.max(done), start });
    }

    /// Shows nothing, if this is the activity that is shown.
    pub(super) fn end(&self, activity: Activity) {
        self.reading.lock().take_if(|reading| reading.activity == activity);
    }

    pub(super) fn show_nothing(&self) {
        *self.reading.lock() = None;
    }

    pub(crate) fn progress(&self) -> Option<Progress> {
        let (now, reading) = (self.machine.uptime(), self.reading.lock());
        let reading = reading.as_ref()?;
        let rate = ((reading.done - reading.start.1) as f64
            / now.saturating_sub(reading.start.0).as_secs_f64().max(0.001))
            as u64;
        Some(Progress {
            task: reading.activity,
            bytes_done: reading.done,
            bytes_total: reading.total,
            bytes_per_second: rate,
            seconds_left: (reading.total - reading.done).checked_div(rate),
        })
    }
}
