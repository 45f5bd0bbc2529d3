//! A disk's error counts, as the status shows them and the metadata keeps them.

use serde::{Deserialize, Serialize};

/// How often a disk has failed us.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Errors {
    pub(crate) read: u64,
    pub(crate) write: u64,
    pub(crate) checksum: u64,
}
