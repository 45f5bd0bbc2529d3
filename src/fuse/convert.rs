//! Between the volume's types and FUSE's.

use std::time::{Duration, SystemTime};

use fuser::{
    Errno, FileAttr, FileType, Generation, INodeNo, Owner, ReplyAttr, ReplyEmpty, ReplyEntry,
    ReplyStatfs, ReplyXattr, TimeOrNow,
};

use crate::backend::Space;
use crate::error::{Error, Result};
use crate::meta::{InodeId, Time, Totals};
use crate::volume::{Attributes, Kind, NAME_MAX_BYTES, NewFile};

const CACHE_FOR: Duration = Duration::from_secs(24 * 60 * 60);
const BLOCK_BYTES: u32 = 4096;
/// The size of I/O that programs are advised to use: each write is a trip to the daemon.
const PREFERRED_IO_BYTES: u32 = 128 << 10;
/// What a file's records take, roughly, to tell how many more would fit.
const INODE_BYTES: u64 = 1024;

pub(super) fn id(inode: INodeNo) -> InodeId {
    InodeId(inode.0)
}

/// How long the kernel may keep an inode's name and attributes. Snapshots come and go behind its
/// back, so it asks for their names each time. What it keeps beneath a snapshot stays true, and no
/// path leads there once the snapshot is deleted: a new one of that name has other numbers.
pub(super) fn cache_for(attributes: &Attributes) -> &'static Duration {
    let is_snapshot = !attributes.id.is_live() && attributes.id.split().1 == InodeId::ROOT;
    if is_snapshot || attributes.id == InodeId::SNAPSHOTS { &Duration::ZERO } else { &CACHE_FOR }
}

pub(super) fn errno(error: &Error) -> Errno {
    if matches!(error, Error::Unreadable(_) | Error::Io { .. }) {
        log::warn!("{error}");
    }
    Errno::from_i32(error.errno().raw_os_error())
}

pub(super) fn time_of(time: TimeOrNow, now: Time) -> Time {
    match time {
        TimeOrNow::SpecificTime(time) => time.into(),
        TimeOrNow::Now => now,
    }
}

pub(super) fn new_file(mode: u32, umask: u32, owner: Owner) -> NewFile<'static> {
    NewFile { mode, umask, uid: owner.uid, gid: owner.gid, ..NewFile::default() }
}

pub(super) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharacterDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

pub(super) fn file_attr(Attributes { id, inode }: &Attributes) -> FileAttr {
    let block = u64::from(BLOCK_BYTES);
    let (size, stored) =
        if inode.kind() == Kind::Directory { (block, block) } else { (inode.size, inode.stored) };
    FileAttr {
        ino: INodeNo(id.0),
        size,
        blocks: stored.div_ceil(512),
        atime: inode.accessed.into(),
        mtime: inode.modified.into(),
        ctime: inode.changed.into(),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(inode.kind()),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: if inode.kind() == Kind::File { PREFERRED_IO_BYTES } else { BLOCK_BYTES },
        flags: 0,
    }
}

pub(super) fn generation(attributes: &Attributes) -> Generation {
    Generation(attributes.inode.born.0.into())
}

pub(super) fn send_entry(reply: ReplyEntry, result: Result<Attributes>) {
    match result {
        Ok(attributes) => {
            reply.entry(cache_for(&attributes), &file_attr(&attributes), generation(&attributes))
        }
        Err(error) => reply.error(errno(&error)),
    }
}

/// Tells the kernel that a name does not exist, in the way that lets it remember that.
pub(super) fn send_no_entry(reply: ReplyEntry) {
    let time = SystemTime::UNIX_EPOCH;
    let nothing = FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    };
    reply.entry(&CACHE_FOR, &nothing, Generation(0));
}

pub(super) fn send_attr(reply: ReplyAttr, result: Result<Attributes>) {
    match result {
        Ok(attributes) => reply.attr(cache_for(&attributes), &file_attr(&attributes)),
        Err(error) => reply.error(errno(&error)),
    }
}

pub(super) fn send_empty(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(&error)),
    }
}

/// `size` is the caller's buffer, or 0 if it asks how large one it needs.
pub(super) fn send_xattr(reply: ReplyXattr, size: u32, result: Result<Vec<u8>>) {
    match result {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() > size as usize => reply.error(Errno::ERANGE),
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(&error)),
    }
}

pub(super) fn send_statfs(reply: ReplyStatfs, space: Space, totals: Result<Totals>) {
    let block = u64::from(BLOCK_BYTES);
    let (free, free_inodes) = (space.free / block, space.free / INODE_BYTES);
    match totals {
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
