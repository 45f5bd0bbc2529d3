//! Gives every disk in service a complete copy of the index.

use crate::error::Result;
use crate::maintenance::task::{Context, Order, Step, Task};
use crate::meta::IndexCheck;

#[derive(Default)]
pub(in crate::maintenance) struct RepairIndex {
    check: Option<IndexCheck>,
    /// The value of `Disks::changes` when that check began.
    begun_at: u64,
    /// Whether this task worked the last time it was asked.
    had_last_turn: bool,
    /// The `begun_at` of the last check, if it found an index page bad on every disk. Trying again
    /// is of no use until a disk comes or goes, which raises that count.
    stuck_at: Option<u64>,
}

impl Task for RepairIndex {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        // The index comes first, but takes turns with a pass that is due. Otherwise a disk that
        // keeps dropping out and returning would keep shards from ever being repaired.
        if std::mem::take(&mut self.had_last_turn) && context.has_due_pass() {
            return Ok(Step::Idle);
        }
        let (volume, changes) = (context.volume, context.disks.changes());
        // An `fsync` may have found the index whole since.
        if self.stuck_at.take_if(|_| volume.has_whole_index()).is_some() {
            context.shared.findings.lock().metadata_damaged = false;
        }
        if self.check.is_none()
            && self.stuck_at != Some(changes)
            && volume.incomplete_indexes().iter().any(|disk| disk.is_in_service())
        {
            (self.check, self.begun_at) = (Some(volume.begin_index_check(|_| false)), changes);
            context.agenda.index_caught_up = true;
        }
        let Some(check) = &mut self.check else {
            return Ok(Step::Idle);
        };
        if volume.continue_index_check(check)? {
            self.stuck_at = check.damaged.then_some(self.begun_at);
            context.shared.findings.lock().metadata_damaged = check.damaged;
            self.check = None;
        }
        self.had_last_turn = true;
        Ok(Step::Worked(0))
    }

    fn take_order(&mut self, order: Order, context: &mut Context<'_>) -> Result<()> {
        if order == Order::CheckIndexes {
            self.begun_at = context.disks.changes();
            self.check = Some(context.volume.begin_index_check(|disk| !disk.is_bucket()));
        }
        Ok(())
    }
}
