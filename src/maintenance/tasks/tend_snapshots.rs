//! Finishes a rollback that a crash cut short, and frees the space of deleted snapshots.

use crate::error::Result;
use crate::maintenance::task::{Context, Step, Task};

#[derive(Default)]
pub(in crate::maintenance) struct TendSnapshots;

impl Task for TendSnapshots {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        // Folding goes first, since it may make the room that a rollback waits for.
        let worked = context.volume.fold_snapshots()? || context.volume.continue_rollback()?;
        Ok(if worked { Step::Worked(0) } else { Step::Idle })
    }
}
