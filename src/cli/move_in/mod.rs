//! `move-in`: moves files into a mounted pool, also from the very disks that the pool is on.
//!
//! It deletes what may be somebody's only copy, so these hold wherever it is killed:
//!
//! - A file gets its name in the pool only once it is whole, in shards, and read back from them.
//! - A source is deleted only once that name is durable, the pool is healthy, and neither side has
//!   changed since the two were compared.
//! - Nothing in the pool is replaced, and no symbolic link is followed on either side.
//!
//! `order` chooses what goes next. `survey` follows it on paper, and `mover` for real.

mod attributes;
mod batch;
mod command;
mod content;
mod leftovers;
mod mover;
mod order;
mod room;
mod sites;
mod survey;
mod tree;
mod walk;
mod workshop;

pub(super) use command::run;
