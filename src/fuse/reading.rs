//! Answers a request to read.

use fuser::{INodeNo, ReplyData};

use super::Adapter;
use super::convert::{errno, id};
use super::waiters::SPARE_THREADS_MAX;
use crate::error::Result;
use crate::meta::FileOffset;
use crate::stripe::Chunk;

pub(super) struct Read {
    pub(super) inode: INodeNo,
    pub(super) offset: FileOffset,
    pub(super) size: u32,
    pub(super) reply: ReplyData,
}

impl Read {
    fn answer(self, result: Result<Chunk>) {
        match result {
            Ok(bytes) => self.reply.data(&bytes),
            Err(error) => self.reply.error(errno(&error)),
        }
    }
}

impl Adapter {
    /// A small read is made on this very thread if the watchdog is free to look after it.
    pub(super) fn answer_read(&self, read: Read) {
        let (inode, offset, size) = (id(read.inode), read.offset, read.size as usize);
        let mut own = Some(read);
        let result = self.volume.read_at_risk(inode, offset, size, &mut || {
            self.watchdog.watch(&mut own, || {
                let adapter = self.clone();
                move |read| adapter.hand_over(SPARE_THREADS_MAX, |it| it.answer_again(read))
            })
        });
        if let Some(read) = own.or_else(|| self.watchdog.release()) {
            read.answer(result);
        }
        self.volume.after_read();
    }

    /// Answers a read whose thread has not come back, in the way that gives up on a hung disk.
    fn answer_again(&self, read: Read) {
        let result = self.volume.read(id(read.inode), read.offset, read.size as usize);
        read.answer(result);
    }
}
