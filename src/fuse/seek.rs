//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! A range that is a hole in the volume may have been written through a shared mapping, and still
//! be in the kernel's cache. So before a hole is reported, the kernel is told to drop its pages for
//! that range, which makes it send such writes. Pages elsewhere in the file stay cached.

use std::sync::Arc;

use fuser::{INodeNo, Notifier, ReplyLseek};
use rustix::io::Errno;

use super::Adapter;
use super::convert::{errno, id};
use crate::error::{Error, Result};
use crate::meta::FileOffset;
use crate::volume::{Seek, Volume};

impl Adapter {
    pub(super) fn seek(&self, inode: INodeNo, start: FileOffset, wanted: Seek, reply: ReplyLseek) {
        let mapped = self.handles.may_be_mapped(inode);
        let Some(notifier) = self.notifier.get().filter(|_| mapped).cloned() else {
            return send(reply, self.volume.seek(id(inode), start, wanted));
        };
        // The kernel's writes are served by the request threads, so wait for them on another
        // thread.
        let volume = Arc::clone(&self.volume);
        let answer = move || send(reply, seek_mapped(&volume, &notifier, inode, start, wanted));
        let thread = std::thread::Builder::new().name("detfs-seek".into());
        // A reply that is dropped tells the caller EIO.
        if let Err(error) = thread.spawn(answer) {
            log::warn!("cannot start a thread: {error}");
        }
    }
}

fn send(reply: ReplyLseek, found: Result<FileOffset>) {
    match found {
        Ok(found) => reply.offset(found.0 as i64),
        Err(error) => reply.error(errno(&error)),
    }
}

fn seek_mapped(
    volume: &Volume,
    notifier: &Notifier,
    inode: INodeNo,
    start: FileOffset,
    wanted: Seek,
) -> Result<FileOffset> {
    let seek = |from, wanted| volume.seek(id(inode), from, wanted);
    let flush_hole = |from: FileOffset| {
        let length = match seek(from, Seek::Data) {
            Ok(data) if data == from => return Ok(()),
            Ok(data) => data.0 - from.0,
            // To the kernel, 0 means all the rest.
            Err(Error::Posix(Errno::NXIO)) => 0,
            Err(error) => return Err(error),
        };
        notifier
            .inval_inode(inode, from.0 as i64, length as i64)
            .map_err(|error| Error::io("cannot flush mapped pages to look for holes", error))
    };
    if wanted == Seek::Data {
        return flush_hole(start).and_then(|()| seek(start, Seek::Data));
    }
    let mut hole = seek(start, Seek::Hole)?;
    loop {
        flush_hole(hole)?;
        match seek(hole, Seek::Hole) {
            Ok(later) if later > hole => hole = later,
            // Seeking from the end of the file gives ENXIO, and the end counts as a hole.
            Ok(_) | Err(Error::Posix(Errno::NXIO)) => return Ok(hole),
            Err(error) => return Err(error),
        }
    }
}
