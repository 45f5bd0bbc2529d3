//! Changes a setting of an open pool, until it is closed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::handle::Service;

/// A new value for the field of `Settings` with that name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Setting {
    Grace(Duration),
    SpareAfter(Duration),
    ScrubEvery(Option<Duration>),
    RateLimit(Option<u64>),
}

impl Service {
    pub(crate) fn set(&self, setting: Setting) {
        self.shared.change_timing(|timing| match setting {
            Setting::Grace(time) => timing.grace = time,
            Setting::SpareAfter(time) => timing.spare_after = time,
            Setting::ScrubEvery(time) => timing.scrub_every = time,
            Setting::RateLimit(rate) => timing.rate_limit = rate,
        });
        if matches!(setting, Setting::RateLimit(_)) {
            self.throttle.end_wait();
        }
        self.wake();
    }
}
