//! Puts scattered files in order, while nobody reads or writes.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::maintenance::progress::Activity;
use crate::maintenance::task::{Context, Step, Task};
use crate::meta::FileOffset;

/// How long the pool must have been idle. It is more than the five seconds at which many programs
/// add to their logs.
const IDLE_FOR: Duration = Duration::from_secs(6);
/// With buckets nothing is rewritten, and the notes of scattered files are only dropped. That is a
/// commit, so it waits for longer.
const IDLE_WITH_BUCKETS_FOR: Duration = Duration::from_secs(240);
/// Each failure doubles that wait, up to this many times, so that the drives can sleep.
const DOUBLINGS_MAX: u32 = 14;

#[derive(Default)]
pub(in crate::maintenance) struct Defragment {
    /// The volume's counts of reads and writes, and the uptime at which they were first seen.
    seen: Option<((u64, u64), Duration)>,
    /// How many steps in a row have failed.
    failures: u32,
}

impl Task for Defragment {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let (volume, shared) = (context.volume, context.shared);
        let (requests, now) = (volume.activity(), shared.uptime());
        self.seen.take_if(|(seen, _)| *seen != requests);
        let idle_for = if context.disks.has_bucket() { IDLE_WITH_BUCKETS_FOR } else { IDLE_FOR };
        let idle_for = idle_for * (1 << self.failures.min(DOUBLINGS_MAX));
        if now < self.seen.get_or_insert((requests, now)).1 + idle_for || context.may_be_damaged() {
            return Ok(Step::Idle);
        }
        let changes = context.disks.changes();
        let may_go_on = |reached: FileOffset, size| {
            shared.meter.show(Activity::Defragment, reached.0, size);
            !shared.is_stopping()
                && volume.activity() == requests
                && context.disks.changes() == changes
        };
        match volume.defragment(&may_go_on) {
            Ok(bytes) => {
                self.failures = 0;
                Ok(bytes.map_or(Step::Idle, Step::Worked))
            }
            Err(error) => {
                (self.seen, self.failures) = (None, self.failures + 1);
                if matches!(error, Error::NoSpace) { Ok(Step::Idle) } else { Err(error) }
            }
        }
    }
}
