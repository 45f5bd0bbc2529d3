//! The metadata: bincode records in one ordered map, kept on every disk.
//!
//! Changes gather in an *overlay* in memory. A commit appends them to the *journal* as one frame,
//! which counts whole or not at all. A checkpoint folds them into the *index*, a copy-on-write
//! tree, and starts a new journal. So the state after a crash is the state at some commit.

mod compression;
mod flush;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod handle;
mod index;
mod journal;
mod key;
mod log;
mod log_state;
mod overlay;
mod quick;
mod records;
mod recover;
mod replica;
mod root;
mod snapshots;
mod verify;
mod versions;
mod view;

pub(crate) use compression::{BytesSaved, Recompression};
pub(crate) use handle::Meta;
pub(crate) use index::INDEX_MAX_BYTES;
pub(crate) use journal::Frame;
pub(crate) use log::{Log, Reach};
pub(crate) use records::{
    Cookie, Extent, FILE_MAX_BYTES, FileOffset, Grade, Graded, Inode, InodeId, Link, Listing, Name,
    Orphan, PART_BYTES, Part, Reference, ScatterSearch, Scattered, ScrubTally, SealedShort, Time,
    Totals, Upkeep, Usage,
};
pub(crate) use records::{HistoryEntry, ScrubListing, ScrubStop};
pub(crate) use snapshots::{
    Covered, Moment, Period, RecordKey, Rollback, Saved, SavedFor, Snapshot, SnapshotId,
    SnapshotName,
};
pub(crate) use verify::IndexCheck;
pub(crate) use view::{Transaction, View};
