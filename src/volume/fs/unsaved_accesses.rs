//! The access times that are not in the inodes' records yet.

use std::collections::BTreeMap;

use crate::lock::Mutex;
use crate::meta::{Inode, InodeId, Time};

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Access {
    pub(super) at: Time,
    /// The time in the inode's record. If that has been set since, it is the newer one and stands.
    pub(super) replaces: Time,
}

#[derive(Default)]
pub(in crate::volume) struct UnsavedAccesses(Mutex<BTreeMap<InodeId, Access>>);

impl UnsavedAccesses {
    /// An inode as users see it, given its record.
    pub(in crate::volume) fn apply(&self, id: InodeId, stored: Inode) -> Inode {
        match self.0.lock().get(&id) {
            Some(access) if access.replaces == stored.accessed => {
                Inode { accessed: access.at, ..stored }
            }
            _ => stored,
        }
    }

    /// Returns how many wait now.
    pub(super) fn insert(&self, id: InodeId, access: Access) -> usize {
        let mut unsaved = self.0.lock();
        unsaved.insert(id, access);
        unsaved.len()
    }

    pub(super) fn count(&self) -> usize {
        self.0.lock().len()
    }

    /// The first few. They stay until `remove`, so that they show while they are being saved.
    pub(super) fn first(&self, count: usize) -> Vec<(InodeId, Access)> {
        self.0.lock().iter().take(count).map(|(id, access)| (*id, *access)).collect()
    }

    pub(super) fn remove(&self, saved: Vec<(InodeId, Access)>) {
        let mut unsaved = self.0.lock();
        for (id, saved) in saved {
            match unsaved.get_mut(&id) {
                Some(access) if *access == saved => drop(unsaved.remove(&id)),
                // The file was read again meanwhile.
                Some(access) if access.replaces == saved.replaces => access.replaces = saved.at,
                _ => {}
            }
        }
    }
}
