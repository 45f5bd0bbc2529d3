//! What the writer of the journal and the index remembers from one commit to the next.

use super::index::Allocator;
use super::journal::Durable;
use super::replica::{Pages, Replica};
use super::root::Checkpoint;
use crate::disk::CheckpointId;

#[derive(Default)]
pub(super) struct LogState {
    pub(super) checkpoint: Checkpoint,
    /// The last checkpoint id that was given out, even if that checkpoint failed.
    pub(super) last_id: CheckpointId,
    pub(super) allocator: Allocator,
    /// The whole current journal, frame by frame.
    pub(super) frames: Vec<Pages>,
    pub(super) pages: usize,
    pub(super) durable: Durable,
    /// The last transaction that is in a frame, and the last that is durable.
    pub(super) cut_sequence: u64,
    pub(super) durable_sequence: u64,
    /// The last transaction that a quick commit has covered.
    pub(super) quick_sequence: u64,
    /// The last attempt to get the journal to the voters failed.
    pub(super) is_held_up: bool,
    /// One for each disk in service.
    pub(super) replicas: Vec<Replica>,
}
