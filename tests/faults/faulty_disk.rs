//! A FUSE filesystem that passes on to a directory, and misbehaves when told to.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::*;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// The kernel caches nothing, so that every request arrives here.
const NO_TIME: &Duration = &Duration::ZERO;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Mood {
    Well,
    ReadOnly,
    /// One request in so many fails with EIO.
    Erratic(u32),
    Hung,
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
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Dropping it ends a hang. The mount is left for the `Rig` to detach.
pub(crate) struct FaultyDisk(Arc<Shared>);

impl FaultyDisk {
    pub(crate) fn mount(backing: &Path, mountpoint: &Path) -> Self {
        let root = (backing.to_owned(), File::open(backing).unwrap());
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                mood: Mood::Well,
                dice: fastrand::Rng::with_seed(1),
                nodes: [(INodeNo::ROOT, root)].into(),
                transfers: 0,
                failures: 0,
            }),
            changed: Condvar::new(),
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
        self.0.changed.wait_while(&mut state, is_hung);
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
}

impl State {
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
        match self.serve(need, |_| Ok(())) {
            Ok(()) => reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO),
            Err(errno) => reply.error(errno),
        }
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
        let mut bytes = vec![0; size as usize];
        match self.serve(Need::Read, |state| state.file(inode).read_at(&mut bytes, offset)) {
            Ok(length) => reply.data(&bytes[..length]),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.serve(Need::Write, |state| state.file(inode).write_all_at(data, offset)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    /// As on a network filesystem, even closing a file waits for an answer.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        answer(reply, self.serve(Need::Look, |_| Ok(())));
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
