//! POSIX ACLs. The kernel enforces them; keeping them in step with the mode, and handing them
//! down to new files, is left to us. They are stored as the kernel's extended attributes.

use rustix::io::Errno;

use super::inode::{InGroup, Kind};
use super::xattr_parts;
use crate::error::Result;
use crate::meta::{Inode, InodeId, Transaction};

pub(in crate::volume) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(in crate::volume) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_BYTES: usize = 8;
const TAG_OWNER: u8 = 0x01;
const TAG_GROUP: u8 = 0x04;
const TAG_MASK: u8 = 0x10;
const TAG_OTHER: u8 = 0x20;

struct Acl {
    bytes: Vec<u8>,
    /// The offsets in `bytes` of the permissions that match the mode's owner, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    fn parse(bytes: Vec<u8>) -> Result<Self> {
        let entries = bytes
            .strip_prefix(&VERSION)
            .filter(|entries| entries.len().is_multiple_of(ENTRY_BYTES))
            .ok_or(Errno::INVAL)?;
        let find = |tag| {
            entries
                .chunks(ENTRY_BYTES)
                .position(|entry| entry[..2] == [tag, 0])
                .map(|at| VERSION.len() + at * ENTRY_BYTES + 2)
        };
        match (find(TAG_OWNER), find(TAG_MASK).or(find(TAG_GROUP)), find(TAG_OTHER)) {
            (Some(owner), Some(group), Some(other)) => {
                Ok(Self { bytes, classes: [owner, group, other] })
            }
            _ => Err(Errno::INVAL.into()),
        }
    }

    fn mode(&self) -> u32 {
        self.classes.iter().fold(0, |mode, &at| mode << 3 | u32::from(self.bytes[at] & 7))
    }

    fn set_mode(&mut self, mode: u32) {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.bytes[at] = (mode >> shift & 7) as u8;
        }
    }

    /// Makes this the access ACL of an inode. One that says no more than the mode is not stored.
    fn apply(
        &self,
        transaction: &mut Transaction<'_>,
        id: InodeId,
        inode: &mut Inode,
    ) -> Result<()> {
        inode.mode = inode.mode & !0o777 | self.mode();
        let extended = self.bytes.len() > VERSION.len() + 3 * ENTRY_BYTES;
        xattr_parts::store(transaction, id, inode, ACCESS, extended.then_some(&self.bytes))
    }
}

pub(in crate::volume) fn set(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    name: &[u8],
    value: &[u8],
    in_group: InGroup<'_>,
) -> Result<()> {
    if value.is_empty() || value == VERSION {
        return xattr_parts::store(transaction, id, inode, name, None);
    }
    let acl = Acl::parse(value.to_vec())?;
    if name == DEFAULT {
        return if inode.kind() == Kind::Directory {
            xattr_parts::store(transaction, id, inode, name, Some(value))
        } else {
            Err(Errno::ACCESS.into())
        };
    }
    if inode.mode & libc::S_ISGID != 0 && !in_group(inode.gid) {
        inode.mode &= !libc::S_ISGID;
    }
    acl.apply(transaction, id, inode)
}

/// Brings the access ACL into line with a mode that was just set.
pub(in crate::volume) fn follow_mode(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
) -> Result<()> {
    let Some(bytes) = xattr_parts::load(&transaction.view(), id, inode, ACCESS)? else {
        return Ok(());
    };
    let mut acl = Acl::parse(bytes)?;
    acl.set_mode(inode.mode);
    acl.apply(transaction, id, inode)
}

/// Gives a new inode its directory's default ACL, or if there is none applies the umask.
pub(in crate::volume) fn inherit(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    default: Option<Vec<u8>>,
    umask: u32,
) -> Result<()> {
    let Some(default) = default else {
        inode.mode &= !(umask & 0o777);
        return Ok(());
    };
    if inode.kind() == Kind::Directory {
        xattr_parts::store(transaction, id, inode, DEFAULT, Some(&default))?;
    }
    let mut acl = Acl::parse(default)?;
    acl.set_mode(acl.mode() & inode.mode);
    acl.apply(transaction, id, inode)
}
