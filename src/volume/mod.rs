//! Files and directories with POSIX meaning, usable without mounting.
//!
//! Permissions are the caller's to check. Every operation that changes something is one
//! transaction, or a row of them that each leave a valid tree. Nothing here starts a thread:
//! whoever needs a stripe sealed or a checkpoint made does it, unless a background thread has.

mod admission;
mod commit;
mod compression;
mod counts;
mod data;
mod fs;
mod handle;
mod history;
mod lifecycle;
mod pauses;
mod settings;
mod snapshot;
mod space;
mod upkeep;
mod verify;

pub(crate) use commit::{Commit, Ticker};
pub(crate) use data::{Allocate, OPEN_SPAN, Seek};
pub(crate) use fs::{
    Attributes, Changes, InGroup, Kind, NAME_MAX_BYTES, NewFile, Replace, SetXattr,
};
pub(crate) use handle::Volume;
pub(crate) use settings::{Access, AccessTimes, Atime, Settings};
pub(crate) use snapshot::{
    Difference, DifferenceKind, SNAPSHOTS_MAX, SnapshotTotals, check_snapshot_name,
};
pub(crate) use space::Urgency;
