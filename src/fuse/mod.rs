//! The FUSE adapter: each request becomes a call on the volume, and each error an errno.
//!
//! The kernel checks permissions and keeps locks. It caches names, attributes and file content for
//! as long as it likes, since nothing changes behind its back. It does not hold back writes: they
//! would stay in memory for half a minute, and a full pool could not be reported to the writer.

mod caller;
mod convert;
mod handles;
mod listing;
mod requests;
mod seek;
mod terms;

use std::sync::{Arc, OnceLock};

use crate::volume::Volume;

pub(crate) struct Adapter {
    volume: Arc<Volume>,
    handles: handles::Handles,
    notifier: Arc<OnceLock<fuser::Notifier>>,
}

impl Adapter {
    pub(crate) fn new(volume: Arc<Volume>) -> Self {
        Self {
            volume,
            handles: handles::Handles::default(),
            notifier: Arc::default(),
        }
    }

    /// Where to put the session's notifier once there is one.
    pub(crate) fn notifier_slot(&self) -> Arc<OnceLock<fuser::Notifier>> {
        Arc::clone(&self.notifier)
    }
}
