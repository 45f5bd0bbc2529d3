//! Counts the holds on each inode: the references that the kernel or a `Pool` got from a lookup and
//! has not yet forgotten. An inode with no name left lives until its last hold is given up.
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
    /// The inode that most recently lost its last name while held. Cleared when its holds are given
    /// up, or when `await_leaving` has waited for that.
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

    pub(in crate::volume) fn is_empty(&self) -> bool {
        self.counts.lock().is_empty()
    }

    pub(in crate::volume) fn mark_nameless(&self, id: InodeId) {
        if let Some(count) = self.counts.lock().get_mut(&id) {
            *count |= NAMELESS;
            *self.leaving.lock() = Some(id);
        }
    }

    /// Waits briefly for the file deleted last to be released, so that its space can be freed: the
    /// kernel forgets a file only after `unlink` has returned. Each file is waited for only once,
    /// since a program may be keeping it open.
    pub(in crate::volume) fn await_leaving(&self) {
        let mut leaving = self.leaving.lock();
        self.left.wait_while_for(leaving.raw(), |leaving| leaving.is_some(), LEAVING_PATIENCE);
        *leaving = None;
    }

    /// Gives up `count` holds. Returns true if they were the last, and the inode had lost its last
    /// name while held, so that it may be ready to delete.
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
