//! Which disks are on one drive, and so are lost together.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::disks::{Disks, State};
use crate::backend::Site;
use crate::disk::device::Disk;
use crate::disk::format::{DiskId, Member};

impl State {
    /// Records each present member's neighbours: the other members on its drive. One that is away
    /// stays a neighbour if it was.
    pub(in crate::disk) fn note_neighbours(&mut self) {
        let ids: Vec<DiskId> = self.roster.members.iter().map(|member| member.id).collect();
        for member in &mut self.roster.members {
            let Some(own) = self.present.get(&member.id) else { continue };
            let is_beside = |id: &DiskId| match self.present.get(id) {
                Some(other) => *id != own.id && other.at.site.drive == own.at.site.drive,
                None => member.neighbours.contains(id),
            };
            member.neighbours = ids.iter().copied().filter(is_beside).collect();
        }
    }

    pub(super) fn is_on_one_drive(&self) -> bool {
        let mut drives = self.present.values().map(|disk| disk.at.site.drive);
        let was_here = |member: &Member| {
            self.present.contains_key(&member.id)
                || member.neighbours.iter().any(|id| self.present.contains_key(id))
        };
        drives.next().is_some_and(|first| drives.all(|drive| drive == first))
            && self.roster.members.iter().all(was_here)
    }

    /// A present disk on the drive of `site`, unless `member` already shared a drive with one of
    /// the disks there. Rebuilding it at `site` would then make two disks fail together that did
    /// not before.
    pub(in crate::disk) fn new_neighbour(&self, member: &Member, site: Site) -> Option<&Arc<Disk>> {
        let there = || self.present.values().filter(|disk| disk.at.site.drive == site.drive);
        there().next().filter(|_| !there().any(|disk| member.neighbours.contains(&disk.id)))
    }
}

impl Disks {
    /// The present disks, grouped by drive. The groups are in the order of their lowest disk
    /// numbers.
    pub(crate) fn by_drive(&self) -> Vec<Vec<Arc<Disk>>> {
        let mut drives: BTreeMap<u64, Vec<Arc<Disk>>> = BTreeMap::new();
        for disk in self.present() {
            drives.entry(disk.at.site.drive).or_default().push(disk);
        }
        let mut drives: Vec<_> = drives.into_values().collect();
        drives.sort_by_key(|disks| disks.first().map(|disk| disk.id));
        drives
    }

    /// Whether the whole pool is on one drive, as one that is only being tried out is.
    pub(crate) fn is_on_one_drive(&self) -> bool {
        self.state.read().is_on_one_drive()
    }

    pub(in crate::disk) fn warn_of_shared_devices(&self) {
        for disks in self.by_drive().iter().filter(|disks| disks.len() > 1) {
            let names: Vec<String> = disks.iter().map(|disk| disk.name()).collect();
            log::warn!(
                "{} share a device, and are lost together if it fails: give each disk a device of its own",
                names.join(", ")
            );
        }
    }
}
