//! A disk that is made of the objects of a `Store`. docs/format.md has its objects, and
//! docs/design.md says why they are safe.
//!
//! `open` gives a `Directory`, whose `shards` gives its `Shards`.

mod cache;
mod cleaning;
mod directory;
mod extents;
mod file;
mod header;
mod host;
mod keys;
mod lease;
mod listing;
mod locking;
mod memory;
mod options;
mod pacing;
mod requests;
mod session;
mod shards;
mod survey;
mod unsettled;
mod upkeep;
mod usage;
mod versions;

pub(crate) use directory::open;
#[cfg(any(test, fuzzing))]
pub(crate) use header::fuzz;
pub(crate) use host::{Host, LocalLock};
pub(crate) use memory::Memory;
pub(crate) use options::{LEASE_DEFAULT, Options};
#[cfg(test)]
pub(crate) use unsettled::SETTLING_TIME;
#[cfg(test)]
pub(crate) use usage::FULL_PAUSE;
