//! How fast a bucket answers, and whether reads avoid it for being slow.
//!
//! A *pace* is the time that a read takes for each unit of its size, so that reads of any size can
//! be compared. Slowness is no fault: it counts no error, and the bucket stays in service.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::uploads::Uploads;
use crate::backend::Machine;
use crate::lock::Mutex;

/// About what a link carries in a round trip. A read costs one unit, and one more for so many bytes.
const UNIT_BYTES: u64 = 256 << 10;
/// The pace of a bucket that has not been read yet.
const FIRST_PACE: Duration = Duration::from_millis(100);
/// A read is late once it has taken this many times as long as at its peers' pace. Sharing a link
/// with a few other reads does not make it so.
const LATE_FACTOR: u32 = 8;
/// No read is late sooner, since one lost packet can cost nearly as much.
const LATE_MIN: Duration = Duration::from_millis(500);
/// How long a bucket is avoided. That doubles each time it is soon found slow again.
const PAUSE_MIN: Duration = Duration::from_secs(5);
const PAUSE_MAX: Duration = Duration::from_secs(320);

/// Times are the machine's uptime.
#[derive(Default)]
struct State {
    /// When each read that is under way began, and its units.
    running: Vec<(Duration, u32)>,
    /// A moving average over the reads that have ended.
    pace: Option<Duration>,
    avoided_until: Duration,
    pause: Duration,
}

impl State {
    fn pace(&self, now: Duration) -> Duration {
        let so_far = self.running.iter().map(|(since, units)| now.saturating_sub(*since) / *units);
        so_far.fold(self.pace.unwrap_or(FIRST_PACE), Duration::max)
    }

    fn is_late(&self, usual: Duration, now: Duration) -> bool {
        self.running.iter().any(|(since, units)| {
            now.saturating_sub(*since) > usual.saturating_mul(units * LATE_FACTOR).max(LATE_MIN)
        })
    }

    fn avoid(&mut self, now: Duration) {
        if now >= self.avoided_until {
            let is_again = now < self.avoided_until + PAUSE_MAX;
            self.pause = (self.pause * if is_again { 2 } else { 0 }).clamp(PAUSE_MIN, PAUSE_MAX);
            self.avoided_until = now + self.pause;
        }
    }
}

pub(crate) struct Link {
    machine: Arc<dyn Machine>,
    state: Mutex<State>,
    uploads: Uploads,
}

impl Link {
    pub(in crate::disk) fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, state: Mutex::default(), uploads: Uploads::default() }
    }

    /// Whether one job may make its requests side by side, on threads of their own.
    pub(crate) fn may_overlap(&self) -> bool {
        self.machine.threaded()
    }

    /// Does an upload of so many bytes, once the link has room for it. For a job of the bucket.
    pub(crate) fn upload(
        &self,
        bytes: usize,
        put: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.uploads.run(&*self.machine, bytes, put)
    }

    /// Does a read of so many bytes, and times it.
    pub(crate) fn time<T>(&self, bytes: u64, read: impl FnOnce() -> T) -> T {
        let own @ (since, units) = (self.machine.uptime(), 1 + (bytes / UNIT_BYTES) as u32);
        self.state.lock().running.push(own);
        let result = read();
        let pace = self.machine.uptime().saturating_sub(since) / units;
        let mut state = self.state.lock();
        if let Some(place) = state.running.iter().position(|read| *read == own) {
            state.running.swap_remove(place);
        }
        state.pace = Some(state.pace.map_or(pace, |old| (old * 3 + pace) / 4));
        result
    }

    /// Its pace of late, or that of a read which is under way and slower. So when all links slow
    /// down at once, none of them is late.
    pub(in crate::disk) fn pace(&self) -> Duration {
        let now = self.machine.uptime();
        self.state.lock().pace(now)
    }

    /// Whether a read that is under way is far behind the `usual` pace.
    pub(in crate::disk) fn is_late(&self, usual: Duration) -> bool {
        let now = self.machine.uptime();
        self.state.lock().is_late(usual, now)
    }

    /// Has reads go round it for a while, where they can.
    pub(crate) fn avoid(&self) {
        let now = self.machine.uptime();
        self.state.lock().avoid(now);
    }

    pub(crate) fn is_avoided(&self) -> bool {
        let now = self.machine.uptime();
        now < self.state.lock().avoided_until
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_late_beside_quick_peers_and_not_beside_peers_that_wait_as_long() {
        let (pace, now) = (Some(Duration::from_millis(30)), Duration::from_secs(20));
        let idle = State { pace, ..State::default() };
        let waiting = State { pace, running: vec![(Duration::ZERO, 6)], ..State::default() };
        assert!(waiting.is_late(idle.pace(now), now));
        assert!(!waiting.is_late(waiting.pace(now), now));
        assert!(!waiting.is_late(idle.pace(now), Duration::from_secs(1)));
    }

    #[test]
    fn a_bucket_that_stays_slow_is_avoided_ever_longer_and_is_forgiven_in_time() {
        let mut state = State::default();
        let mut avoid_after = |seconds| {
            let now = state.avoided_until + Duration::from_secs(seconds);
            state.avoid(now);
            state.avoid(now);
            (state.avoided_until - now).as_secs()
        };
        let pauses = [1, 1, 1, 1, 1, 1, 1, 1, 1000].map(&mut avoid_after);
        assert_eq!(pauses, [5, 10, 20, 40, 80, 160, 320, 320, 5]);
    }
}
