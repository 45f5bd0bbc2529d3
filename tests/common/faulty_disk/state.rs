//! What a test and the FUSE server share: the fault in force, counters and the open files.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{FileAttr, FileType, INodeNo, OpenFlags};
use parking_lot::{Condvar, Mutex};

use super::locks::ServerLocks;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    None,
    ReadOnly,
    /// One request in so many fails with EIO.
    Erratic(u32),
    Hung,
    /// Opening with `O_DIRECT` fails with this error number.
    NoDirectOpen(i32),
    /// Opening with `O_DIRECT` works, and reading then fails with this error number.
    NoDirectRead(i32),
}

pub(super) struct Shared {
    pub(super) state: Mutex<State>,
    pub(super) changed: Condvar,
    /// If this is `None`, the kernel keeps the locks, as for a local filesystem.
    pub(super) locks: Option<Arc<ServerLocks>>,
}

pub(super) struct State {
    pub(super) fault: Fault,
    pub(super) dice: fastrand::Rng,
    /// Each file stays open, so that it can be used after an unlink and its inode number
    /// is not reused.
    pub(super) nodes: HashMap<INodeNo, (PathBuf, File)>,
    pub(super) transfers: u64,
    pub(super) failures: u64,
    /// Whether a request waits for a hang to end.
    pub(super) is_holding: bool,
}

impl State {
    pub(super) fn refuse_direct(&mut self, flags: OpenFlags, errno: i32) -> io::Result<()> {
        if flags.0 & libc::O_DIRECT == 0 {
            return Ok(());
        }
        self.failures += 1;
        Err(io::Error::from_raw_os_error(errno))
    }

    pub(super) fn file(&self, inode: INodeNo) -> &File {
        &self.nodes[&inode].1
    }

    pub(super) fn child(&self, parent: INodeNo, name: &OsStr) -> PathBuf {
        self.nodes[&parent].0.join(name)
    }

    pub(super) fn enter(&mut self, path: PathBuf) -> io::Result<FileAttr> {
        let writable = path.metadata()?.is_file();
        let file = File::options().read(true).write(writable).open(&path)?;
        let inode = INodeNo(file.metadata()?.ino());
        self.nodes.insert(inode, (path, file));
        self.attributes(inode)
    }

    pub(super) fn attributes(&self, inode: INodeNo) -> io::Result<FileAttr> {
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

pub(super) fn kind(is_directory: bool) -> FileType {
    if is_directory { FileType::Directory } else { FileType::RegularFile }
}
