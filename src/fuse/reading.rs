//! Answers a request to read.

use std::sync::Arc;

use fuser::{INodeNo, ReplyData};
use parking_lot::Mutex;

use super::Adapter;
use super::convert::{errno, id};
use crate::meta::FileOffset;

impl Adapter {
    /// The reply is sent by whichever thread has the bytes first.
    pub(super) fn answer_read(&self, inode: INodeNo, at: FileOffset, size: u32, reply: ReplyData) {
        let unsent = Arc::new(Mutex::new(Some(reply)));
        let theirs = Arc::clone(&unsent);
        let deliver = Arc::new(move |bytes: &[u8]| {
            theirs.lock().take().into_iter().for_each(|reply| reply.data(bytes));
        });
        let read = self.volume.read_and_deliver(id(inode), at, size as usize, Some(deliver));
        match (unsent.lock().take(), read) {
            (Some(reply), Ok(bytes)) => reply.data(&bytes),
            (Some(reply), Err(error)) => reply.error(errno(&error)),
            (None, _) => {}
        }
        self.volume.after_read();
    }
}
