//! One method for each request of the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{
    BLOCK_BYTES, CACHE_FOR, errno, file_attr, file_type, generation, id, new_file, send_attr,
    send_empty, send_entry, send_no_entry, send_xattr,
};
use super::{Adapter, caller};
use crate::error::{Error, Result};
use crate::meta::{Cookie, FileOffset, Listing};
use crate::volume::{
    Allocate, Attributes, Changes, Commit, InGroup, Kind, NAME_MAX_BYTES, NewFile, Replace, Seek,
    SetXattr,
};

const CAPABILITIES: [InitFlags; 9] = [
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_READDIRPLUS_AUTO,
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_ASYNC_DIO,
];
const WRITE_MAX_BYTES: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;
/// Every write has been answered by the time of `close`, so there is nothing to flush.
const OPEN: FopenFlags = FopenFlags::FOPEN_KEEP_CACHE.union(FopenFlags::FOPEN_NOFLUSH);
/// The least room an entry takes in a reply to `readdir`, and to `readdirplus`.
const ENTRY_BYTES: usize = 32;
const ENTRY_PLUS_BYTES: usize = 160;
/// The most that a reply to `copy_file_range` can count.
const COPY_MAX_BYTES: u64 = 1 << 30;
/// What a file's records take, roughly, to tell how many more would fit.
const INODE_BYTES: u64 = 1024;

impl Adapter {
    fn send_created(&self, reply: ReplyCreate, flags: i32, made: Result<Attributes>) {
        match made {
            Ok(made) => reply.created(
                &CACHE_FOR,
                &file_attr(&made),
                generation(&made),
                self.handles.open_file(INodeNo(made.id.0), flags),
                OPEN,
            ),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn entries(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        after: u64,
        limit: usize,
    ) -> Result<Vec<(Cookie, Listing)>> {
        let end = self.handles.listing_end(
            handle,
            after == 0,
            self.volume.attributes(id(inode))?.inode.last_cookie,
        );
        let mut entries = self.volume.list(id(inode), Cookie(after), limit.max(1))?;
        entries.retain(|(cookie, _)| *cookie <= end);
        Ok(entries)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        for capability in CAPABILITIES {
            if config.add_capabilities(capability).is_err() {
                log::warn!("this kernel lacks {capability:?}");
            }
        }
        let refused = |_| io::Error::other("FUSE refuses the size of writes or of its queue");
        config.set_max_write(WRITE_MAX_BYTES).map_err(refused)?;
        config
            .set_max_background(BACKGROUND_REQUESTS)
            .map(drop)
            .map_err(|limit| refused(limit.into()))
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.volume.lookup(id(parent), name.as_bytes()) {
            Err(Error::Posix(rustix::io::Errno::NOENT)) => send_no_entry(reply),
            found => send_entry(reply, found),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.volume.forget(id(inode), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        send_attr(reply, self.volume.attributes(id(inode)));
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        strip: bool,
        reply: ReplyAttr,
    ) {
        let now = self.volume.now();
        let [accessed, modified] = [accessed, modified].map(|time| {
            time.map(|time| {
                if let TimeOrNow::SpecificTime(time) = time {
                    time.into()
                } else {
                    now
                }
            })
        });
        // The kernel sends a request with no change in it where it wants the bits gone and has no
        // way to say so: for chown(-1, -1), fallocate and copy_file_range.
        let empty =
            mode.or(uid).or(gid).is_none() && size.is_none() && accessed.or(modified).is_none();
        let in_group = |gid| caller::is_in_group(request, gid);
        let strip = (strip || empty).then_some(&in_group as InGroup<'_>);
        send_attr(
            reply,
            self.volume.set_attributes(
                id(inode),
                Changes {
                    mode,
                    uid,
                    gid,
                    size,
                    accessed,
                    modified,
                    strip,
                },
            ),
        );
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.volume.link_target(id(inode)) {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        send_entry(
            reply,
            self.volume.make(
                id(parent),
                Some(name.as_bytes()),
                NewFile {
                    device,
                    ..new_file(mode, umask, owner)
                },
            ),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        send_entry(
            reply,
            self.volume.make(
                id(parent),
                Some(name.as_bytes()),
                new_file(libc::S_IFDIR | mode & 0o7777, umask, owner),
            ),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewFile {
            target: target.as_os_str().as_bytes(),
            ..new_file(libc::S_IFLNK | 0o777, 0, owner)
        };
        send_entry(
            reply,
            self.volume.make(id(parent), Some(name.as_bytes()), new),
        );
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.send_created(
            reply,
            flags,
            self.volume.make(
                id(parent),
                Some(name.as_bytes()),
                new_file(mode, umask, owner),
            ),
        );
    }

    fn tmpfile(
        &self,
        _: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        self.send_created(
            reply,
            flags,
            self.volume
                .make(id(parent), None, new_file(mode, umask, owner)),
        );
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(
            reply,
            self.volume.link(id(inode), id(parent), name.as_bytes()),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(
            reply,
            self.volume.remove(id(parent), name.as_bytes(), false),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(reply, self.volume.remove(id(parent), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let replace = match flags.bits() {
            0 => Replace::Yes,
            libc::RENAME_NOREPLACE => Replace::No,
            libc::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        send_empty(
            reply,
            self.volume.rename(
                (id(parent), name.as_bytes()),
                (id(new_parent), new_name.as_bytes()),
                replace,
            ),
        );
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(self.handles.open_file(inode, flags.0), OPEN);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.handles.close_file(inode, handle);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self
            .volume
            .read(id(inode), FileOffset(offset), size as usize)
        {
            Ok(bytes) => reply.data(&bytes),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let in_group = |gid| caller::is_in_group(request, gid);
        let strip = how
            .contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)
            .then_some(&in_group as InGroup<'_>);
        let mut written = self
            .volume
            .write(id(inode), FileOffset(offset), data, strip);
        // The kernel takes a short write of mapped pages for a whole one, so there the rest must
        // be written or the error told.
        while how.contains(WriteFlags::FUSE_WRITE_CACHE)
            && let Ok(done) = written
            && done < data.len()
        {
            written = self
                .volume
                .write(
                    id(inode),
                    FileOffset(offset + done as u64),
                    &data[done..],
                    strip,
                )
                .map(|more| done + more);
        }
        match written {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        send_empty(reply, self.volume.commit(Commit::Sync));
    }

    fn fsyncdir(
        &self,
        request: &Request,
        inode: INodeNo,
        handle: FileHandle,
        data_only: bool,
        reply: ReplyEmpty,
    ) {
        self.fsync(request, inode, handle, data_only, reply);
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        send_empty(reply, self.volume.commit(Commit::Sync));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let punch = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => false,
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => true,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        send_empty(
            reply,
            self.volume.allocate(
                id(inode),
                FileOffset(offset),
                length,
                Allocate {
                    punch,
                    keep_size: mode & libc::FALLOC_FL_KEEP_SIZE != 0,
                },
            ),
        );
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let (Ok(start), libc::SEEK_DATA | libc::SEEK_HOLE) = (u64::try_from(offset), whence) else {
            return reply.error(if offset < 0 {
                Errno::ENXIO
            } else {
                Errno::EINVAL
            });
        };
        let volume = Arc::clone(&self.volume);
        let answer = move || match volume.seek(
            id(inode),
            FileOffset(start),
            if whence == libc::SEEK_DATA {
                Seek::Data
            } else {
                Seek::Hole
            },
        ) {
            Ok(found) => reply.offset(found.0 as i64),
            Err(error) => reply.error(errno(&error)),
        };
        let sparse = || {
            self.volume
                .attributes(id(inode))
                .is_ok_and(|file| file.inode.stored < file.inode.size)
        };
        let Some(notifier) = self
            .notifier
            .get()
            .filter(|_| self.handles.may_be_mapped(inode) && sparse())
            .cloned()
        else {
            return answer();
        };
        // What looks like a hole may have been written through a mapping. Dropping the kernel's
        // pages makes it send them first, so this must not take up a thread that serves requests.
        let flush_then_answer = move || match notifier.inval_inode(inode, offset, 0) {
            Ok(()) => answer(),
            Err(error) => log::warn!("cannot flush mapped pages to look for holes: {error}"),
        };
        // A reply that is dropped tells the caller EIO.
        if let Err(error) = std::thread::Builder::new()
            .name("detfs-seek".into())
            .spawn(flush_then_answer)
        {
            log::warn!("cannot start a thread: {error}");
        }
    }

    fn copy_file_range(
        &self,
        _: &Request,
        source: INodeNo,
        _: FileHandle,
        source_offset: u64,
        target: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        match self.volume.share(
            (id(source), FileOffset(source_offset)),
            (id(target), FileOffset(offset)),
            length.min(COPY_MAX_BYTES),
        ) {
            Ok(count) => reply.written(count as u32),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.handles.open_directory(), FopenFlags::empty());
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.handles.close_directory(handle);
        reply.ok();
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        match self.entries(
            inode,
            handle,
            offset,
            reply.remaining_capacity() / ENTRY_BYTES,
        ) {
            Ok(entries) => {
                for (cookie, entry) in entries {
                    if reply.add(
                        INodeNo(entry.inode.0),
                        cookie.0,
                        file_type(Kind::of(u32::from(entry.kind) << 12)),
                        OsStr::from_bytes(&entry.name),
                    ) {
                        break;
                    }
                }
                reply.ok();
            }
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let entries = match self.entries(
            inode,
            handle,
            offset,
            reply.remaining_capacity() / ENTRY_PLUS_BYTES,
        ) {
            Ok(entries) => entries,
            Err(error) => return reply.error(errno(&error)),
        };
        for (added, (cookie, entry)) in entries.into_iter().enumerate() {
            let child = match self.volume.lookup(entry.inode, b".") {
                Ok(child) => child,
                Err(error) if added == 0 => return reply.error(errno(&error)),
                // The next request starts with this entry, and gets the error.
                Err(_) => break,
            };
            let full = reply.add(
                INodeNo(child.id.0),
                cookie.0,
                OsStr::from_bytes(&entry.name),
                &CACHE_FOR,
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

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (space, block) = (self.volume.space(), u64::from(BLOCK_BYTES));
        let (free, free_inodes) = (space.free / block, space.free / INODE_BYTES);
        match self.volume.totals() {
            Ok(totals) => reply.statfs(
                space.total / block,
                free,
                free,
                totals.inodes.saturating_add(free_inodes),
                free_inodes,
                BLOCK_BYTES,
                NAME_MAX_BYTES as u32,
                BLOCK_BYTES,
            ),
            Err(error) => reply.error(errno(&error)),
        }
    }

    fn setxattr(
        &self,
        request: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let how = match flags {
            0 => SetXattr::Either,
            libc::XATTR_CREATE => SetXattr::Create,
            libc::XATTR_REPLACE => SetXattr::Replace,
            _ => return reply.error(Errno::EINVAL),
        };
        send_empty(
            reply,
            self.volume
                .set_xattr(id(inode), name.as_bytes(), value, how, &|gid| {
                    caller::is_in_group(request, gid)
                }),
        );
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        send_xattr(reply, size, self.volume.xattr(id(inode), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let visible =
            |name: &Vec<u8>| !name.starts_with(b"trusted.") || caller::is_trusted(request);
        let list = |names: Vec<Vec<u8>>| {
            names
                .into_iter()
                .filter(visible)
                .flat_map(|name| name.into_iter().chain([0]))
                .collect()
        };
        send_xattr(reply, size, self.volume.xattr_names(id(inode)).map(list));
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(reply, self.volume.remove_xattr(id(inode), name.as_bytes()));
    }
}
