//! Changes that the index does not hold yet.

use std::collections::BTreeMap;

/// What an entry costs in memory beside its key and value.
const ENTRY_BYTES: usize = 128;

#[derive(Clone)]
pub(super) struct Change {
    /// `None` deletes the record.
    pub(super) value: Option<Box<[u8]>>,
    /// Whether the journal lacks it.
    dirty: bool,
}

pub(super) type Changes = BTreeMap<Box<[u8]>, Change>;

#[derive(Default)]
pub(super) struct Overlay {
    pub(super) changes: Changes,
    /// The keys of the dirty changes, and perhaps of some that were undone.
    dirty: Vec<Box<[u8]>>,
    bytes: usize,
}

fn cost(key: &[u8], change: Option<&Change>) -> usize {
    change.map_or(0, |change| {
        ENTRY_BYTES + key.len() + change.value.as_ref().map_or(0, |value| value.len())
    })
}

impl Overlay {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn is_dirty(&self) -> bool {
        !self.dirty.is_empty()
    }

    /// Sets a key's new value, or with `None` deletes it. Returns what `restore` needs to undo
    /// that.
    pub(super) fn set(&mut self, key: &[u8], value: Option<Box<[u8]>>) -> Option<Change> {
        let old = self.restore(key, Some(Change { value, dirty: true }));
        if !old.as_ref().is_some_and(|old| old.dirty) {
            self.dirty.push(key.into());
        }
        old
    }

    pub(super) fn restore(&mut self, key: &[u8], change: Option<Change>) -> Option<Change> {
        self.bytes += cost(key, change.as_ref());
        let old = match (change, self.changes.get_mut(key)) {
            (Some(change), Some(entry)) => Some(std::mem::replace(entry, change)),
            (Some(change), None) => self.changes.insert(key.into(), change),
            (None, _) => self.changes.remove(key),
        };
        self.bytes -= cost(key, old.as_ref());
        old
    }

    /// Hands over the changes that the journal lacks, and counts them as journalled.
    pub(super) fn take_dirty(&mut self, mut to: impl FnMut(&[u8], Option<&[u8]>)) {
        for key in std::mem::take(&mut self.dirty) {
            if let Some(change) = self.changes.get_mut(&key).filter(|change| change.dirty) {
                change.dirty = false;
                to(&key, change.value.as_deref());
            }
        }
    }

    /// Puts back the changes that a failed checkpoint had frozen. Newer changes to the same keys
    /// win.
    pub(super) fn take_back(&mut self, older: Changes) {
        for (key, change) in older {
            if !self.changes.contains_key(&key) {
                self.restore(&key, Some(change));
            }
        }
    }
}
