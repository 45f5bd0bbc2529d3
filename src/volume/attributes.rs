//! What `stat` shows, and changing it.

use rustix::io::Errno;

use super::{Growth, Volume, acl, inode, reclaim, xattr};
use crate::error::Result;
use crate::meta::{FILE_MAX_BYTES, Inode, InodeId, Time, Transaction};

const PERMISSIONS: u32 = 0o7777;
/// An access time this old is updated even if the file has not changed since.
const ATIME_STALE_SECONDS: i64 = 24 * 60 * 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    CharacterDevice,
    BlockDevice,
    Fifo,
    Socket,
}

impl Kind {
    pub(crate) fn of(mode: u32) -> Self {
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFCHR => Self::CharacterDevice,
            libc::S_IFBLK => Self::BlockDevice,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            _ => Self::File,
        }
    }
}

impl Inode {
    pub(crate) fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }

    pub(super) fn require_file(self) -> Result<Self> {
        match self.kind() {
            Kind::File => Ok(self),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// The mode that is left once a change of content or owner has cost the file its set-ID bits.
    pub(crate) fn stripped_mode(&self, in_group: InGroup<'_>) -> u32 {
        if self.kind() == Kind::Directory {
            return self.mode;
        }
        let loses_group = self.mode & libc::S_ISGID != 0
            && (self.mode & libc::S_IXGRP != 0 || !in_group(self.gid));
        self.mode & !(libc::S_ISUID | if loses_group { libc::S_ISGID } else { 0 })
    }

    pub(super) fn mark_modified(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Attributes {
    pub(crate) id: InodeId,
    pub(crate) inode: Inode,
}

/// Tells whether the caller is in a group, or privileged as if it were.
pub(crate) type InGroup<'a> = &'a dyn Fn(u32) -> bool;

#[derive(Clone, Copy, Default)]
pub(crate) struct Changes<'a> {
    pub(crate) mode: Option<u32>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<Time>,
    pub(crate) modified: Option<Time>,
    /// Given if the change costs the file its set-user-ID and set-group-ID bits.
    pub(crate) strip: Option<InGroup<'a>>,
}

/// Takes from a file the privileges that a change of its content or owner costs.
pub(super) fn strip_privileges(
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
    xattr::store(transaction, id, inode, b"security.capability", None)
}

impl Volume {
    pub(crate) fn attributes(&self, id: InodeId) -> Result<Attributes> {
        self.meta.read(|view| Ok(Attributes { id, inode: inode(view, id)? }))
    }

    pub(crate) fn set_attributes(&self, id: InodeId, changes: Changes<'_>) -> Result<Attributes> {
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
                reclaim::resize(transaction, id, &mut inode, size)?;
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
            // The file is cut whether or not its extents can be cleared away now.
            match self.finish_trim(id).and_then(|()| self.attributes(id)) {
                Ok(trimmed) => return Ok(trimmed),
                Err(error) => log::debug!("leaving the end of a truncated file for later: {error}"),
            }
        }
        Ok(Attributes { id, inode })
    }

    /// Updates an access time as the mount options say. A read does not fail over it.
    pub(super) fn note_access(&self, id: InodeId, seen: &Inode) {
        let now = self.now();
        let stale = seen.accessed <= seen.modified.max(seen.changed)
            || now.seconds.saturating_sub(seen.accessed.seconds) >= ATIME_STALE_SECONDS;
        let super::AccessTimes { update, skip_directories } = *self.access_times.lock();
        let due = match update {
            _ if skip_directories && Kind::of(seen.mode) == Kind::Directory => false,
            super::Atime::Never => false,
            super::Atime::WhenStale => stale,
            super::Atime::Always => true,
        };
        if !due || !self.settings.atime || self.require_writable().is_err() {
            return;
        }
        let noted = self.maintain(|transaction| {
            inode(&transaction.view(), id)
                .map(|inode| transaction.put(&id, &Inode { accessed: now, ..inode }))
        });
        if let Err(error) = noted {
            log::debug!("cannot update an access time: {error}");
        }
    }
}
