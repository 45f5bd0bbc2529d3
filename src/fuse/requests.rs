//! One method for each request of the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, FopenFlags, INodeNo,
    IoctlFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::convert::{
    cache_for, errno, file_attr, generation, id, new_file, send_attr, send_empty, send_entry,
    send_no_entry, send_statfs, send_xattr, time_of,
};
use super::negotiation::negotiate;
use super::reading::Read;
use super::writing::Write;
use super::{Adapter, caller};
use crate::error::{Error, Result};
use crate::meta::{Cookie, FileOffset, InodeId};
use crate::volume::{Allocate, Attributes, Changes, InGroup, NewFile, Replace, Seek, SetXattr};

/// The most that a reply to `copy_file_range` can count.
const COPY_MAX_BYTES: u64 = 1 << 30;

impl Adapter {
    fn make(&self, parent: INodeNo, name: Option<&OsStr>, new: NewFile<'_>) -> Result<Attributes> {
        self.named(parent, self.volume.make(id(parent), name.map(OsStr::as_bytes), new))
    }

    /// Only a writer or the owner may clear a file's set-ID bits. The kernel checks this for every
    /// call but `chown(-1, -1)`.
    fn require_may_strip(&self, request: &Request, inode: INodeNo) -> Result<()> {
        let file = self.volume.attributes(id(inode))?.inode;
        let allowed = self.handles.is_open_for_writing(inode)
            || file.stripped_mode(&|gid| caller::is_in_group(caller::of(request), gid))
                == file.mode
            || caller::is_owner(caller::of(request), file.uid);
        allowed.then_some(()).ok_or(rustix::io::Errno::PERM.into())
    }

    /// A file in a snapshot can be opened only for reading, and only while the snapshot is there.
    fn require_may_open(&self, inode: INodeNo, flags: i32) -> Result<()> {
        if id(inode).is_live() {
            Ok(())
        } else if flags & libc::O_ACCMODE != libc::O_RDONLY || flags & libc::O_TRUNC != 0 {
            Err(rustix::io::Errno::ROFS.into())
        } else {
            self.volume.attributes(id(inode)).map(drop)
        }
    }

    fn send_created(&self, reply: ReplyCreate, flags: i32, made: Result<Attributes>) {
        match made {
            Ok(made) => {
                let (handle, flags) = self.open_file(INodeNo(made.id.0), flags);
                reply.created(
                    cache_for(&made),
                    &file_attr(&made),
                    generation(&made),
                    handle,
                    flags,
                );
            }
            Err(error) => reply.error(errno(&error)),
        }
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        negotiate(config)
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let is_snapshot = id(parent) == InodeId::SNAPSHOTS;
        if is_snapshot && name == ".." {
            self.handles.note_seeker(request.pid());
        }
        // These names appear behind the kernel's back, so it must not remember that they are missing.
        let may_appear = is_snapshot
            || (parent == INodeNo::ROOT
                && name == self.volume.settings.snapshot_directory.as_str());
        let name = name.to_owned();
        self.may_wait(move |adapter| match adapter.volume.lookup(id(parent), name.as_bytes()) {
            Err(Error::Posix(rustix::io::Errno::NOENT)) if !may_appear => send_no_entry(reply),
            found => send_entry(reply, found),
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, count: u64) {
        self.volume.forget(id(inode), count);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.may_wait(move |adapter| {
            send_attr(reply, adapter.volume.attributes(id(inode)));
        });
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
        let [accessed, modified] = [accessed, modified].map(|time| Some(time_of(time?, now)));
        // For chown(-1, -1), fallocate and copy_file_range, the kernel asks for the set-ID bits to
        // be cleared by sending a request that changes nothing.
        let empty =
            mode.or(uid).or(gid).is_none() && size.is_none() && accessed.or(modified).is_none();
        if empty && let Err(error) = self.require_may_strip(request, inode) {
            return reply.error(errno(&error));
        }
        let in_group = |gid| caller::is_in_group(caller::of(request), gid);
        let strip = (strip || empty).then_some(&in_group as InGroup<'_>);
        let changes = Changes { mode, uid, gid, size, accessed, modified, strip };
        send_attr(reply, self.volume.set_attributes(id(inode), changes));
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
        let new = NewFile { device, ..new_file(mode, umask, owner) };
        send_entry(reply, self.make(parent, Some(name), new));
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
        let new = new_file(libc::S_IFDIR | mode & 0o7777, umask, owner);
        send_entry(reply, self.make(parent, Some(name), new));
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
        send_entry(reply, self.make(parent, Some(name), new));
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
        let made = self.make(parent, Some(name), new_file(mode, umask, owner));
        self.send_created(reply, flags, made);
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
        let made = self.make(parent, None, new_file(mode, umask, owner));
        self.send_created(reply, flags, made);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        send_entry(
            reply,
            self.named(parent, self.volume.link(id(inode), id(parent), name.as_bytes())),
        );
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(
            reply,
            self.unnamed([parent], self.volume.remove(id(parent), name.as_bytes(), false)),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(
            reply,
            self.unnamed([parent], self.volume.remove(id(parent), name.as_bytes(), true)),
        );
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        owner: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let replace = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => Replace::Yes,
            libc::RENAME_NOREPLACE => Replace::No,
            libc::RENAME_EXCHANGE => Replace::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let from = (id(parent), name.as_bytes());
        let to = (id(new_parent), new_name.as_bytes());
        let renamed = match owner {
            _ if flags.bits() & libc::RENAME_WHITEOUT == 0 => self.volume.rename(from, to, replace),
            Some(Owner { uid, gid }) => {
                self.volume.rename_with_whiteout(from, to, replace, (uid, gid)).map(drop)
            }
            None => return reply.error(Errno::EINVAL),
        };
        send_empty(reply, self.unnamed([parent, new_parent], renamed));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if let Err(error) = self.require_may_open(inode, flags.0) {
            return reply.error(errno(&error));
        }
        let (handle, flags) = self.open_file(inode, flags.0);
        reply.opened(handle, flags);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        // After ENOSYS the kernel sends no more flushes. It still writes back mapped pages at
        // `close`, and reports their errors.
        reply.error(Errno::ENOSYS);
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
        self.close_file(inode, handle);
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
        let read = Read { inode, offset: FileOffset(offset), size, reply };
        self.may_wait(move |adapter| adapter.answer_read(read));
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write { caller: caller::of(request), inode, offset, how, flags };
        self.begin_write(write, data, reply);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.may_wait(move |adapter| send_empty(reply, adapter.volume.sync()));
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
        self.may_wait(move |adapter| send_empty(reply, adapter.volume.sync()));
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
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let (start, how) = (FileOffset(offset), Allocate { punch, keep_size });
        send_empty(reply, self.volume.allocate(id(inode), start, length, how));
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
        match (u64::try_from(offset).map(FileOffset), whence) {
            (Ok(start), libc::SEEK_DATA) => self.seek(inode, start, Seek::Data, reply),
            (Ok(start), libc::SEEK_HOLE) => self.seek(inode, start, Seek::Hole, reply),
            (Ok(_), _) => reply.error(Errno::EINVAL),
            (Err(_), _) => reply.error(Errno::ENXIO),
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

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }

    fn opendir(&self, request: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(self.handles.open_directory(inode, request.pid()), FopenFlags::empty());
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
        reply: ReplyDirectory,
    ) {
        self.may_wait(move |adapter| {
            adapter.list(inode, handle, Cookie(offset), reply);
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        self.may_wait(move |adapter| {
            adapter.list_with_attributes(inode, handle, Cookie(offset), reply);
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        send_statfs(reply, self.volume.space(), self.volume.totals());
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
        let how = match flags & (libc::XATTR_CREATE | libc::XATTR_REPLACE) {
            0 => SetXattr::Either,
            libc::XATTR_CREATE => SetXattr::Create,
            libc::XATTR_REPLACE => SetXattr::Replace,
            _ => SetXattr::Neither,
        };
        let (name, in_group) =
            (name.as_bytes(), |gid| caller::is_in_group(caller::of(request), gid));
        let set = self.volume.set_xattr(id(inode), name, value, how, &in_group);
        send_empty(reply, set);
    }

    fn getxattr(&self, _: &Request, inode: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        send_xattr(reply, size, self.volume.xattr(id(inode), name.as_bytes()));
    }

    fn listxattr(&self, request: &Request, inode: INodeNo, size: u32, reply: ReplyXattr) {
        let visible = |name: &Vec<u8>| {
            !name.starts_with(b"trusted.") || caller::is_trusted(caller::of(request))
        };
        let list = |names: Vec<Vec<u8>>| {
            names.into_iter().filter(visible).flat_map(|name| name.into_iter().chain([0])).collect()
        };
        send_xattr(reply, size, self.volume.xattr_names(id(inode)).map(list));
    }

    fn removexattr(&self, _: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        send_empty(reply, self.volume.remove_xattr(id(inode), name.as_bytes()));
    }
}
