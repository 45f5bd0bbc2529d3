//! A FUSE filesystem that passes on to a directory, and misbehaves when told to.

// Each test binary uses its own part of this.
#![allow(dead_code)]

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// The kernel caches nothing, so that every request arrives here.
const NO_TIME: &Duration = &Duration::ZERO;

/// Counts open files over all mounts, since a handle names the owner of a lock.
static HANDLES: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mood {
    Well,
    ReadOnly,
    /// One request in so many fails with EIO.
    Erratic(u32),
    Hung,
    /// Opening with `O_DIRECT` fails with this error number.
    NoDirectOpen(i32),
    /// Opening with `O_DIRECT` works, and reading then fails with this error number.
    NoDirectRead(i32),
}

/// The locks of a file server, which all its clients share. As on NFS and CIFS, `flock` of a file
/// locks all its bytes, and the lock of a directory never leaves the client.
pub(crate) struct ServerLocks {
    /// As on CIFS: locked bytes can be read and written only through the descriptor that locked them.
    mandatory: bool,
    held: Mutex<Vec<(INodeNo, FileHandle, Range<u64>)>>,
}

impl ServerLocks {
    pub(crate) fn like_nfs() -> Arc<Self> {
        Arc::new(Self { mandatory: false, held: Mutex::default() })
    }

    pub(crate) fn like_cifs() -> Arc<Self> {
        Arc::new(Self { mandatory: true, held: Mutex::default() })
    }

    /// Every lock counts as exclusive.
    fn lock(&self, inode: INodeNo, handle: FileHandle, bytes: Range<u64>) -> Result<(), Errno> {
        let mut held = self.held.lock();
        if held.iter().any(|lock| conflicts(lock, inode, handle, &bytes)) {
            return Err(if self.mandatory { Errno::EACCES } else { Errno::EAGAIN });
        }
        held.push((inode, handle, bytes));
        Ok(())
    }

    fn unlock(&self, handle: FileHandle) {
        self.held.lock().retain(|(_, owner, _)| *owner != handle);
    }

    fn forbid(&self, inode: INodeNo, handle: FileHandle, bytes: &Range<u64>) -> bool {
        self.mandatory && self.held.lock().iter().any(|lock| conflicts(lock, inode, handle, bytes))
    }
}

fn conflicts(
    (file, owner, locked): &(INodeNo, FileHandle, Range<u64>),
    inode: INodeNo,
    handle: FileHandle,
    bytes: &Range<u64>,
) -> bool {
    *file == inode && *owner != handle && locked.start < bytes.end && bytes.start < locked.end
}

#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// What a kernel answers from memory for an ordinary filesystem.
    Look,
    Read,
    Write,
}

struct State {
    mood: Mood,
    dice: fastrand::Rng,
    /// Each stays open, so that it outlives its name and its number is never used again.
    nodes: HashMap<INodeNo, (PathBuf, File)>,
    transfers: u64,
    failures: u64,
    /// Whether a request waits for a hang to end.
    is_holding: bool,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    /// Without them the kernel keeps the locks, as for a local filesystem.
    locks: Option<Arc<ServerLocks>>,
}

/// Dropping it ends a hang. The mount is left for the `Rig` to detach.
pub(crate) struct FaultyDisk(Arc<Shared>);

impl FaultyDisk {
    pub(crate) fn mount(backing: &Path, mountpoint: &Path) -> Self {
        Self::mount_with(backing, mountpoint, None)
    }

    /// Mounts one client of a file server.
    pub(crate) fn mount_client(
        backing: &Path,
        mountpoint: &Path,
        locks: &Arc<ServerLocks>,
    ) -> Self {
        Self::mount_with(backing, mountpoint, Some(Arc::clone(locks)))
    }

    fn mount_with(backing: &Path, mountpoint: &Path, locks: Option<Arc<ServerLocks>>) -> Self {
        let root = (backing.to_owned(), File::open(backing).unwrap());
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                mood: Mood::Well,
                dice: fastrand::Rng::with_seed(1),
                nodes: [(INodeNo::ROOT, root)].into(),
                transfers: 0,
                failures: 0,
                is_holding: false,
            }),
            changed: Condvar::new(),
            locks,
        });
        let server = Server(Arc::clone(&shared));
        let session = Session::new(server, mountpoint, &Config::default()).unwrap();
        std::thread::spawn(move || session.run());
        Self(shared)
    }

    pub(crate) fn set(&self, mood: Mood) {
        self.0.state.lock().mood = mood;
        self.0.changed.notify_all();
    }

    /// How many requests would have woken a sleeping disk.
    pub(crate) fn transfers(&self) -> u64 {
        self.0.state.lock().transfers
    }

    pub(crate) fn failures(&self) -> u64 {
        self.0.state.lock().failures
    }

    /// Whether a request waits for the hang to end.
    pub(crate) fn is_holding(&self) -> bool {
        self.0.state.lock().is_holding
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.set(Mood::Well);
    }
}

struct Server(Arc<Shared>);

impl Server {
    fn serve<T>(
        &self,
        need: Need,
        work: impl FnOnce(&mut MutexGuard<'_, State>) -> io::Result<T>,
    ) -> Result<T, Errno> {
        let mut state = self.0.state.lock();
        let is_hung = |state: &mut State| state.mood == Mood::Hung;
        state.is_holding = state.mood == Mood::Hung;
        self.0.changed.wait_while(&mut state, is_hung);
        state.is_holding = false;
        state.transfers += u64::from(need != Need::Look);
        let failure = match state.mood {
            Mood::ReadOnly => (need == Need::Write).then_some(Errno::EROFS),
            Mood::Erratic(odds) if need != Need::Look => {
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

impl State {
    fn refuse_direct(&mut self, flags: OpenFlags, errno: i32) -> io::Result<()> {
        if flags.0 & libc::O_DIRECT == 0 {
            return Ok(());
        }
        self.failures += 1;
        Err(io::Error::from_raw_os_error(errno))
    }

    fn file(&self, inode: INodeNo) -> &File {
        &self.nodes[&inode].1
    }

    fn child(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        self.nodes[&parent].0.join(name)
    }

    fn enter(&mut self, path: PathBuf) -> io::Result<FileAttr> {
        let writable = path.metadata()?.is_file();
        let file = File::options().read(true).write(writable).open(&path)?;
        let inode = INodeNo(file.metadata()?.ino());
        self.nodes.insert(inode, (path, file));
        self.attributes(inode)
    }

    fn attributes(&self, inode: INodeNo) -> io::Result<FileAttr> {
        let found = self.file(inode).metadata()?;
        Ok(FileAttr {
            ino: inode,
            size: found.len(),
            blocks: found.blocks(),
            atime: SystemTime::UNIX_EPOCH,
            mtime: SystemTime::UNIX_EPOCH,
            ctime: SystemTime::UNIX_EPOCH,
            crtime: SystemTime::UNIX_EPOCH,
            kind: kind(found.is_dir()),
            perm: (found.mode() & 0o777) as u16,
            nlink: found.nlink() as u32,
            uid: found.uid(),
            gid: found.gid(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        })
    }
}

fn kind(is_directory: bool) -> FileType {
    if is_directory { FileType::Directory } else { FileType::RegularFile }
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
        let opened = self.serve(need, |state| match state.mood {
            Mood::NoDirectOpen(errno) => state.refuse_direct(flags, errno),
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
            if let Mood::NoDirectRead(errno) = state.mood {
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
