//! Making inodes.

use rustix::io::Errno;

use super::entries::{DOTS, add_entry, directory};
use super::inode::{Attributes, Kind};
use super::{acl, xattr_parts};
use crate::error::Result;
use crate::meta::{Inode, InodeId, Orphan, Totals, Transaction};
use crate::volume::admission::Growth;
use crate::volume::handle::Volume;

const TARGET_MAX_BYTES: usize = 4095;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NewFile<'a> {
    /// Type and permissions.
    pub(crate) mode: u32,
    pub(crate) umask: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) device: u32,
    /// For a symbolic link.
    pub(crate) target: &'a [u8],
}

impl NewFile<'_> {
    /// One that belongs to this process.
    pub(crate) fn own(mode: u32) -> Self {
        Self {
            mode,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            ..Self::default()
        }
    }
}

impl Volume {
    fn new_inode(&self, new: NewFile<'_>) -> Inode {
        let now = self.now();
        Inode {
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            links: if Kind::of(new.mode) == Kind::Directory { 2 } else { 1 },
            size: new.target.len() as u64,
            stored: 0,
            device: new.device,
            accessed: now,
            modified: now,
            changed: now,
            born: self.mount,
            last_cookie: DOTS,
            xattr_cost: 0,
            trimming: false,
        }
    }

    pub(in crate::volume) fn root_inode(&self) -> Inode {
        self.new_inode(NewFile::own(libc::S_IFDIR | 0o755))
    }

    /// Numbers a new inode, and gives it what it inherits from its directory. The caller names and
    /// stores it.
    pub(super) fn new_child(
        &self,
        transaction: &mut Transaction<'_>,
        parent: InodeId,
        directory: &Inode,
        new: NewFile<'_>,
    ) -> Result<Attributes> {
        let id = transaction.modify(&(), |totals: &mut Totals| {
            totals.inodes += 1;
            totals.last_inode.0 += 1;
            totals.last_inode
        })?;
        if !id.is_live() {
            return Err(Errno::NOSPC.into());
        }
        let mut inode = self.new_inode(new);
        if directory.mode & libc::S_ISGID != 0 {
            inode.gid = directory.gid;
            inode.mode |= if inode.kind() == Kind::Directory { libc::S_ISGID } else { 0 };
        }
        if inode.kind() == Kind::Symlink {
            let target = Some(new.target);
            xattr_parts::store(transaction, id, &mut inode, xattr_parts::LINK_TARGET, target)?;
        } else {
            let default = xattr_parts::load(&transaction.view(), parent, directory, acl::DEFAULT)?;
            acl::inherit(transaction, id, &mut inode, default, new.umask)?;
        }
        Ok(Attributes { id, inode })
    }

    /// Makes an inode in a directory, under a name or (as `O_TMPFILE`) none, and takes a hold on
    /// it.
    pub(crate) fn make(
        &self,
        parent: InodeId,
        name: Option<&[u8]>,
        new: NewFile<'_>,
    ) -> Result<Attributes> {
        self.begin_change(&[parent])?;
        if new.target.len() > TARGET_MAX_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        self.change_and_hold(Growth::Grows, |transaction| {
            let directory = directory(&transaction.view(), parent)?;
            if let Some(name) = name
                && self.is_taken(&transaction.view(), parent, name)?
            {
                return Err(Errno::EXIST.into());
            }
            let mut child = self.new_child(transaction, parent, &directory, new)?;
            let id = child.id;
            if let Some(name) = name {
                add_entry(transaction, parent, name, &child, None, child.inode.changed)?;
            } else {
                child.inode.links = 0;
                transaction.put(&id, &Orphan);
            }
            transaction.put(&id, &child.inode);
            Ok(child)
        })
    }
}
