//! Backing directories: the traits all I/O crosses, labels, membership and health.

mod backend;
mod buffer;
mod create;
mod discover;
mod epoch;
mod examine;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod label;
mod membership;
mod mounts;
pub(crate) mod names;
mod os;
mod paths;
mod pool;
mod present;
mod roots;
mod runner;
mod shortage;
mod watch;

#[cfg(test)]
pub(crate) use backend::Site;
pub(crate) use backend::{Directory, File, Machine, Open, Space};
pub(crate) use buffer::{Buffer, PAGE_BYTES};
pub(crate) use create::holds_pool;
pub(crate) use discover::{Terms, written_apart};
pub(crate) use label::{CheckpointId, DiskId, Epoch, Generation, MEMBERS_MAX, PoolId, Role};
pub(crate) use mounts::{MountEntry, mount_table};
pub(crate) use os::Os;
pub(crate) use paths::{printable, resolve};
pub(crate) use pool::{Absence, Disks, Seat};
pub(crate) use present::{Disk, Errors, Handle, is_full};
pub(crate) use roots::{read_roots, root_place};
pub(crate) use runner::Pending;
