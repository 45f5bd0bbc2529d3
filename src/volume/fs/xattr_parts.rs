//! Stores the values of extended attributes, and the targets of symbolic links, in parts that each
//! fit a page of the index.

use std::ops::RangeInclusive;

use rustix::io::Errno;

use crate::error::Result;
use crate::meta::{Inode, InodeId, PART_BYTES, Part, Transaction, View};
use crate::volume::counts::subtract;

/// The name under which a symbolic link's target is stored. No real attribute has an empty name.
pub(in crate::volume) const LINK_TARGET: &[u8] = b"";
pub(in crate::volume) const XATTR_NAME_MAX_BYTES: usize = 255;
/// What one inode's attributes may cost together. A name costs 16 times its length, so that the
/// list of them fits the 64 KiB that the kernel allows.
const COST_MAX: usize = 1 << 20;

fn cost(name: &[u8], value: Option<&[u8]>) -> usize {
    value.map_or(0, |value| 16 * (name.len() + 1) + value.len())
}

pub(in crate::volume) fn load(
    view: &View<'_>,
    id: InodeId,
    inode: &Inode,
    name: &[u8],
) -> Result<Option<Vec<u8>>> {
    if inode.xattr_cost == 0 {
        return Ok(None);
    }
    let parts =
        view.scan::<Part>((id, name.to_vec(), 0)..=(id, name.to_vec(), u64::MAX), usize::MAX)?;
    Ok((!parts.is_empty()).then(|| parts.into_iter().flat_map(|(_, part)| part.0).collect()))
}

/// Sets a value, or removes it if it is there. The caller stores the inode.
pub(in crate::volume) fn store(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let old = load(&transaction.view(), id, inode, name)?;
    let mut total = inode.xattr_cost as usize + cost(name, value);
    subtract(&mut total, cost(name, old.as_deref()), "the size of a file's attributes")?;
    if total > COST_MAX {
        return Err(Errno::NOSPC.into());
    }
    inode.xattr_cost = total as u32;
    let parts =
        |value: Option<&[u8]>| value.map_or(0, |value| value.len().div_ceil(PART_BYTES).max(1));
    for part in 0..parts(old.as_deref()).max(parts(value)) {
        let key = (id, name.to_vec(), part as u64);
        match value.filter(|_| part < parts(value)) {
            Some(value) => transaction
                .put(&key, &Part(value.chunks(PART_BYTES).nth(part).unwrap_or_default().to_vec())),
            None => transaction.delete::<Part>(&key),
        }
    }
    Ok(())
}

/// The keys of every part of an inode's attributes and link target.
pub(in crate::volume) fn keys(
    view: &View<'_>,
    id: InodeId,
    inode: &Inode,
) -> Result<Vec<(InodeId, Vec<u8>, u64)>> {
    if inode.xattr_cost == 0 {
        return Ok(Vec::new());
    }
    Ok(view.scan::<Part>(all_keys(id), usize::MAX)?.into_iter().map(|(key, _)| key).collect())
}

/// The range in which those keys lie.
pub(in crate::volume) fn all_keys(id: InodeId) -> RangeInclusive<(InodeId, Vec<u8>, u64)> {
    (id, Vec::new(), 0)..=(id, vec![0xff; XATTR_NAME_MAX_BYTES + 1], 0)
}
