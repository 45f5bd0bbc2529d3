//! Keeps the disks' error counts in the metadata, so that they outlive the mount.

use crate::error::Result;
use crate::maintenance::task::{Context, Order, Step, Task};

#[derive(Default)]
pub(in crate::maintenance) struct SaveErrors;

impl Task for SaveErrors {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        context.volume.save_errors().map(|()| Step::Idle)
    }

    fn take_order(&mut self, order: Order, context: &mut Context<'_>) -> Result<()> {
        if order == Order::Close { context.volume.save_errors() } else { Ok(()) }
    }
}
