//! Time limits that do not run while the process is paused.
//!
//! The clock goes on under SIGSTOP, a debugger or a frozen cgroup, but the work that is waited for
//! does not. So a wait looks at the clock often, and a long gap between two looks counts for
//! little.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

/// The longest that a wait should sleep between two looks at the clock.
const STEP: Duration = Duration::from_millis(100);
/// The most that the gap between two looks counts for.
const GAP_MAX: Duration = Duration::from_millis(500);

pub(super) struct Timeout {
    limit: Duration,
    spent: Duration,
    last_look: Instant,
    gap_max: Duration,
}

impl Timeout {
    pub(super) fn new(limit: Duration) -> Self {
        Self::with_step(limit, Duration::ZERO)
    }

    /// For a wait that blocks for as long as `step` between two looks at the clock.
    pub(super) fn with_step(limit: Duration, step: Duration) -> Self {
        Self { limit, spent: Duration::ZERO, last_look: Instant::now(), gap_max: step + GAP_MAX }
    }

    pub(super) fn is_over(&mut self) -> bool {
        self.is_over_at(Instant::now())
    }

    fn is_over_at(&mut self, now: Instant) -> bool {
        self.spent += (now - self.last_look).min(self.gap_max);
        self.last_look = now;
        self.spent >= self.limit
    }

    /// Sleeps between two tries, more briefly at first. Returns false once the time is up.
    pub(super) fn sleep(&mut self) -> bool {
        if self.is_over() {
            return false;
        }
        std::thread::sleep((self.spent / 4).clamp(Duration::from_millis(1), STEP));
        true
    }

    pub(super) fn receive<T>(mut self, from: &Receiver<T>) -> Result<T, RecvTimeoutError> {
        loop {
            match from.recv_timeout(STEP) {
                Err(RecvTimeoutError::Timeout) if !self.is_over() => {}
                result => return result,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_uses_up_little_of_the_time() {
        let mut timeout = Timeout::new(Duration::from_secs(10));
        let resumed = timeout.last_look + Duration::from_secs(3600);
        assert!(!timeout.is_over_at(resumed));
        let steps = (1..1000).find(|step| timeout.is_over_at(resumed + STEP * *step));
        assert_eq!(steps, Some(95));
    }

    #[test]
    fn receiving_ends_with_the_message_the_time_or_the_sender() {
        let (sender, receiver) = std::sync::mpsc::channel();
        let receive = || Timeout::new(STEP).receive(&receiver);
        sender.send(1).unwrap();
        assert_eq!(receive(), Ok(1));
        assert_eq!(receive(), Err(RecvTimeoutError::Timeout));
        drop(sender);
        assert_eq!(receive(), Err(RecvTimeoutError::Disconnected));
    }
}
