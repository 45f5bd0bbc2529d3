//! Answers FUSE requests from the backing directory, unless the fault in force says otherwise.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirEntryExt, FileExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::MutexGuard;

use super::state::{Fault, Shared, State, kind};

/// The kernel caches nothing, so that every request arrives here.
const NO_TIME: &Duration = &Duration::ZERO;

/// Counts open files over all mounts, since a handle names the owner of a lock.
static HANDLES: AtomicU64 = AtomicU64::new(0);

/// What a request needs of the disk.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// What a kernel answers from memory for an ordinary filesystem.
    Look,
    Read,
    Write,
}

pub(super) struct Server(pub(super) Arc<Shared>);

impl Server {
    fn serve<T>(
        &self,
        need: Need,
        work: impl FnOnce(&mut MutexGuard<'_, State>) -> io::Result<T>,
    ) -> Result<T, Errno> {
        let mut state = self.0.state.lock();
        let is_hung = |state: &mut State| state.fault == Fault::Hung;
        state.is_holding = state.fault == Fault::Hung;
        self.0.changed.wait_while(&mut state, is_hung);
        state.is_holding = false;
        state.transfers += u64::from(need != Need::Look);
        let failure = match state.fault {
            Fault::ReadOnly => (need == Need::Write).then_some(Errno::EROFS),
            Fault::Erratic(odds) if need != Need::Look => {
                (state.dice.u32(..odds) == 0).then_some(Errno::EIO)
            }
            _ => None,
        };
        state.failures += u64::from(failure.is_some());
        failure.map_or_else(|| Ok(work(&mut state)?), Err)
    }

    fn check_locks(
        &self,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: usize,
    ) -> io::Result<()> {
        match &self.0.locks {
            Some(locks) if locks.forbid(inode, handle, &(offset..offset + length as u64)) => {
                Err(io::Error::from_raw_os_error(libc::EACCES))
            }
            _ => Ok(()),
        }
    }
}

fn answer_entry(reply: ReplyEntry, result: Result<FileAttr, Errno>) {
    match result {
        Ok(attributes) => reply.entry(NO_TIME, &attributes, Generation(0)),
        Err(errno) => reply.error(errno),
    }
}

fn answer_attributes(reply: ReplyAttr, result: Result<FileAttr, Errno>) {
    match result {
        Ok(attributes) => reply.attr(NO_TIME, &attributes),
        Err(errno) => reply.error(errno),
    }
}

fn answer(reply: ReplyEmpty, result: Result<(), Errno>) {
    match result {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        if self.0.locks.is_some() {
            config
                .add_capabilities(InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS)
                .unwrap();
        }
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.serve(Need::Look, |state| {
            let path = state.child(parent, name);
            state.enter(path)
        });
        answer_entry(reply, found);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        answer_attributes(reply, self.serve(Need::Look, |state| state.attributes(inode)));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        _: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let resized = self.serve(Need::Write, |state| {
            size.map_or(Ok(()), |size| state.file(inode).set_len(size))?;
            state.attributes(inode)
        });
        answer_attributes(reply, resized);
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = self.serve(Need::Write, |state| {
            let path = state.child(parent, name);
            File::create_new(&path).and_then(|_| state.enter(path))
        });
        answer_entry(reply, made);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let made = self.serve(Need::Write, |state| {
            let path = state.child(parent, name);
            fs::create_dir(&path).and_then(|()| state.enter(path))
        });
        answer_entry(reply, made);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Write, |state| fs::remove_file(state.child(parent, name))));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Write, |state| fs::remove_dir(state.child(parent, name))));
    }

    fn open(&self, _: &Request, _: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let only_reads = flags.0 & libc::O_ACCMODE == libc::O_RDONLY;
        let need = if only_reads { Need::Read } else { Need::Write };
        let opened = self.serve(need, |state| match state.fault {
            Fault::NoDirectOpen(errno) => state.refuse_direct(flags, errno),
            _ => Ok(()),
        });
        match opened {
            Ok(()) => {
                reply.opened(FileHandle(HANDLES.fetch_add(1, Relaxed)), FopenFlags::FOPEN_DIRECT_IO)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut bytes = vec![0; size as usize];
        let read = self.serve(Need::Read, |state| {
            if let Fault::NoDirectRead(errno) = state.fault {
                state.refuse_direct(flags, errno)?;
            }
            self.check_locks(inode, handle, offset, bytes.len())?;
            state.file(inode).read_at(&mut bytes, offset)
        });
        match read {
            Ok(length) => reply.data(&bytes[..length]),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.serve(Need::Write, |state| {
            self.check_locks(inode, handle, offset, data.len())?;
            state.file(inode).write_all_at(data, offset)
        });
        match written {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    /// As on a network filesystem, even closing a file waits for an answer.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Look, |_| Ok(())));
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        if let Some(locks) = &self.0.locks {
            locks.unlock(handle);
        }
        reply.ok();
    }

    fn setlk(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let locks = self.0.locks.as_ref().expect("only a server's client asks for lock requests");
        if kind == libc::F_UNLCK {
            locks.unlock(handle);
            return reply.ok();
        }
        answer(reply, locks.lock(inode, handle, first..last + 1));
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Write, |_| Ok(())));
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Write, |_| Ok(())));
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.serve(Need::Read, |state| {
            let mut entries =
                fs::read_dir(&state.nodes[&inode].0)?.collect::<io::Result<Vec<_>>>()?;
            entries.sort_by_key(|entry| entry.ino());
            for entry in entries.iter().filter(|entry| entry.ino() > offset) {
                let kind = kind(entry.file_type()?.is_dir());
                if reply.add(INodeNo(entry.ino()), entry.ino(), kind, entry.file_name()) {
                    break;
                }
            }
            Ok(())
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        match self.serve(Need::Look, |state| Ok(rustix::fs::fstatvfs(state.file(INodeNo::ROOT))?)) {
            Ok(room) => {
                reply.statfs(room.f_blocks, room.f_bfree, room.f_bavail, 0, 0, 4096, 255, 4096)
            }
            Err(errno) => reply.error(errno),
        }
    }
}
