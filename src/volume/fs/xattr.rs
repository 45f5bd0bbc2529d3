//! The operations on extended attributes, and reading the target of a symbolic link.

use rustix::io::Errno;

use super::inode::{InGroup, inode};
use super::{acl, xattr_parts};
use crate::error::Result;
use crate::meta::{Inode, InodeId, Transaction};
use crate::volume::admission::Growth;
use crate::volume::handle::Volume;

const VALUE_MAX_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SetXattr {
    Either,
    Create,
    Replace,
    /// Both of the last two were asked for, which cannot succeed.
    Neither,
}

fn check_name(name: &[u8]) -> Result<()> {
    if name.is_empty() || name.len() > xattr_parts::XATTR_NAME_MAX_BYTES || name.contains(&0) {
        return Err(Errno::RANGE.into());
    }
    let namespaces = [b"user.".as_slice(), b"trusted.", b"security."];
    match namespaces.iter().find_map(|prefix| name.strip_prefix(*prefix)) {
        Some([]) => Err(Errno::INVAL.into()),
        None if ![acl::ACCESS, acl::DEFAULT].contains(&name) => Err(Errno::NOTSUP.into()),
        _ => Ok(()),
    }
}

impl Volume {
    pub(crate) fn link_target(&self, id: InodeId) -> Result<Vec<u8>> {
        self.look(id, |view, id| {
            xattr_parts::load(view, id, &inode(view, id)?, xattr_parts::LINK_TARGET)?
                .ok_or(Errno::INVAL.into())
        })
    }

    pub(crate) fn xattr(&self, id: InodeId, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        if id == InodeId::SNAPSHOTS {
            return Err(Errno::NODATA.into());
        }
        self.look(id, |view, id| {
            xattr_parts::load(view, id, &inode(view, id)?, name)?.ok_or(Errno::NODATA.into())
        })
    }

    pub(crate) fn xattr_names(&self, id: InodeId) -> Result<Vec<Vec<u8>>> {
        if id == InodeId::SNAPSHOTS {
            return Ok(Vec::new());
        }
        let keys = self.look(id, |view, id| xattr_parts::keys(view, id, &inode(view, id)?))?;
        Ok(keys
            .into_iter()
            .filter(|(_, name, part)| *part == 0 && name != xattr_parts::LINK_TARGET)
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
                _ => xattr_parts::store(transaction, id, inode, name, Some(value)),
            }
        })
    }

    pub(crate) fn remove_xattr(&self, id: InodeId, name: &[u8]) -> Result<()> {
        self.change_xattr(id, name, Growth::Neutral, |transaction, inode, exists| {
            // Removing an ACL that is not there succeeds, as on ext4.
            if exists || [acl::ACCESS, acl::DEFAULT].contains(&name) {
                xattr_parts::store(transaction, id, inode, name, None)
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
        self.begin_change(&[id])?;
        check_name(name)?;
        self.change(growth, |transaction| {
            let mut inode = inode(&transaction.view(), id)?;
            let exists = xattr_parts::load(&transaction.view(), id, &inode, name)?.is_some();
            change(transaction, &mut inode, exists)?;
            inode.changed = self.now();
            transaction.put(&id, &inode);
            Ok(())
        })
    }
}
