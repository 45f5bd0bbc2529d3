//! The files that are open for writing, for those outside the session who must wait for them.

use std::path::PathBuf;
use std::sync::Arc;

use super::convert::id;
use super::handles::Handles;
use crate::error::Result;
use crate::volume::Volume;

pub(crate) struct OpenFiles {
    pub(super) handles: Arc<Handles>,
    pub(super) volume: Arc<Volume>,
}

impl OpenFiles {
    pub(crate) fn has_writers(&self) -> bool {
        self.handles.has_writers()
    }

    /// The inode number and a path from the root of each file that has a name, and that the kernel
    /// may hold writes through a mapping for.
    pub(crate) fn mappable(&self) -> Result<Vec<(u64, PathBuf)>> {
        let mut files = Vec::new();
        for inode in self.handles.mappable() {
            files.extend(self.volume.path_of(id(inode))?.map(|path| (inode.0, path)));
        }
        Ok(files)
    }

    /// While `work` runs, whoever opens and closes such a file waits for those writes.
    pub(crate) fn flushing_at_close<T>(&self, work: impl FnOnce() -> T) -> T {
        self.handles.flushing_at_close(work)
    }
}
