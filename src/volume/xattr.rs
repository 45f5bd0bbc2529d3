//! Extended attributes, and the targets of symbolic links, which are stored the same way.

use rustix::io::Errno;

use super::{Growth, InGroup, Volume, acl, inode};
use crate::error::Result;
use crate::meta::{Inode, InodeId, PART_BYTES, Part, Transaction, View};

/// No attribute has this name.
pub(super) const LINK_TARGET: &[u8] = b"";
const NAME_MAX_BYTES: usize = 255;
const VALUE_MAX_BYTES: usize = 64 << 10;
/// What one inode's attributes may cost together. A name costs 16 times its length, so that the
/// list of them fits the 64 KiB that the kernel allows.
const COST_MAX: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetXattr {
    Either,
    Create,
    Replace,
    /// Both of the last two were asked for, which cannot succeed.
    Neither,
}

fn cost(name: &[u8], value: Option<&[u8]>) -> usize {
    value.map_or(0, |value| 16 * (name.len() + 1) + value.len())
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > NAME_MAX_BYTES || name.contains(&0) {
        return Err(Errno::RANGE.into());
    }
    let namespaces = [b"user.".as_slice(), b"trusted.", b"security."];
    match namespaces.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        Some([]) => Err(Errno::INVAL.into()),
        None if ![acl::ACCESS, acl::DEFAULT].contains(&name) => Err(Errno::NOTSUP.into()),
        _ => Ok(()),
    }
}

pub(super) fn load(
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
pub(super) fn store(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: Option<&[u8]>,
) -> Result<()> {
    let old = load(&transaction.view(), id, inode, name)?;
    let total =
        (inode.xattr_cost as usize).saturating_sub(cost(name, old.as_deref())) + cost(name, value);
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

/// The keys of all that is stored for an inode here.
pub(super) fn keys(
    view: &View<'_>,
    id: InodeId,
    inode: &Inode,
) -> Result<Vec<(InodeId, Vec<u8>, u64)>> {
    if inode.xattr_cost == 0 {
        return Ok(Vec::new());
    }
    let parts = view
        .scan::<Part>((id, Vec::new(), 0)..=(id, vec![0xff; NAME_MAX_BYTES + 1], 0), usize::MAX)?;
    Ok(parts.into_iter().map(|(key, _)| key).collect())
}

impl Volume {
    pub(crate) fn link_target(&self, id: InodeId) -> Result<Vec<u8>> {
        self.meta
            .read(|view| load(view, id, &inode(view, id)?, LINK_TARGET)?.ok_or(Errno::INVAL.into()))
    }

    pub(crate) fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.meta.read(|view| load(view, id, &inode(view, id)?, name)?.ok_or(Errno::NODATA.into()))
    }

    pub(crate) fn xattr_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>> {
        let keys = self.meta.read(|view| keys(view, id, &inode(view, id)?))?;
        Ok(keys
            .into_iter()
            .filter(|(_, name, part)| *part == 0 && name != LINK_TARGET)
            .map(|(_, name, _)| name)
            .collect())
    }

    pub(crate) fn set_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
        in_group: InGroup<'_>,
    ) -> Result<()> {
        if value.len() > VALUE_MAX_BYTES {
            return Err(Errno::TOOBIG.into());
        }
        self.change_xattr(id, name, Growth::Grows, |transaction, inode, exists| {
            match (how, exists) {
                (SetXattr::Create | SetXattr::Neither, true) => Err(Errno::EXIST.into()),
                (SetXattr::Replace | SetXattr::Neither, false) => Err(Errno::NODATA.into()),
                _ if [acl::ACCESS, acl::DEFAULT].contains(&name) => {
                    acl::set(transaction, id, inode, name, value, in_group)
                }
                _ => store(transaction, id, inode, name, Some(value)),
            }
        })
    }

    pub(crate) fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        self.change_xattr(id, name, Growth::Neutral, |transaction, inode, exists| {
            // Removing an ACL that is not there succeeds, as on ext4.
            if exists || [acl::ACCESS, acl::DEFAULT].contains(&name) {
                store(transaction, id, inode, name, None)
            } else {
                Err(Errno::NODATA.into())
            }
        })
    }

    fn change_xattr(
        &self,
        id: InodeId,
        name: &[u8],
        growth: Growth,
        change: impl FnOnce(&mut Transaction<'_>, &mut Inode, bool) -> Result<()>,
    ) -> Result<()> {
        check_name(name)?;
        self.change(growth, |transaction| {
            let mut inode = inode(&transaction.view(), id)?;
            let exists = load(&transaction.view(), id, &inode, name)?.is_some();
            change(transaction, &mut inode, exists)?;
            inode.changed = self.now();
            transaction.put(&id, &inode);
            Ok(())
        })
    }
}
