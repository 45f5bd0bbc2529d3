//! When a call tries again, and how long an attempt may be silent.
//!
//! All of it is in proportion to the time that the disk's job has left, so that a call ends with
//! its cause before the disk counts as hung. No limit is put on a transfer that makes progress.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use super::failure::Failure;
use crate::backend::executor::time_left;

/// The time for a call that is made outside any job.
const USUAL_TIME: Duration = Duration::from_secs(30);
/// No attempt begins later than this after its call, however long the disk timeout is.
const RETRY_TIME_MAX: Duration = Duration::from_secs(20);
const SILENCE_MIN: Duration = Duration::from_secs(2);
const SILENCE_MAX: Duration = Duration::from_secs(60);
const ATTEMPTS_MAX: u32 = 8;
/// A store that is down counts as unplugged soon, and is taken up again when it is back.
const UNREACHABLE_ATTEMPTS_MAX: u32 = 4;
/// One that was up until now is given over a second, since to take it up again costs requests.
const BLIP_ATTEMPTS_MAX: u32 = 7;
const FIRST_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Retries {
    /// By both clocks, as the first stands still while the machine sleeps and the second may be
    /// set back. A process that was paused must not go on to sign its old request anew.
    began: (Instant, SystemTime),
    time: Duration,
    failures: u32,
    /// The last call reached the store.
    was_up: bool,
}

impl Retries {
    pub(super) fn begin(was_up: bool) -> Self {
        let time = time_left().unwrap_or(USUAL_TIME);
        Self { began: (Instant::now(), SystemTime::now()), time, failures: 0, was_up }
    }

    /// How long a connection may pass no byte.
    pub(super) fn silence(&self) -> Duration {
        (self.time / 3).clamp(SILENCE_MIN, SILENCE_MAX)
    }

    /// For how much longer attempts may begin.
    pub(super) fn time_left(&self) -> Duration {
        let spent = self.began.0.elapsed().max(self.began.1.elapsed().unwrap_or_default());
        (self.time / 3 * 2).clamp(SILENCE_MIN, RETRY_TIME_MAX).saturating_sub(spent)
    }

    /// Counts a failure, and says how long to pause if there is to be another attempt. The pauses
    /// double, and are spread so that requests which failed together do not return together.
    pub(super) fn pause_after(&mut self, failure: &Failure) -> Option<Duration> {
        let attempts = match failure {
            Failure::Passing(_) | Failure::Stalled => ATTEMPTS_MAX,
            Failure::Unreachable(_) if self.was_up => BLIP_ATTEMPTS_MAX,
            Failure::Unreachable(_) => UNREACHABLE_ATTEMPTS_MAX,
            _ => return None,
        };
        let longest = FIRST_PAUSE * (1 << self.failures.min(ATTEMPTS_MAX));
        let share = 500 + (RandomState::new().hash_one(self.failures) % 501) as u32;
        self.failures += 1;
        Some(longest * share / 1000)
            .filter(|pause| self.failures < attempts && *pause < self.time_left())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_and_end() {
        let mut retries = Retries::begin(false);
        let pauses: Vec<_> =
            std::iter::from_fn(|| retries.pause_after(&Failure::Stalled)).collect();
        assert_eq!(pauses.len() as u32, ATTEMPTS_MAX - 1);
        for (number, pause) in pauses.into_iter().enumerate() {
            let longest = FIRST_PAUSE * (1 << number);
            assert!((longest / 2..=longest).contains(&pause));
        }
    }

    #[test]
    fn only_a_store_that_was_up_is_given_over_a_second_to_be_reached() {
        for was_up in [false, true] {
            let (mut retries, failure) = (Retries::begin(was_up), Failure::Unreachable("".into()));
            let pauses: Duration = std::iter::from_fn(|| retries.pause_after(&failure)).sum();
            assert_eq!(pauses > Duration::from_secs(1), was_up);
        }
    }

    #[test]
    fn a_call_that_slept_through_its_time_does_not_try_again() {
        let mut retries = Retries::begin(false);
        retries.began.1 -= RETRY_TIME_MAX;
        assert_eq!(retries.pause_after(&Failure::Stalled), None);
    }
}
