//! Backing directories: the traits all I/O crosses, labels, membership and health.

mod backend;
mod bare;
mod buffer;
mod copies;
mod create;
mod discover;
mod doubts;
mod epoch;
mod examine;
mod format_1;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod ids;
mod label;
mod membership;
mod mounts;
pub(crate) mod names;
mod os;
mod paths;
mod pool;
mod present;
mod quorum;
mod roots;
mod roster;
mod runner;
mod sharing;
mod shortage;
mod sight;
mod watch;

pub(crate) use backend::{Directory, File, Machine, Open, Space};
#[cfg(test)]
pub(crate) use backend::{Hint, Identity, MountRoot, Site, Tampering};
pub(crate) use buffer::{Buffer, PAGE_BYTES};
pub(crate) use create::holds_pool;
pub(crate) use discover::written_apart;
pub(crate) use doubts::{Doubt, Round, Sign};
pub(crate) use ids::{CheckedTo, CheckpointId, DiskId, Epoch, Generation, PoolId};
pub(crate) use mounts::{MountEntry, mount_table};
pub(crate) use os::Os;
pub(crate) use paths::{printable, resolve};
pub(crate) use pool::{Absence, Disks, Foreign, Seat, Terms};
pub(crate) use present::{Disk, Errors, Handle, is_full};
pub(crate) use roots::{read_roots, root_place};
pub(crate) use roster::{MEMBERS_MAX, Role};
pub(crate) use runner::Pending;
pub(crate) use shortage::is_shortage;
