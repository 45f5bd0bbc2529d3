//! Finds the inodes that may differ between two states of the tree, in time that follows their
//! number. Whatever is done to a file or to one of its names changes its inode.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::error::Result;
use crate::meta::{Inode, InodeId, Moment, RecordKey, SavedFor, Snapshot, SnapshotId, View};

/// Some of those inodes, ascending.
pub(super) struct Changed {
    pub(super) inodes: Vec<InodeId>,
    /// Where to go on, if there may be more. Folding in the meantime loses none.
    pub(super) next: Option<InodeId>,
}

/// About `batch` of the inodes from `from` on that changed between a snapshot and a later one, or
/// the live files.
pub(super) fn changed(
    view: &View<'_>,
    (older, newer): (Moment, Option<Moment>),
    from: InodeId,
    batch: usize,
) -> Result<Changed> {
    if from > older.last_inode {
        let born = view.as_of(newer).scan::<Inode>(from..=InodeId::LIVE_MAX, batch)?;
        let inodes: Vec<InodeId> = born.into_iter().map(|(id, _)| id).collect();
        return Ok(Changed { next: inodes.last().map(|last| InodeId(last.0 + 1)), inodes });
    }
    let first_saved = |snapshot, from| -> Result<Option<Reverse<(InodeId, SnapshotId)>>> {
        let key = |id| (snapshot, RecordKey::of::<Inode>(&id));
        let found = view.first::<SavedFor>(key(from)..=key(older.last_inode))?;
        Ok(found.and_then(|((_, key), _)| key.decode::<Inode>()).map(|id| Reverse((id, snapshot))))
    };
    let last = newer.map_or(SnapshotId::END, |newer| newer.snapshot.previous());
    let mut heads = BinaryHeap::new();
    for (snapshot, _) in view.scan::<Snapshot>(older.snapshot..=last, usize::MAX)? {
        heads.extend(first_saved(snapshot, from)?);
    }
    // Filling the heap must not be most of the work.
    let (mut inodes, mut steps) = (Vec::new(), 0..batch + heads.len());
    while let Some(Reverse((id, snapshot))) = heads.pop() {
        let is_spent = steps.next().is_none();
        if inodes.last() != Some(&id) {
            if is_spent {
                return Ok(Changed { inodes, next: Some(id) });
            }
            inodes.push(id);
        }
        heads.extend(first_saved(snapshot, InodeId(id.0.saturating_add(1)))?);
    }
    Ok(Changed { inodes, next: Some(InodeId(older.last_inode.0 + 1)) })
}
