//! Keeps shards from being deleted under a reader.
//!
//! A reader finds a stripe's record, lets go of the metadata, and only then reads the shards. It
//! takes a pin first, and whoever deletes shards waits for the pins that were taken before then.

use std::sync::Arc;
use std::time::Duration;

use crate::lock::Mutex;

const READER_POLL: Duration = Duration::from_millis(1);

/// While this is held, the shards named by any record read after it was taken are not deleted.
pub(crate) struct Pin {
    _count: Arc<()>,
}

#[derive(Default)]
pub(crate) struct ReaderPins {
    /// Each pin is a clone of this `Arc`. A waiter swaps in a new one, and waits until the old one
    /// has no clones left.
    current: Mutex<Arc<()>>,
}

impl ReaderPins {
    pub(crate) fn pin(&self) -> Pin {
        Pin { _count: Arc::clone(&self.current.lock()) }
    }

    /// Waits until every pin that has been taken so far is dropped. Later ones do not hold it up.
    pub(super) fn wait_for_earlier(&self) {
        let earlier = std::mem::take(&mut *self.current.lock());
        while Arc::strong_count(&earlier) > 1 {
            std::thread::sleep(READER_POLL);
        }
    }
}
