//! The files that are open for writing, for those outside the session who must wait for them.

use std::sync::{Arc, OnceLock};

use fuser::Notifier;

use super::handles::Handles;
use crate::error::{Error, Result};

pub(crate) struct OpenFiles {
    pub(super) handles: Arc<Handles>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
}

impl OpenFiles {
    pub(crate) fn has_writers(&self) -> bool {
        self.handles.has_writers()
    }

    /// Waits until the volume has all that was written through mappings. `syncfs` only begins that,
    /// so the kernel is told to drop those files' pages, which it cannot do before. The request
    /// threads serve its writes, and so must not call this.
    pub(crate) fn flush_mappings(&self) -> Result<()> {
        let Some(notifier) = self.notifier.get() else { return Ok(()) };
        let flush = |file| notifier.inval_inode(file, 0, 0);
        let flushed = self.handles.mappable().into_iter().try_for_each(flush);
        flushed.map_err(|error| Error::io("cannot flush the writes through mappings", error))
    }
}
