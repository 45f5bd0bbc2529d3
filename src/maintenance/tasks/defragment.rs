//! Puts scattered files in order, while nobody reads or writes.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::maintenance::progress::Activity;
use crate::maintenance::task::{Context, Step, Task};

/// How long the pool must have been idle. It is more than the five seconds at which many programs
/// add to their logs.
const IDLE_FOR: Duration = Duration::from_secs(6);

#[derive(Default)]
pub(in crate::maintenance) struct Defragment {
    /// The volume's counts of reads and writes, and the uptime at which they were first seen.
    seen: Option<((u64, u64), Duration)>,
}

impl Task for Defragment {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let (requests, now) = (context.volume.activity(), context.shared.uptime());
        self.seen.take_if(|(seen, _)| *seen != requests);
        if now < self.seen.get_or_insert((requests, now)).1 + IDLE_FOR {
            return Ok(Step::Idle);
        }
        let step = match context.volume.defragment() {
            Ok(Some(step)) => step,
            Ok(None) => return Ok(Step::Idle),
            Err(error) => {
                // This work is only for speed, so a failure must not keep the later tasks waiting.
                self.seen = None;
                return if matches!(error, Error::NoSpace) { Ok(Step::Idle) } else { Err(error) };
            }
        };
        if step.bytes_read > 0 {
            context.shared.meter.show(Activity::Defragment, step.reached, step.end);
        }
        Ok(Step::Worked(step.bytes_read))
    }
}
