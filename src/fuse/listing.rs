//! Fills the kernel's buffers with a directory's entries.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileHandle, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::Adapter;
use super::convert::{cache_for, errno, file_attr, file_type, generation, id};
use crate::error::{Error, Result};
use crate::meta::{Cookie, InodeId, Listing};
use crate::volume::Kind;

/// The least room an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;

impl Adapter {
    fn entries(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        after: Cookie,
        limit: usize,
    ) -> Result<Vec<(Cookie, Listing)>> {
        let latest = self.volume.attributes(id(inode))?.inode.last_cookie;
        let end = self.handles.listing_end(handle, after == Cookie(0), latest);
        let mut entries = self.volume.list(id(inode), after, limit.max(1))?;
        entries.retain(|(cookie, _)| *cookie <= end);
        // It takes the place of `.`, so that a listing which is taken for the kernel's lacks no file.
        if self.handles.seeks_snapshots(handle)
            && let Some((_, dot)) = entries.first_mut().filter(|(_, entry)| entry.name == b".")
        {
            let name = self.volume.settings.snapshot_directory.as_bytes();
            *dot = Listing::of_directory(InodeId::SNAPSHOTS, name);
        }
        Ok(entries)
    }

    pub(super) fn list(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        after: Cookie,
        mut reply: ReplyDirectory,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_BYTES;
        let entries = match self.entries(inode, handle, after, limit) {
            Ok(entries) => entries,
            Err(error) => return reply.error(errno(&error)),
        };
        for (cookie, entry) in entries {
            let kind = file_type(Kind::of(u32::from(entry.kind) << 12));
            let name = OsStr::from_bytes(&entry.name);
            if reply.add(INodeNo(entry.inode.0), cookie.0, kind, name) {
                break;
            }
        }
        reply.ok();
    }

    pub(super) fn list_with_attributes(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        after: Cookie,
        mut reply: ReplyDirectoryPlus,
    ) {
        let limit = reply.remaining_capacity() / ENTRY_PLUS_BYTES;
        let entries = match self.entries(inode, handle, after, limit) {
            Ok(entries) => entries,
            Err(error) => return reply.error(errno(&error)),
        };
        for (added, (cookie, entry)) in entries.into_iter().enumerate() {
            let child = match self.volume.lookup(entry.inode, b".") {
                Ok(child) => child,
                // A snapshot has just been deleted.
                Err(Error::Posix(rustix::io::Errno::STALE)) if id(inode) == InodeId::SNAPSHOTS => {
                    continue;
                }
                Err(error) if added == 0 => return reply.error(errno(&error)),
                // The next request starts with this entry, and gets the error.
                Err(_) => break,
            };
            let full = reply.add(
                INodeNo(child.id.0),
                cookie.0,
                OsStr::from_bytes(&entry.name),
                cache_for(&child),
                &file_attr(&child),
                generation(&child),
            );
            // The kernel holds only the entries it receives, and not `.` and `..`.
            if full || matches!(entry.name.as_slice(), b"." | b"..") {
                self.volume.forget(child.id, 1);
            }
            if full {
                break;
            }
        }
        reply.ok();
    }
}
