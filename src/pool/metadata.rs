//! What a `Pool` tells of one file.

use std::time::SystemTime;

use crate::volume::{Attributes, Kind};

/// A file's attributes at the moment of [`Pool::metadata`](crate::Pool::metadata).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The inode's number, which stays the same through a rename.
    pub inode: u64,
    /// The length in bytes. For a directory, the number of its entries.
    pub size: u64,
    /// The type and the permissions, as in `st_mode`.
    pub mode: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The number of hard links.
    pub links: u64,
    /// When it was last read, as `relatime` keeps that.
    pub accessed: SystemTime,
    /// When its content last changed.
    pub modified: SystemTime,
    /// When its content or its attributes last changed.
    pub changed: SystemTime,
}

impl Metadata {
    pub(super) fn new(Attributes { id, inode }: Attributes) -> Self {
        Self {
            inode: id.0,
            size: inode.size,
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links.into(),
            accessed: inode.accessed.into(),
            modified: inode.modified.into(),
            changed: inode.changed.into(),
        }
    }

    /// Whether it is a regular file.
    pub fn is_file(&self) -> bool {
        Kind::of(self.mode) == Kind::File
    }

    /// Whether it is a directory.
    pub fn is_dir(&self) -> bool {
        Kind::of(self.mode) == Kind::Directory
    }

    /// Whether it is a symbolic link.
    pub fn is_symlink(&self) -> bool {
        Kind::of(self.mode) == Kind::Symlink
    }
}
