//! The root: which tree and which journal make up a disk's view of the metadata.
//!
//! It is stored twice at the start of the index file. The copies are overwritten in turn, the worse
//! one first, and only after all that the new root points to is durable on that disk.

use std::io;

use serde::{Deserialize, Serialize};

use super::index::{Bitmap, PageNumber, Tree};
use crate::backend::{File, PAGE_BYTES};
use crate::disk::{CheckpointId, Epoch, KeyedPool, Mark, read_roots, stamp_root, verify_root};
use crate::encoding;

/// What is the same in the root on every disk.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) id: CheckpointId,
    pub(super) tree: Tree,
    pub(super) bitmaps: Vec<Bitmap>,
    /// The length of the index file.
    pub(super) end: PageNumber,
    /// The pool was closed with an empty journal, whose loss therefore costs nothing.
    pub(super) clean: bool,
    /// That of its journal. It is stored apart from the record.
    #[serde(skip)]
    pub(super) mark: Mark,
}

impl Checkpoint {
    /// Whether the two are made of the same pages of the index.
    pub(super) fn has_pages_of(&self, other: &Self) -> bool {
        (self.tree, &self.bitmaps) == (other.tree, &other.bitmaps)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Root {
    /// The epoch it was written in. It must be the first field: `disk/format/roots.rs` reads it
    /// there.
    pub(super) epoch: Epoch,
    pub(super) checkpoint: Checkpoint,
    /// Which of this disk's two journal files goes with it.
    pub(super) second_journal: bool,
    /// Whether this disk held every page of the tree.
    pub(super) complete: bool,
}

impl Root {
    pub(super) fn parse(pool: &KeyedPool, slot: usize, bytes: &[u8]) -> Option<Self> {
        let (mut record, mark) = verify_root(pool.id, pool.keys.as_deref(), slot, bytes)?;
        let root: Self = encoding::decode_next(&mut record)?;
        Some(Self { checkpoint: Checkpoint { mark, ..root.checkpoint }, ..root })
    }

    /// Both copies, each `None` if it is bad. Fails if neither can be read, or on a shortage.
    pub(super) fn read_both(pool: &KeyedPool, index: &dyn File) -> io::Result<[Option<Self>; 2]> {
        read_roots(index, |slot, bytes| Self::parse(pool, slot, bytes))
    }

    pub(super) fn newest(copies: [Option<Self>; 2]) -> Option<Self> {
        copies.into_iter().flatten().max_by_key(|root| (root.checkpoint.id, !root.complete))
    }

    pub(super) fn write(&self, pool: &KeyedPool, index: &dyn File) -> io::Result<()> {
        let ids = Self::read_both(pool, index)?.map(|copy| copy.map(|root| root.checkpoint.id));
        for slot in if ids[0] <= ids[1] { [0, 1] } else { [1, 0] } {
            let bytes = stamp_root(pool, slot, &encoding::encode(self), self.checkpoint.mark);
            index.write_at(&[&bytes], (slot * PAGE_BYTES) as u64)?;
            index.sync()?;
        }
        Ok(())
    }
}
