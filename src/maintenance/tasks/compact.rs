//! Empties the stripes that hold mostly dead bytes, and merges short ones.

use crate::error::Result;
use crate::maintenance::task::{Context, Step, Task};
use crate::volume::Urgency;

#[derive(Default)]
pub(in crate::maintenance) struct Compact;

impl Task for Compact {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        if context.may_be_damaged() && !context.volume.is_pressed_for_room()? {
            return Ok(Step::Idle);
        }
        let urgency = if context.effort.users_are_writing { Urgency::Busy } else { Urgency::Idle };
        let bytes = context.volume.compact(urgency)?;
        Ok(if bytes > 0 { Step::Worked(bytes) } else { Step::Idle })
    }
}
