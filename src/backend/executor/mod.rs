//! Runs a disk's I/O on threads of its own, and gives up on it after a timeout.

mod clock;
mod handle;
mod workers;

pub(crate) use handle::Handle;
pub(super) use workers::time_left;
pub(crate) use workers::{Executor, Pending};
