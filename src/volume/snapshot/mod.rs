//! Snapshots: read-only states of the whole tree, which share with it all that has not changed.
//!
//! The metadata saves the old values of inodes, names and attributes by itself. Extents are saved
//! here, by range, since moving data cuts and joins them and must not count as a change.

mod browse;
mod catalog;
mod changed;
mod covered;
mod damage;
mod diff;
mod fold;
mod freed;
mod keep;
mod layers;
mod names;
mod rollback;

pub(in crate::volume) use browse::{enter, find_root, list_roots};
pub(crate) use catalog::{SNAPSHOTS_MAX, SnapshotTotals};
pub(in crate::volume) use covered::gaps;
pub(crate) use diff::{Difference, DifferenceKind};
pub(in crate::volume) use keep::{bounded_change, punch_file};
pub(in crate::volume) use layers::file_extents;
pub(crate) use names::check_snapshot_name;
