//! An open label, journal or index of a bucket.

use std::io;
use std::sync::Arc;

use super::session::Session;
use crate::backend::traits::{File, Ranges};

pub(super) struct BucketFile {
    pub(super) session: Arc<Session>,
    pub(super) name: String,
    /// It was opened for a walk over its pages, which drops the cache at every step.
    pub(super) is_bulk: bool,
}

impl Ranges for BucketFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let session = &self.session;
        let read = session.state().file(&self.name)?.read(&session.link, buffer, offset);
        session.watched(read).inspect(|length| session.counter.count_read(*length))
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.session.state().file(&self.name)?.size())
    }

    /// Also checks the file's headers, and replaces them if one is damaged. Until the session has
    /// written it does nothing: the cache then holds only what was fetched for this mount.
    fn drop_cache(&self) -> io::Result<()> {
        let (session, state) = (&self.session, &mut *self.session.state());
        if state.serial == 0 || session.lease().is_err() {
            return Ok(());
        }
        let file = state.file(&self.name)?;
        file.drop_cache();
        if self.is_bulk || session.watched(file.verify_headers(&session.link))? {
            return Ok(());
        }
        log::warn!("an object of {} in a bucket is damaged or gone", self.name);
        session.sync(state, None)
    }
}

impl File for BucketFile {
    fn write_at(&self, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
        let (session, state) = (&self.session, &mut *self.session.state());
        session.lease()?;
        // Before the write rather than after, so that a sync which follows is one put.
        if state.file(&self.name)?.holds_much() {
            session.sync(state, Some(&self.name))?;
        }
        for part in parts {
            session.watched(state.file(&self.name)?.write(&session.link, part, offset))?;
            offset += part.len() as u64;
        }
        session.counter.count_write(parts.iter().map(|part| part.len()).sum());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.session.sync(&mut self.session.state(), Some(&self.name))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let session = &self.session;
        session.lease()?;
        session.watched(session.state().file(&self.name)?.resize(&session.link, size))
    }

    fn allocate(&self, _size: u64) -> io::Result<()> {
        Ok(())
    }
}
