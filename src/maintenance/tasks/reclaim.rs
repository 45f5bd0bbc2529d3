//! Gives back the space of deleted files, and deletes the shards that no record names any more.

use std::time::Duration;

use crate::error::Result;
use crate::maintenance::task::{Context, Scope, Step, Task};

/// Freeing stripes costs a commit, so it is done for many at a time.
const FREE_EVERY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::maintenance) struct Reclaim {
    /// The uptime at which stripes were last freed.
    freed_at: Duration,
}

impl Task for Reclaim {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let (volume, now) = (context.volume, context.shared.uptime());
        let reaped = volume.reap_orphans()?;
        let is_due = volume.reclaimer().has_pending_deletes()
            || context.scope != Scope::All
            || now >= self.freed_at + FREE_EVERY;
        let freed = is_due && volume.free_stripes()?;
        if freed {
            self.freed_at = now;
        }
        Ok(if reaped || freed { Step::Worked(0) } else { Step::Idle })
    }
}
