//! A clock that stands still while this process does, so that no disk is blamed for a pause.
//!
//! The system's clocks go on through SIGSTOP, a frozen cgroup and a paused virtual machine, and
//! nothing tells a process that it was paused. So this clock advances only when it is read, and by
//! at most `STEP_MAX`, which is all that a pause of any length adds to it. To measure a time in
//! full, some thread must read it every `TICK`. It never goes back.
//!
//! The process has one such clock, so that a wait for one disk keeps the time for all the others.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(super) const TICK: Duration = Duration::from_millis(50);
/// Leaves room for a tick that comes late.
const STEP_MAX: Duration = TICK.saturating_mul(2);

static CLOCK: Mutex<Clock> = Mutex::new(Clock::NEW);

struct Clock {
    counted: Duration,
    last_read: Option<Instant>,
}

impl Clock {
    const NEW: Self = Self { counted: Duration::ZERO, last_read: None };

    fn read(&mut self, at: Instant) -> Duration {
        if let Some(last) = self.last_read.replace(at) {
            self.counted += at.saturating_duration_since(last).min(STEP_MAX);
        }
        self.counted
    }
}

fn now() -> Duration {
    CLOCK.lock().read(Instant::now())
}

/// The moment by which a job must end. Once it has passed, it stays passed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Deadline(Duration);

impl Deadline {
    pub(super) fn after(timeout: Duration) -> Self {
        Self(now().saturating_add(timeout))
    }

    /// The time that is left, or `None` once it has passed.
    pub(super) fn left(self) -> Option<Duration> {
        self.0.checked_sub(now())
    }
}

/// A thread that reads the clock every tick, until a deadline passes or this is dropped.
pub(super) struct Ticker {
    _stop: Sender<()>,
}

impl Ticker {
    pub(super) fn until(deadline: Deadline) -> Self {
        let (stop, stopped) = mpsc::channel();
        let tick = move || {
            while deadline.left().is_some()
                && stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout)
            {}
        };
        // Without the thread, the clock still runs for as long as anybody waits for a job.
        if let Err(error) = std::thread::Builder::new().name("detfs-clock".into()).spawn(tick) {
            log::warn!("cannot start a thread to time a slow disk: {error}");
        }
        Self { _stop: stop }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_count_in_full_and_a_pause_counts_as_one_step() {
        let (mut clock, start) = (Clock::NEW, Instant::now());
        for tick in 0..=100 {
            assert_eq!(clock.read(start + TICK * tick), TICK * tick);
        }
        let resumed = start + Duration::from_secs(3600);
        assert_eq!(clock.read(resumed), TICK * 100 + STEP_MAX);
        assert_eq!(clock.read(resumed + TICK), TICK * 101 + STEP_MAX);
    }

    #[test]
    fn a_ticker_takes_the_clock_past_a_deadline_that_nobody_waits_for() {
        let deadline = Deadline::after(STEP_MAX * 3);
        let _ticker = Ticker::until(deadline);
        // This looks at the count without reading the clock, which would advance it.
        while CLOCK.lock().counted <= deadline.0 {
            std::thread::sleep(TICK);
        }
        assert_eq!(deadline.left(), None);
    }

    #[test]
    fn the_longest_timeout_does_not_overflow() {
        assert!(Deadline::after(Duration::MAX).left().is_some());
    }
}
