//! A FUSE filesystem that passes requests on to a directory, and misbehaves when told to.

mod control;
mod locks;
mod server;
mod state;

pub(crate) use control::FaultyDisk;
pub(crate) use locks::ServerLocks;
pub(crate) use state::Fault;
