//! Changes a setting of an open pool, until it is closed.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::handle::Service;
use crate::error::Result;
use crate::stripe::Compression;

/// A new value for the field of `Settings` with that name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Setting {
    Grace(Duration),
    SpareAfter(Duration),
    ScrubEvery(Option<Duration>),
    RateLimit(Option<u64>),
    Compression(Compression),
}

impl Service {
    /// Makes all the changes or none.
    pub(crate) fn set(&self, settings: &[Setting]) -> Result<()> {
        // Only this one can fail, so it goes first.
        let compression = settings.iter().rev().find_map(|setting| match setting {
            Setting::Compression(compression) => Some(*compression),
            _ => None,
        });
        compression.map_or(Ok(()), |compression| self.volume.set_compression(compression))?;
        settings.iter().for_each(|setting| self.set_timing(*setting));
        Ok(())
    }

    fn set_timing(&self, setting: Setting) {
        self.shared.change_timing(|timing| match setting {
            Setting::Grace(time) => timing.grace = time,
            Setting::SpareAfter(time) => timing.spare_after = time,
            Setting::ScrubEvery(time) => timing.scrub_every = time,
            Setting::RateLimit(rate) => timing.rate_limit = rate,
            Setting::Compression(_) => {}
        });
        if matches!(setting, Setting::RateLimit(_)) {
            self.throttle.end_wait();
        }
        self.wake();
    }
}
