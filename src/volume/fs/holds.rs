//! Counts who holds each inode, so that one without a name lives for as long as it is in use.
//!
//! Holds are taken, and their absence is relied on, only under the metadata's lock.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::time::Duration;

use parking_lot::Condvar;

use crate::lock::{Mutex, rank};
use crate::meta::InodeId;

/// Set in a count once the inode has lost its last name.
const NAMELESS: u64 = 1 << 63;
const LEAVING_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(in crate::volume) struct Holds {
    counts: Mutex<HashMap<InodeId, u64>, rank::Holds>,
    /// The last inode that lost its name while held, until it is let go or has been waited for.
    leaving: Mutex<Option<InodeId>>,
    left: Condvar,
}

impl Holds {
    pub(in crate::volume) fn take(&self, id: InodeId) {
        *self.counts.lock().entry(id).or_default() += 1;
    }

    pub(in crate::volume) fn is_held(&self, id: InodeId) -> bool {
        self.counts.lock().contains_key(&id)
    }

    pub(in crate::volume) fn mark_nameless(&self, id: InodeId) {
        if let Some(count) = self.counts.lock().get_mut(&id) {
            *count |= NAMELESS;
            *self.leaving.lock() = Some(id);
        }
    }

    /// The kernel lets go of a deleted file only after `unlink` has returned. Waits for that, once,
    /// since the file may as well be open.
    pub(in crate::volume) fn await_leaving(&self) {
        let mut leaving = self.leaving.lock();
        self.left.wait_while_for(leaving.raw(), |leaving| leaving.is_some(), LEAVING_PATIENCE);
        *leaving = None;
    }

    /// Returns whether these were the last holds on an inode that may have no name.
    pub(in crate::volume) fn give_up(&self, id: InodeId, count: u64) -> bool {
        match self.counts.lock().entry(id) {
            Entry::Occupied(held) if held.get() & !NAMELESS <= count => {
                let nameless = held.remove() & NAMELESS != 0;
                if nameless && self.leaving.lock().take_if(|leaving| *leaving == id).is_some() {
                    self.left.notify_all();
                }
                nameless
            }
            Entry::Occupied(mut held) => {
                *held.get_mut() -= count;
                false
            }
            Entry::Vacant(_) => false,
        }
    }
}
