//! Keeps a file open between jobs.

use std::sync::Arc;

use super::workers::Executor;
use crate::backend::traits::{File, Ranges};

/// An open file that is closed on the disk's own threads, since closing can hang too.
pub(crate) struct Handle<F: Ranges + ?Sized + 'static = dyn File> {
    file: Option<Arc<F>>,
    executor: Arc<Executor>,
}

impl<F: Ranges + ?Sized> Handle<F> {
    pub(crate) fn new(file: Arc<F>, executor: Arc<Executor>) -> Self {
        Self { file: Some(file), executor }
    }

    /// The file itself, to be used inside a job of the disk's executor, or under a watchdog.
    pub(crate) fn file(&self) -> Arc<F> {
        Arc::clone(self.file.as_ref().expect("the file is there until the handle is dropped"))
    }
}

impl<F: Ranges + ?Sized> Drop for Handle<F> {
    fn drop(&mut self) {
        self.executor.discard(self.file.take());
    }
}
