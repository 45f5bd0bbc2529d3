//! What a background task is, and what it is given to work with.

use super::agenda::{Agenda, PassKind};
use super::shared_status::SharedStatus;
use super::throttle::Effort;
use crate::disk::Disks;
use crate::error::Result;
use crate::stripe::Store;
use crate::volume::Volume;

/// Which work a step may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Only the small chores that should not wait for the next mount.
    Closing,
    /// Repair, healing and the checks that go with them: all that brings redundancy back.
    Repair,
    /// Repair, and a scrub that is under way.
    Scrub,
    /// Repair, and what `add` and `convert` ask for.
    Reshape,
    /// Everything, with compaction and the scrub schedule. Nobody is waiting for it.
    All,
}

/// How a scrub checks buckets. It always reads all of a local disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// By the names and sizes of their shards.
    List,
    Download,
}

/// What a command asks of the tasks, beyond what they find to do by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Check the index on every local disk, and not only on the disks that are behind.
    CheckIndexes,
    /// Go on with a scrub that is paused, or else begin one anew.
    Scrub(Depth),
    /// Stop the scrub where it is, until the next `Scrub`.
    PauseScrub,
    /// Give the scrub up. The schedule counts from now.
    CancelScrub,
    /// Record whatever is needed to go on at the next mount.
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// There was nothing to do.
    Idle,
    /// Work was done, and read about this many bytes. The throttle charges them to the rate limit.
    Worked(u64),
}

/// One kind of background work. It runs only if it is listed in `PRIORITIES` in `scheduler.rs`.
pub(super) trait Task: Send {
    /// Does one bounded piece of work, if there is any.
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step>;

    /// Acts on an order. Every order goes to every task, and most tasks ignore it.
    fn take_order(&mut self, _order: Order, _context: &mut Context<'_>) -> Result<()> {
        Ok(())
    }
}

/// What a task is given for one step.
pub(super) struct Context<'a> {
    pub(super) volume: &'a Volume,
    pub(super) disks: &'a Disks,
    pub(super) store: &'a Store,
    pub(super) shared: &'a SharedStatus,
    pub(super) agenda: &'a mut Agenda,
    pub(super) scope: Scope,
    pub(super) effort: Effort,
    /// Whether changes could be made durable when the step began.
    pub(super) writable: bool,
}

impl Context<'_> {
    /// Whether data should stay where it is: a stripe is damaged, or that is not known yet. The
    /// owner may still put lost disks back in place of their replacements, and would then lack
    /// whatever had moved onto those.
    pub(super) fn may_be_damaged(&self) -> bool {
        self.agenda.census.as_ref().is_none_or(|census| census.damaged > 0)
    }

    /// Whether the next pass may run in this step.
    pub(super) fn has_due_pass(&self) -> bool {
        self.agenda.next_pass().is_some_and(|pass| match pass {
            PassKind::Salvage => true,
            PassKind::Repair => self.writable,
            PassKind::Convert | PassKind::Rebalance => {
                self.writable && matches!(self.scope, Scope::Reshape | Scope::All)
            }
        })
    }
}
