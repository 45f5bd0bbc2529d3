//! Spaces out the requests to a store that cannot be used, which the monitor asks for every second.

use std::io;
use std::time::Duration;

use crate::backend::errors::is_shortage;
use crate::backend::store::Refusal;

/// One command may open a store several times before it locks it.
const FREE_TRIES: u32 = 8;

/// An error in a form that can be given out again.
#[derive(Clone)]
enum Failure {
    Refused(Refusal),
    Other(io::ErrorKind, String),
}

/// The attempts at something since the store was last locked. Times are uptimes.
pub(super) struct Pacing<T> {
    tries: u32,
    first_try: Duration,
    /// The last answer, and until when it stands.
    kept: Option<(Result<T, Failure>, Duration)>,
}

impl<T> Default for Pacing<T> {
    fn default() -> Self {
        Self { tries: 0, first_try: Duration::ZERO, kept: None }
    }
}

impl<T: Clone> Pacing<T> {
    /// The last answer, if it is too soon to ask again.
    pub(super) fn recall(&self, now: Duration) -> Option<io::Result<T>> {
        let (answer, _) = self.kept.as_ref().filter(|(_, until)| now < *until)?;
        Some(answer.clone().map_err(|failure| match failure {
            Failure::Refused(refusal) => refusal.into(),
            Failure::Other(kind, text) => io::Error::new(kind, text),
        }))
    }

    /// Has an answer stand for a quarter of the time that the attempts have gone on, or `longest`.
    pub(super) fn note(&mut self, answer: &io::Result<T>, now: Duration, longest: Duration) {
        if self.tries == 0 {
            self.first_try = now;
        }
        self.tries = self.tries.saturating_add(1);
        if self.tries <= FREE_TRIES || answer.as_ref().is_err_and(is_shortage) {
            return;
        }
        let answer = answer.as_ref().cloned().map_err(|error| match Refusal::of(error) {
            Some(refusal) => Failure::Refused(refusal.clone()),
            None => Failure::Other(error.kind(), error.to_string()),
        });
        self.kept = Some((answer, now + longest.min(now.saturating_sub(self.first_try) / 4)));
    }
}
