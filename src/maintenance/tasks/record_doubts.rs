//! Puts new doubts about disks into the labels, before a repair can erase the signs that raised
//! them.

use crate::error::Result;
use crate::maintenance::task::{Context, Step, Task};

#[derive(Default)]
pub(in crate::maintenance) struct RecordDoubts;

impl Task for RecordDoubts {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        context.volume.record_doubts().map(|()| Step::Idle)
    }
}
