//! The numbers that name pools, disks and points in a pool's history.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::checksum::Place;
use crate::crypto::Keys;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub(crate) u64);

impl PoolId {
    pub(crate) fn place(self) -> Place {
        Place::TOP.at(self.0)
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{:016x}", self.0)
    }
}

/// What ties stored bytes to their pool: its id and, if it is encrypted, its keys.
#[derive(Clone)]
pub(crate) struct KeyedPool {
    pub(crate) id: PoolId,
    pub(crate) keys: Option<Arc<Keys>>,
}

/// A random number that ties the pages of a journal to their root, in an encrypted pool. Without
/// it, a copy of the pool would make authentic pages of the same id. It is 0 in any other pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Mark(pub(crate) [u8; 8]);

/// A member of the pool. A directory that is rebuilt keeps its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DiskId(pub(crate) u16);

impl fmt::Display for DiskId {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(to)
    }
}

/// Counts up at each mount and each change in the set of disks being written.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct Generation(pub(crate) u32);

/// Names an epoch. The random nonce tells apart two epochs of the same generation, which arise when
/// parts of a pool are written separately.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub(in crate::disk) generation: Generation,
    pub(in crate::disk) nonce: u32,
}

/// Orders the states of the metadata: by the mount that wrote them, then within that mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CheckpointId {
    pub(crate) mount: Generation,
    pub(crate) count: u32,
}

/// How far the check of a disk has got: the shards of all stripes with lower numbers are done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CheckedTo(pub(crate) u64);
