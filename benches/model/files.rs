//! Shows a shelf of drives as files, through FUSE.

use std::ffi::OsStr;
use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request,
    WriteFlags,
};

use crate::shelf::{DRIVE_BYTES, Shelf};

const STATS: INodeNo = INodeNo(2);
const CONTROL: INodeNo = INodeNo(3);
const FIRST_DRIVE: u64 = 4;
/// No name or attribute ever changes.
const CACHE_FOR: Duration = Duration::from_secs(3600);

pub(crate) struct Files(pub(crate) Shelf);

impl Files {
    fn drive(&self, inode: INodeNo) -> Option<usize> {
        let number = usize::try_from(inode.0.checked_sub(FIRST_DRIVE)?).ok()?;
        (number < self.0.count()).then_some(number)
    }

    fn find(&self, name: &str) -> Option<INodeNo> {
        match name {
            "stats" => Some(STATS),
            "control" => Some(CONTROL),
            _ => {
                let number: u16 = name.strip_prefix("drive")?.parse().ok()?;
                let inode = INodeNo(FIRST_DRIVE + u64::from(number));
                self.drive(inode).map(|_| inode)
            }
        }
    }

    fn attributes(&self, inode: INodeNo) -> FileAttr {
        let is_root = inode == INodeNo::ROOT;
        FileAttr {
            ino: inode,
            size: self.drive(inode).map_or(0, |_| DRIVE_BYTES),
            blocks: 0,
            atime: SystemTime::UNIX_EPOCH,
            mtime: SystemTime::UNIX_EPOCH,
            ctime: SystemTime::UNIX_EPOCH,
            crtime: SystemTime::UNIX_EPOCH,
            kind: if is_root { FileType::Directory } else { FileType::RegularFile },
            perm: if is_root { 0o700 } else { 0o600 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn read_file(&self, inode: INodeNo, offset: u64, size: usize) -> Result<Vec<u8>, Errno> {
        match self.drive(inode) {
            Some(drive) => {
                let mut bytes = vec![0; size];
                let length = self.0.read(drive, offset, &mut bytes)?;
                bytes.truncate(length);
                Ok(bytes)
            }
            // The counts move between reads, so the first read gets them all or fails.
            None if inode == STATS && offset == 0 => {
                let stats = self.0.stats()?.into_bytes();
                if stats.len() <= size { Ok(stats) } else { Err(Errno::EINVAL) }
            }
            None => Ok(Vec::new()),
        }
    }

    fn write_file(&self, inode: INodeNo, offset: u64, bytes: &[u8]) -> Result<(), Errno> {
        if let Some(drive) = self.drive(inode) {
            return Ok(self.0.write(drive, offset, bytes)?);
        }
        match (inode, bytes.trim_ascii()) {
            (CONTROL, b"sleep") => self.0.spin_down(),
            (CONTROL, b"hurry") => self.0.set_paced(false),
            (CONTROL, b"pace") => self.0.set_paced(true),
            _ => return Err(Errno::EINVAL),
        }
        Ok(())
    }
}

impl Filesystem for Files {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| self.find(name)) {
            Some(inode) => reply.entry(&CACHE_FOR, &self.attributes(inode), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&CACHE_FOR, &self.attributes(inode));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // The page cache would answer in a drive's place.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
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
        match self.read_file(inode, offset, size as usize) {
            Ok(bytes) => reply.data(&bytes),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.write_file(inode, offset, bytes) {
            Ok(()) => reply.written(bytes.len() as u32),
            Err(errno) => reply.error(errno),
        }
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        if let Some(drive) = self.drive(inode) {
            self.0.flush(drive);
        }
        reply.ok();
    }
}
