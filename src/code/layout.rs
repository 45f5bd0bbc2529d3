//! The two ways in which nodes store their rows of the code.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The basis in which each node stores its row of the code. Both take the same space, survive the
/// same losses, and store user data as it is. They differ in what a repair reads from disk.
// A stripe's record and a shard's header hold the number of the variant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Layout {
    /// The quickest to encode and decode. To repair a node above d, helpers read their whole shards.
    #[default]
    Core,
    /// Whichever one node is lost, d helpers read only what they send: (m+1)/(d+1) of the user data.
    Ring,
}

impl Layout {
    pub(crate) const ALL: [Layout; 2] = [Layout::Core, Layout::Ring];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Layout::Core => "core",
            Layout::Ring => "ring",
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}
