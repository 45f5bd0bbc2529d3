//! Counts who holds each inode, so that one without a name lives for as long as it is in use.
//!
//! Holds are taken, and their absence is relied on, only under the metadata's lock.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use crate::meta::InodeId;

/// Set in a count once the inode has lost its last name.
const NAMELESS: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct Holds(Mutex<HashMap<InodeId, u64>>);

impl Holds {
    pub(super) fn take(&self, id: InodeId) {
        *self.0.lock().entry(id).or_default() += 1;
    }

    pub(super) fn is_held(&self, id: InodeId) -> bool {
        self.0.lock().contains_key(&id)
    }

    pub(super) fn mark_nameless(&self, id: InodeId) {
        self.0
            .lock()
            .entry(id)
            .and_modify(|count| *count |= NAMELESS);
    }

    /// Returns whether these were the last holds on an inode that may have no name.
    pub(super) fn give_up(&self, id: InodeId, count: u64) -> bool {
        match self.0.lock().entry(id) {
            Entry::Occupied(held) if held.get() & !NAMELESS <= count => {
                held.remove() & NAMELESS != 0
            }
            Entry::Occupied(mut held) => {
                *held.get_mut() -= count;
                false
            }
            Entry::Vacant(_) => false,
        }
    }
}
