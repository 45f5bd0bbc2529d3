//! Chooses what to move next.
//!
//! Every stripe takes room on several disks, and a file gives room back on only one. So the next
//! file always comes from the disk with the least room. The names of a hard-linked file go together,
//! since it gives nothing back until the last has gone, and a file that does not fit yet waits.

use std::collections::{BTreeMap, VecDeque};
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;

use super::attributes::plain_difference;
use super::content::{data_bytes, gravest_difference};
use super::room::Room;
use super::sites::{Entry, Sites, identity};
use super::walk::{Found, Walk};
use super::workshop::has_link;
use crate::backend::printable;

/// How many names may wait for their other hard links, and how many files for room.
const WAITING_MAX: usize = 500_000;

/// The names of one file.
pub(super) struct Group {
    pub(super) names: Vec<Entry>,
    /// The data that the pool has yet to take.
    pub(super) bytes: u64,
    /// What deleting the names gives back.
    freed: u64,
    /// Whether the file has names that are in none of the sources.
    pub(super) is_linked_elsewhere: bool,
}

impl Group {
    pub(super) fn apply_to(&self, room: &mut Room, sites: &Sites) {
        room.fill(self.bytes, self.names.len());
        room.vacate(sites.sources[self.names[0].source].mount.device, self.freed);
    }
}

pub(super) enum Step {
    /// Make this directory, unless the pool has it.
    Folder(Entry),
    Move(Group),
    Leave(Entry, String),
    /// There will never be room for this.
    NoRoom(Group),
}

pub(super) struct Order<'a> {
    sites: &'a Sites,
    /// `None` once a source has been walked.
    walks: Vec<Option<Walk<'a>>>,
    /// Hard-linked files by device and inode, each with the number of its names not yet found.
    partial: BTreeMap<(u64, u64), (Group, u64)>,
    partial_names: usize,
    /// For each source, the files that are ready to go, by size.
    ready: Vec<BTreeMap<u64, VecDeque<Group>>>,
    ready_count: usize,
}

impl<'a> Order<'a> {
    pub(super) fn new(sites: &'a Sites) -> Self {
        let sources = 0..sites.sources.len();
        Self {
            sites,
            walks: sources.clone().map(|source| Some(Walk::new(sites, source))).collect(),
            partial: BTreeMap::new(),
            partial_names: 0,
            ready: sources.map(|_| BTreeMap::new()).collect(),
            ready_count: 0,
        }
    }

    /// Passes over what is in the directory of the last step.
    pub(super) fn skip_folder(&mut self, folder: &Entry) {
        self.walks[folder.source].iter_mut().for_each(Walk::skip_folder);
    }

    pub(super) fn next(&mut self, room: &Room) -> Option<Step> {
        let free = room.free();
        let mut by_need: Vec<usize> = (0..self.walks.len()).collect();
        by_need.sort_by_key(|source| room.on(self.device(*source)));
        loop {
            let has_work = |source: &&usize| {
                self.walks[**source].is_some()
                    || self.ready[**source].range(..=free).next().is_some()
            };
            let Some(&source) =
                by_need.iter().find(has_work).filter(|_| self.ready_count <= WAITING_MAX)
            else {
                return by_need.iter().find_map(|source| self.take(*source, u64::MAX)).map(
                    |group| {
                        if group.bytes <= free { Step::Move(group) } else { Step::NoRoom(group) }
                    },
                );
            };
            if let Some(step) =
                self.take(source, free).map(Step::Move).or_else(|| self.walk_on(source))
            {
                return Some(step);
            }
        }
    }

    fn device(&self, source: usize) -> u64 {
        self.sites.sources[source].mount.device
    }

    /// The largest of a source's ready files that has at most this many bytes.
    fn take(&mut self, source: usize, most: u64) -> Option<Group> {
        let (&bytes, groups) = self.ready[source].range_mut(..=most).next_back()?;
        let group = groups.pop_front();
        if groups.is_empty() {
            self.ready[source].remove(&bytes);
        }
        self.ready_count -= 1;
        group
    }

    fn make_ready(&mut self, group: Group) {
        self.ready_count += 1;
        self.ready[group.names[0].source].entry(group.bytes).or_default().push_back(group);
    }

    /// Looks at one more entry of a source.
    fn walk_on(&mut self, source: usize) -> Option<Step> {
        let unreadable = |error| Some(format!("cannot read it: {error}"));
        match self.walks[source].as_mut()?.next() {
            Some(Found::Obstacle(entry, why)) => Some(Step::Leave(entry, why)),
            Some(Found::Folder(entry)) => {
                match self.folder_conflict(&entry).unwrap_or_else(unreadable) {
                    Some(why) => {
                        self.skip_folder(&entry);
                        Some(Step::Leave(entry, why))
                    }
                    None => Some(Step::Folder(entry)),
                }
            }
            Some(Found::File(entry, found)) => {
                let refusal = self.admit(&entry, &found).unwrap_or_else(unreadable);
                refusal.map(|why| Step::Leave(entry, why))
            }
            Some(Found::FolderEnd(_)) => None,
            None => {
                self.walks[source] = None;
                self.give_up_on_links(self.device(source));
                None
            }
        }
    }

    fn folder_conflict(&self, entry: &Entry) -> io::Result<Option<String>> {
        let rival = self.sites.rival(entry)?.filter(|(_, found)| !found.is_dir());
        Ok(rival.map(|(tree, _)| {
            format!("{} is no directory", printable(&tree.path.join(&entry.relative)))
        }))
    }

    /// Takes a file in, or says why it must stay.
    fn admit(&mut self, entry: &Entry, found: &Metadata) -> io::Result<Option<String>> {
        let rival = self.sites.rival(entry)?;
        let place = self.sites.tree_of(entry).at(&entry.relative)?;
        if let Some((tree, other)) = &rival
            && let Some(what) = plain_difference(found, other)
        {
            let what = gravest_difference(what, found, &place, &tree.at(&entry.relative)?)?;
            return Ok(Some(format!(
                "{} differs in {what}",
                printable(&tree.path.join(&entry.relative))
            )));
        }
        let is_needless =
            rival.is_some() || has_link(self.sites, &self.sites.link_key(entry, found));
        let bytes = if is_needless { 0 } else { data_bytes(&place, found)? };
        let (names, freed) = (vec![entry.clone()], found.blocks() * 512);
        let mut group = Group { names, bytes, freed, is_linked_elsewhere: false };
        let mut missing = found.nlink().saturating_sub(1);
        if let Some((earlier, awaited)) = self.partial.remove(&identity(found)) {
            self.partial_names -= earlier.names.len();
            (group.names, group.bytes, missing) =
                (earlier.names, bytes.max(earlier.bytes), awaited - 1);
            group.names.push(entry.clone());
        } else if missing > 0 && self.partial_names >= WAITING_MAX {
            // The workshop links the names all the same. Each is charged its part.
            (group.bytes, group.freed, missing) = (bytes / found.nlink(), freed / found.nlink(), 0);
        }
        if missing == 0 {
            self.make_ready(group);
        } else {
            self.partial_names += group.names.len();
            self.partial.insert(identity(found), (group, missing));
        }
        Ok(None)
    }

    /// Lets go of the files that still lack names, once no source on their device can have any.
    fn give_up_on_links(&mut self, device: u64) {
        let sites = self.sites;
        if (0..self.walks.len())
            .any(|source| self.walks[source].is_some() && self.device(source) == device)
        {
            return;
        }
        let is_there = |_: &_, (group, _): &mut (Group, u64)| {
            sites.sources[group.names[0].source].mount.device == device
        };
        let groups: Vec<_> = self.partial.extract_if(.., is_there).collect();
        for (_, (group, _)) in groups {
            self.partial_names -= group.names.len();
            self.make_ready(Group { freed: 0, is_linked_elsewhere: true, ..group });
        }
    }
}
