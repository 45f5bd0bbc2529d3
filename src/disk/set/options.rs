//! What the caller chooses when it opens the disks of a pool.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub(crate) struct OpenOptions {
    pub(crate) write: bool,
    /// Open it however few disks there are.
    pub(crate) salvage: bool,
    pub(crate) accept_minority: bool,
    /// Write off the disks that are away or refuse writes, if there are more of them than the
    /// parity.
    pub(crate) accept_loss: bool,
    pub(crate) timeout: Duration,
}
