//! What inotify would tell the process that holds a disk's lock.

use std::collections::BTreeSet;

use crate::backend::Tampering;
use crate::disk::names;

#[derive(Clone)]
pub(super) struct Listener {
    /// The open directory that took the lock.
    pub(super) handle: u64,
    /// It hears only of the disk's top folder, and of those that it has listed or made.
    folders: BTreeSet<String>,
    heard: Vec<Tampering>,
}

impl Listener {
    pub(super) fn new(handle: u64) -> Self {
        Self { handle, folders: [String::new()].into(), heard: Vec::new() }
    }

    pub(super) fn watch(&mut self, folder: &str) {
        self.folders.insert(folder.to_owned());
    }

    /// Another program has deleted `name`, which was in `folder`.
    pub(super) fn hear_of_removal(&mut self, folder: &str, name: &str) {
        self.folders.remove(name);
        if self.folders.contains(folder) && name != names::BALLAST {
            self.heard.push(Tampering::Removed(name.to_owned()));
        }
    }

    /// The kernel's queue has overflowed, and what was in it is lost.
    pub(super) fn overflow(&mut self) {
        self.heard = vec![Tampering::Unknown];
    }

    /// The kernel reports the process's own writes too.
    pub(super) fn hear_of_write(&mut self, name: &str) {
        let written = Tampering::Written(name.to_owned());
        if names::LABELS.contains(&name) && !self.heard.contains(&written) {
            self.heard.push(written);
        }
    }

    pub(super) fn take(&mut self) -> Vec<Tampering> {
        std::mem::take(&mut self.heard)
    }
}
