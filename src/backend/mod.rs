//! Everything that detfs asks of the outside world, as traits, and their form on this machine.
//!
//! The layers above reach a disk only through these traits, and only inside a job of that disk's
//! executor. So tests can put a faulty world in its place, and a disk that hangs holds up no
//! caller. The one exception is `stripe/single_read.rs`, whose caller has a watchdog.

pub(crate) mod bucket;
mod buffer;
mod errors;
mod executor;
mod io_counts;
mod local;
mod mounts;
mod paths;
mod s3;
mod shard_files;
mod store;
mod traits;
mod urls;
mod write_turns;

pub(crate) use buffer::{Buffer, PAGE_BYTES};
pub(crate) use errors::{is_full, is_shortage, is_unreachable};
pub(crate) use executor::{Executor, Handle, Pending};
pub(crate) use io_counts::IoCounts;
pub(crate) use local::Local;
pub(crate) use mounts::{MountEntry, mount_of, mount_table, mount_table_of};
pub(crate) use paths::{is_url, printable, resolve};
#[cfg(any(fuzzing, test))]
pub(crate) use s3::fuzz as fuzz_s3;
pub(crate) use s3::{SECRET_VARIABLES, note_working_directory};
#[cfg(test)]
pub(crate) use shard_files::ShardFiles;
#[cfg(test)]
pub(crate) use store::{Depth, Got, Object, Page, Store};
pub(crate) use store::{Refusal, StoreCounts};
pub(crate) use traits::{
    Directory, File, Hint, Identity, Locked, Machine, MountRoot, Open, Patch, Position, Ranges,
    Shards, Site, Space, Tampering,
};
pub(crate) use urls::{is_other_prefix, is_same_place, looks_like_url, place, resolve_url};
