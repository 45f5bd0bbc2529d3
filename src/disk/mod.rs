//! The disks of a pool: which they are, how they are found, and whether they can be used.
//!
//! `format` is what is written on a disk, `device` is one disk, and `set` is all of them. The files
//! beside those make a pool, open it, and watch its paths.

mod apart;
mod backups;
mod bare;
mod blank;
mod copies;
mod create;
mod device;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod inquire;
mod listed;
mod monitor;
mod observe;
mod open;
mod probe;
mod set;
mod unlock;

pub(crate) use apart::{how_to_give_up, written_apart};
pub(crate) use copies::Origins;
pub(crate) use create::holds_pool;
pub(crate) use device::{Disk, Doubt, Errors, ShortageMark, Sign};
pub(crate) use format::{
    CheckedTo, CheckpointId, DiskId, DiskKind, Epoch, Generation, KeyedPool, MEMBERS_MAX, Mark,
    MemberState, PoolId, names, read_roots, stamp_root, verify_root,
};
pub(crate) use inquire::{geometry_in_labels, measure_paths, paths_in_label};
pub(crate) use set::{Absence, Disks, Foreign, MemberStatus, OpenOptions};
pub(crate) use unlock::wrong_key;
