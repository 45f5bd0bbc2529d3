//! An inode's kind and mode, and loading one.

use rustix::io::Errno;

use crate::error::Result;
use crate::meta::{Inode, InodeId, Time, View};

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

    pub(in crate::volume) fn require_file(self) -> Result<Self> {
        match self.kind() {
            Kind::File => Ok(self),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// The mode without the set-ID bits that a change of content or owner clears.
    pub(crate) fn stripped_mode(&self, in_group: InGroup<'_>) -> u32 {
        if self.kind() == Kind::Directory {
            return self.mode;
        }
        let loses_group = self.mode & libc::S_ISGID != 0
            && (self.mode & libc::S_IXGRP != 0 || !in_group(self.gid));
        self.mode & !(libc::S_ISUID | if loses_group { libc::S_ISGID } else { 0 })
    }

    pub(in crate::volume) fn mark_modified(&mut self, now: Time) {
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

pub(in crate::volume) fn inode(view: &View<'_>, id: InodeId) -> Result<Inode> {
    view.get(&id)?.ok_or(Errno::STALE.into())
}
