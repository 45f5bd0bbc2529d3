//! Tells a writer that has finished from one that is only slow, by the pauses that it has made.

use std::time::Duration;

/// A shorter pause is part of a burst of changes, and says nothing of when the next burst comes.
const PAUSE_MIN: Duration = Duration::from_secs(3);
/// A writer that pauses for longer is not waited for: its rests are too rare to wear a drive, and a
/// late one could wake a drive that has gone to sleep.
const PAUSE_MAX: Duration = Duration::from_secs(40);
const PATIENCE_MIN: Duration = Duration::from_secs(8);

/// The last two pauses between bursts of changes. One that was too long counts as zero.
#[derive(Default)]
pub(super) struct Pauses([Duration; 2]);

impl Pauses {
    /// Notes a change that came this long after the one before.
    pub(super) fn note(&mut self, pause: Duration) {
        if pause >= PAUSE_MIN {
            self.0 = [self.0[1], if pause <= PAUSE_MAX { pause } else { Duration::ZERO }];
        }
    }

    /// How long the pool must be quiet for the writer to count as finished: from eight seconds to a
    /// minute. It takes two long pauses in a row to raise that.
    pub(super) fn patience(&self) -> Duration {
        (self.0[0].min(self.0[1]) * 3 / 2).max(PATIENCE_MIN)
    }
}
