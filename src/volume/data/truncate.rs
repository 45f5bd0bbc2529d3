//! Cuts a file short. Its size changes in one transaction, and the extents past the end go in many.

use crate::error::Result;
use crate::meta::{FileOffset, Inode, InodeId, Orphan, Transaction};
use crate::volume::snapshot::{bounded_change, punch_file};

/// Sets a file's size. The caller stores the inode.
pub(in crate::volume) fn resize(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    size: u64,
) -> Result<()> {
    while inode.trimming && size > inode.size {
        trim(transaction, id, inode)?;
    }
    let shrinks = size < inode.size;
    inode.size = size;
    if shrinks { trim(transaction, id, inode) } else { Ok(()) }
}

/// Removes one batch of the extents past a file's end. The caller stores the inode.
pub(in crate::volume) fn trim(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
) -> Result<()> {
    let range = bounded_change(&transaction.view(), id, inode.size..FileOffset::MAX.0)?;
    punch_file(transaction, id, inode, &range)?;
    let was_trimming = std::mem::replace(&mut inode.trimming, range.end < FileOffset::MAX.0);
    if inode.trimming {
        transaction.put(&id, &Orphan);
    } else if was_trimming && inode.links > 0 {
        transaction.delete::<Orphan>(&id);
    }
    Ok(())
}
