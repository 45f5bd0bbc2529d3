//! What this layer keeps on a disk: the label, the names of the files, and the start of a root.

mod format_1;
mod ids;
mod label;
pub(crate) mod names;
pub(crate) mod roots;
mod roster;

pub(crate) use ids::{CheckedTo, CheckpointId, DiskId, Epoch, Generation, KeyedPool, Mark, PoolId};
#[cfg(any(test, fuzzing))]
pub(in crate::disk) use label::MAGIC;
pub(in crate::disk) use label::{BadLabel, FORMAT_VERSION, Label, Newer};
pub(crate) use roots::{read_roots, stamp_root, verify_root};
pub(crate) use roster::{DiskKind, MEMBERS_MAX, Member, MemberState};
pub(in crate::disk) use roster::{HISTORY_MAX, Roster, is_bare};
