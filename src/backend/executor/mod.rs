//! Runs a disk's I/O on threads of its own, and gives up on it after a timeout.

mod clock;
mod handle;
mod workers;

pub(super) use clock::time_left;
pub(crate) use handle::Handle;
pub(crate) use workers::{Executor, Pending};
