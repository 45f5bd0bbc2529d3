//! The settings that say when background work runs, and how fast. `detfs set` changes them while
//! the pool is open, so they are read from here and not from the volume's `Settings`.

use std::time::Duration;

use crate::volume::Settings;

/// The fields are those of [`Settings`].
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) grace: Duration,
    pub(crate) spare_after: Duration,
    pub(crate) scrub_every: Option<Duration>,
    pub(crate) rate_limit: Option<u64>,
}

impl From<&Settings> for Timing {
    fn from(settings: &Settings) -> Self {
        let Settings { grace, spare_after, scrub_every, rate_limit, .. } = *settings;
        Self { grace, spare_after, scrub_every, rate_limit }
    }
}
