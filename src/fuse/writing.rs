//! Answers a request to write.

use fuser::{INodeNo, OpenFlags, ReplyWrite, WriteFlags};

use super::Adapter;
use super::caller::{self, Caller};
use super::convert::{errno, id};
use crate::meta::FileOffset;
use crate::volume::InGroup;

/// A write that goes to a spare thread takes a copy of its data, of up to 1 MiB, so few of them may.
const SPARE_THREADS_MAX: usize = 32;

/// A request to write, without its data.
pub(super) struct Write {
    pub(super) caller: Caller,
    pub(super) inode: INodeNo,
    pub(super) offset: u64,
    pub(super) how: WriteFlags,
    pub(super) flags: OpenFlags,
}

impl Adapter {
    /// Like `may_wait`, but copies the data only if the write leaves this thread.
    pub(super) fn begin_write(&self, write: Write, data: &[u8], reply: ReplyWrite) {
        let is_mapped = write.how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let unfinished = is_mapped.then(|| self.write_backs.begin());
        if let Some(_seat) = self.waiters.seat() {
            return self.answer_write(write, data, reply);
        }
        let data = data.to_vec();
        self.hand_over(SPARE_THREADS_MAX, move |adapter| {
            adapter.answer_write(write, &data, reply);
            drop(unfinished);
        });
    }

    fn answer_write(&self, write: Write, data: &[u8], reply: ReplyWrite) {
        let Write { caller, inode, offset, how, flags } = write;
        let in_group = |gid| caller::is_in_group(caller, gid);
        let strip =
            how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then_some(&in_group as InGroup<'_>);
        // The kernel treats a short write of mapped pages as complete, so for those the rest must
        // be written too, or an error returned.
        let (mapped, mut done) = (how.contains(WriteFlags::FUSE_WRITE_CACHE), 0);
        loop {
            let at = FileOffset(offset + done as u64);
            match self.volume.write(id(inode), at, &data[done..], strip) {
                Ok(count) if mapped && done + count < data.len() => done += count,
                Ok(count) => {
                    // The kernel sends no fsync after an asynchronous direct write, even with
                    // O_DSYNC, so sync here.
                    let durable = libc::O_DIRECT | libc::O_DSYNC;
                    return match (flags.0 & durable == durable).then(|| self.volume.sync()) {
                        Some(Err(error)) => reply.error(errno(&error)),
                        _ => reply.written((done + count) as u32),
                    };
                }
                Err(error) => {
                    if mapped {
                        log::warn!(
                            "a write through a mapping of inode {} failed: {error}",
                            inode.0
                        );
                    }
                    return reply.error(errno(&error));
                }
            }
        }
    }
}
