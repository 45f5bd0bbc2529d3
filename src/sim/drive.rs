//! One simulated filesystem, which holds one disk: its names, its room, and its current faults.
//!
//! It promises no more than POSIX does. A name is durable only once its folder is synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use fastrand::Rng;
use rustix::io::Errno;

use super::fault::Fault;
use super::file::{Fate, Inode};
use super::notices::Listener;
use super::server::{Server, file_of};
use super::timing::Timing;
use crate::backend::{PAGE_BYTES, Space};
use crate::disk::names;

/// What a name stands for, with its inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Folder(usize),
    File(usize),
}

#[derive(Clone, Default)]
pub(super) struct Drive {
    pub(super) total: u64,
    /// The other drive on whose device this one is, as a second partition would be.
    pub(super) beside: Option<usize>,
    /// With a folder's inode number, this gives its time of birth. A copy gets another.
    pub(super) made_at: u64,
    /// Counts all requests to it.
    pub(super) requests: u64,
    /// Counts the requests that changed it, or tried to.
    pub(super) changes: u64,
    /// Counts the syncs that it was asked for, and the bytes that it was asked to write.
    pub(super) syncs_asked: u64,
    pub(super) bytes_asked: u64,
    /// It was restored from a copy or has lost writes, so its label may have gone back in time.
    pub(super) may_be_old: bool,
    /// Its filesystem is still mounted, and answers only what the kernel has cached.
    pub(super) shut_down: bool,
    /// Its filesystem has gone read-only, as one does after errors.
    pub(super) read_only: bool,
    pub(super) listener: Option<Listener>,
    /// Bytes taken by other programs' files: `resident` for good, `filler` until the drive is
    /// cured.
    pub(super) resident: u64,
    pub(super) filler: u64,
    /// A read has failed here. The healing that follows may be cut off, and so do silent harm.
    pub(super) misread: bool,
    used: u64,
    pub(super) has_directory: bool,
    pub(super) unplugged: bool,
    /// Counts the times it was plugged in. What was opened in an earlier session only fails.
    pub(super) session: u32,
    /// Counts the times the disk's directory was deleted.
    pub(super) incarnation: u32,
    /// A fault that strikes one in so many of the requests it applies to.
    pub(super) ailment: Option<(Fault, u32)>,
    /// The next sync of the index finds no room, as where blocks are allocated at write-back.
    pub(super) full_at_index_sync: bool,
    /// There is no memory to read or list its shards.
    pub(super) starved: bool,
    /// The inodes of metadata that a copy shares by hard links.
    linked: BTreeSet<usize>,
    /// It passes for a bucket, with the shards of `posing.rs`.
    pub(super) poses_as_bucket: bool,
    /// The machine's cache folder is on it.
    pub(super) holds_cache: bool,
    /// Without this, its reads take no time.
    pub(super) timing: Option<Timing>,
    /// Set if it is an object store.
    pub(super) server: Option<Server>,
    names: BTreeMap<String, Entry>,
    durable_names: BTreeMap<String, Entry>,
    inodes: BTreeMap<usize, Inode>,
    next_inode: usize,
}

fn parent(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(parent, _)| parent)
}

fn blocks(size: usize) -> u64 {
    size.next_multiple_of(PAGE_BYTES) as u64
}

impl Drive {
    pub(super) fn new(total: u64) -> Self {
        Self { total, ..Self::default() }
    }

    pub(super) fn of_server(total: u64, server: Server) -> Self {
        Self { server: Some(server), ..Self::new(total) }
    }

    pub(super) fn space(&self) -> Space {
        Space {
            total: self.total,
            free: self.total.saturating_sub(self.used + self.resident + self.filler),
        }
    }

    pub(super) fn find(&self, name: &str) -> Option<Entry> {
        let top = name.is_empty().then_some(Entry::Folder(0));
        top.or_else(|| self.names.get(name).copied())
    }

    pub(super) fn inode(&mut self, number: usize) -> &mut Inode {
        self.inodes.get_mut(&number).expect("an open file stays")
    }

    pub(super) fn files(&self) -> Vec<(String, usize)> {
        let file = |(name, entry): (&String, &Entry)| match entry {
            Entry::File(number) => Some((name.clone(), *number)),
            Entry::Folder(_) => None,
        };
        self.names.iter().filter_map(file).collect()
    }

    pub(super) fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.find(folder).ok_or(Errno::NOENT)?;
        let inside = self.names.keys().filter(|name| parent(name) == folder);
        let base = |name: &String| name[folder.len()..].trim_start_matches('/').to_owned();
        Ok(inside.map(base).collect())
    }

    /// Finds a name, or makes it.
    pub(super) fn create(&mut self, name: &str, folder: bool) -> io::Result<Entry> {
        if let Some(entry) = self.find(name) {
            return Ok(entry);
        }
        self.find(parent(name)).ok_or(Errno::NOENT)?;
        self.next_inode += 1;
        let mut entry = Entry::Folder(self.next_inode);
        if !folder {
            self.inodes.insert(self.next_inode, Inode::default());
            entry = Entry::File(self.next_inode);
        }
        self.names.insert(name.to_owned(), entry);
        Ok(entry)
    }

    pub(super) fn remove(&mut self, name: &str) {
        if let Some(Entry::File(number)) = self.names.remove(name) {
            self.inode(number).deleted = true;
            self.used -= blocks(self.inode(number).size());
        }
    }

    /// Deletes a label, a journal or the index, whatever it is made of.
    pub(super) fn remove_metadata(&mut self, name: &str) {
        for (own, _) in self.files() {
            if file_of(&own).unwrap_or(&own) == name {
                self.remove(&own);
            }
        }
    }

    /// Durably makes a file of a store, which has no folders.
    pub(super) fn put_object(&mut self, key: &str, bytes: &[u8]) -> io::Result<()> {
        if blocks(bytes.len()) > self.total.saturating_sub(self.used) {
            return Err(Errno::NOSPC.into());
        }
        self.delete_object(key);
        (self.next_inode, self.has_directory) = (self.next_inode + 1, true);
        let mut inode = Inode::default();
        inode.resize(bytes.len());
        inode.write(bytes, 0, false);
        self.used += blocks(bytes.len());
        self.inodes.insert(self.next_inode, inode.copy());
        self.names.insert(key.to_owned(), Entry::File(self.next_inode));
        Ok(())
    }

    pub(super) fn delete_object(&mut self, key: &str) {
        if let Some(Entry::File(number)) = self.find(key) {
            self.remove(key);
            self.inodes.remove(&number);
        }
    }

    /// Gives a file another's name. Both names change durably and at once.
    pub(super) fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let entry = self.names.remove(from).ok_or(Errno::NOENT)?;
        self.remove(to);
        self.names.insert(to.to_owned(), entry);
        self.durable_names.remove(from);
        self.durable_names.insert(to.to_owned(), entry);
        Ok(())
    }

    /// What `cp -al` does to the labels, the journals and the index.
    pub(super) fn link_metadata(&mut self) {
        let files = names::LABELS.into_iter().chain(names::JOURNALS).chain([names::INDEX]);
        for name in files {
            if let Some(Entry::File(number)) = self.find(name) {
                self.linked.insert(number);
            }
        }
    }

    pub(super) fn is_linked(&self, name: &str) -> bool {
        matches!(self.find(name), Some(Entry::File(number)) if self.linked.contains(&number))
    }

    /// Like `remove`, when another program does it.
    pub(super) fn tamper(&mut self, name: &str) {
        if let Some(listener) = self.listener.as_mut().filter(|_| self.names.contains_key(name)) {
            listener.hear_of_removal(parent(name), name);
        }
        self.remove(name);
    }

    pub(super) fn resize(&mut self, number: usize, size: usize) -> io::Result<()> {
        let (old, free) = (blocks(self.inode(number).size()), self.space().free);
        if !self.inode(number).deleted {
            if blocks(size) > old + free {
                return Err(Errno::NOSPC.into());
            }
            self.used = self.used + blocks(size) - old;
        }
        self.inode(number).resize(size);
        Ok(())
    }

    pub(super) fn sync_folder(&mut self, folder: &str) -> io::Result<()> {
        self.find(folder).ok_or(Errno::NOENT)?;
        let names = &self.names;
        self.durable_names.retain(|name, _| names.contains_key(name) || parent(name) != folder);
        for (name, entry) in names {
            if self.durable_names.get(name) != Some(entry) && parent(name) == folder {
                self.durable_names.insert(name.clone(), *entry);
            }
        }
        Ok(())
    }

    /// Deletes all that the disk's directory holds. Open files live on.
    pub(super) fn empty(&mut self) {
        for name in self.names.keys().cloned().collect::<Vec<_>>() {
            self.tamper(&name);
        }
        self.durable_names.clear();
    }

    /// What `cp -a` and `sync` make of it, on an empty filesystem of the same size.
    pub(super) fn copy(&self, made_at: u64) -> Self {
        let copy = |(_, number): (String, usize)| (number, self.inodes[&number].copy());
        Self {
            made_at,
            resident: self.resident,
            used: self.used,
            has_directory: self.has_directory,
            names: self.names.clone(),
            durable_names: self.names.clone(),
            inodes: self.files().into_iter().map(copy).collect(),
            next_inode: self.next_inode,
            server: self.server.as_ref().map(Server::copy),
            ..Self::new(self.total)
        }
    }

    /// Whether its filesystem is unmounted or dead.
    pub(super) fn is_away(&self) -> bool {
        self.unplugged || self.shut_down
    }

    pub(super) fn has_bad_sector(&self) -> bool {
        self.inodes.values().any(|inode| inode.bad_sector.is_some())
    }

    pub(super) fn has_label(&self) -> bool {
        self.names.keys().any(|name| names::LABELS.contains(&file_of(name).unwrap_or(name)))
    }

    pub(super) fn evict(&mut self) {
        self.inodes.values_mut().for_each(Inode::evict);
    }

    /// Returns how many sectors were torn, and how many changes of names undone.
    pub(super) fn lose_power(&mut self, random: &mut Rng) -> (u64, u64) {
        if self.server.is_some() {
            return (0, 0);
        }
        let fate = [Fate::Dropped, Fate::Kept, Fate::Scattered][random.usize(..4).min(2)];
        let (visible, durable) =
            (std::mem::take(&mut self.names), std::mem::take(&mut self.durable_names));
        let mut inodes = std::mem::take(&mut self.inodes);
        let (mut torn, mut undone) = (0, 0);
        self.used = 0;
        let names: BTreeSet<&String> = visible.keys().chain(durable.keys()).collect();
        for name in names {
            let mut entry = visible.get(name);
            if entry != durable.get(name) && !fate.keeps(random) {
                entry = durable.get(name);
                undone += 1;
            }
            let Some(&entry) = entry.filter(|_| self.find(parent(name)).is_some()) else {
                continue;
            };
            self.names.insert(name.clone(), entry);
            if let Entry::File(number) = entry {
                let mut inode = inodes.remove(&number).expect("a file has one name");
                torn += inode.settle(fate, random);
                inode.lose_cache();
                inode.deleted = false;
                self.used += blocks(inode.size());
                self.inodes.insert(number, inode);
            }
        }
        self.durable_names = self.names.clone();
        self.session += 1;
        (torn, undone)
    }
}
