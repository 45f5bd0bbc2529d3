//! What `stat` shows, and changing it.

use rustix::io::Errno;

use super::inode::{Attributes, InGroup, Kind, inode};
use super::{acl, xattr_parts};
use crate::error::Result;
use crate::meta::{FILE_MAX_BYTES, Inode, InodeId, Time, Transaction};
use crate::volume::admission::Growth;
use crate::volume::data::resize;
use crate::volume::handle::Volume;

const PERMISSIONS: u32 = 0o7777;

#[derive(Clone, Copy, Default)]
pub(crate) struct Changes<'a> {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<Time>,
    pub(crate) modified: Option<Time>,
    /// `Some` if the change must clear the set-user-ID and set-group-ID bits. The function tells
    /// whether the caller is in the file's group, which may let the second bit stay.
    pub(crate) strip: Option<InGroup<'a>>,
}

/// Removes a file's capabilities, and with `strip` its set-ID bits, as a change of its content or
/// owner requires. The caller stores the inode.
pub(in crate::volume) fn strip_privileges(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    strip: Option<InGroup<'_>>,
) -> Result<()> {
    if inode.kind() == Kind::Directory {
        return Ok(());
    }
    if let Some(in_group) = strip {
        inode.mode = inode.stripped_mode(in_group);
    }
    xattr_parts::store(transaction, id, inode, b"security.capability", None)
}

impl Volume {
    pub(crate) fn attributes(&self, id: InodeId) -> Result<Attributes> {
        self.meta.read(|view| Ok(Attributes { id, inode: self.shown_inode(view, id)? }))
    }

    pub(crate) fn set_attributes(&self, id: InodeId, changes: Changes<'_>) -> Result<Attributes> {
        self.begin_change(&[id])?;
        if changes.size.is_some_and(|size| size > FILE_MAX_BYTES) {
            return Err(Errno::FBIG.into());
        }
        if changes.size.is_some() {
            self.finish_trim(id)?;
        }
        let inode = self.change(Growth::Neutral, |transaction| {
            let (mut inode, now) = (inode(&transaction.view(), id)?, self.now());
            if changes.strip.is_some()
                || changes.size.is_some()
                || changes.uid.or(changes.gid).is_some()
            {
                strip_privileges(transaction, id, &mut inode, changes.strip)?;
            }
            if let Some(size) = changes.size {
                inode = inode.require_file()?;
                resize(transaction, id, &mut inode, size)?;
                inode.modified = now;
            }
            if let Some(mode) = changes.mode {
                inode.mode = inode.mode & !PERMISSIONS | mode & PERMISSIONS;
                acl::follow_mode(transaction, id, &mut inode)?;
            }
            inode.uid = changes.uid.unwrap_or(inode.uid);
            inode.gid = changes.gid.unwrap_or(inode.gid);
            inode.accessed = changes.accessed.unwrap_or(inode.accessed);
            inode.modified = changes.modified.unwrap_or(inode.modified);
            inode.changed = now;
            transaction.put(&id, &inode);
            Ok(inode)
        })?;
        if inode.trimming {
            // The truncation has succeeded, even if the extents past the end cannot be freed now.
            match self.finish_trim(id).and_then(|()| self.attributes(id)) {
                Ok(trimmed) => return Ok(trimmed),
                Err(error) => log::debug!("leaving the end of a truncated file for later: {error}"),
            }
        }
        Ok(Attributes { id, inode })
    }
}
