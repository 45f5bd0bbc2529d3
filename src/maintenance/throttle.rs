//! Sets the pace of background work, so that it leaves the disks to users and keeps to the rate
//! limit.

use std::ops::Range;
use std::time::Duration;

use super::shared_status::SharedStatus;
use crate::lock::Mutex;

/// Users count as busy for this long after a request.
const BUSY_FOR: Duration = Duration::from_secs(2);
/// The stripes of a step while the disks are free. Many, since the disks pause between steps.
const STEP_STRIPES: usize = 32;
/// The simulator's pools have few stripes, and it must get between the steps of a pass.
const SIMULATED_STEP_STRIPES: usize = 4;

/// How much one step takes on.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub(super) stripes: usize,
    pub(super) users_are_writing: bool,
}

#[derive(Default)]
struct Pace {
    /// The volume's counts of reads and writes at the last look.
    requests: (u64, u64),
    last_request_at: Option<Duration>,
    last_write_at: Option<Duration>,
    /// The next step must not begin before this.
    resume_at: Duration,
}

/// Times are the machine's uptime.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<Pace>);

impl Throttle {
    /// How long to wait before the next step, if at all.
    pub(crate) fn wait_left(&self, now: Duration) -> Option<Duration> {
        self.0.lock().resume_at.checked_sub(now)
    }

    /// Lets the next step begin at once, since what it was waiting for no longer holds.
    pub(crate) fn end_wait(&self) {
        self.0.lock().resume_at = Duration::ZERO;
    }

    /// How much a step that begins now may take on.
    pub(super) fn effort(&self, shared: &SharedStatus, now: Duration) -> Effort {
        let (volume, rate_limit) = (&shared.volume, shared.timing().rate_limit);
        let (requests, threaded) = (volume.activity(), volume.disks().machine.threaded());
        let mut pace = self.0.lock();
        if requests.1 != pace.requests.1 {
            pace.last_write_at = Some(now);
        }
        if std::mem::replace(&mut pace.requests, requests) != requests {
            pace.last_request_at = Some(now);
        }
        let is_recent = |time: Option<Duration>| time.is_some_and(|time| now < time + BUSY_FOR);
        let gentle = is_recent(pace.last_request_at) || rate_limit.is_some();
        let stripes = match (gentle, threaded) {
            (true, _) => 1,
            (false, true) => STEP_STRIPES,
            (false, false) => SIMULATED_STEP_STRIPES,
        };
        Effort { stripes, users_are_writing: is_recent(pace.last_write_at) }
    }

    /// Puts off the next step to make up for one that read `bytes` during `time`.
    pub(super) fn charge(&self, shared: &SharedStatus, time: Range<Duration>, bytes: u64) {
        let (volume, rate_limit) = (&shared.volume, shared.timing().rate_limit);
        let mut pace = self.0.lock();
        // If users made requests during the step, rest for as long again as the step took.
        let yielded =
            (time.end - time.start) * if volume.activity() == pace.requests { 1 } else { 2 };
        let limited =
            rate_limit.map(|rate| Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
        pace.resume_at = time.start.max(pace.resume_at) + yielded.max(limited.unwrap_or_default());
    }
}
