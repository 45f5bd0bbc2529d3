//! Decides where each of a stripe's shards should be. Does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::Geometry;
use crate::disk::{Disk, DiskId, Role, Space};
use crate::stripe::{Claim, NodeSet, Stripe, Target};
use crate::volume::Volume;

/// What matters of one member to the work on stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Standing {
    pub(super) role: Role,
    pub(super) present: bool,
    /// In service, or in a pool that is only read, present.
    pub(super) serving: bool,
    /// Serving, and not in doubt.
    pub(super) trusted: bool,
    /// Out of service for so long that its shards belong elsewhere.
    pub(super) overdue: bool,
}

/// All that a census depends on beside the stripes. When this changes, it is out of date.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Situation {
    pub(super) members: BTreeMap<DiskId, Standing>,
    pub(super) geometry: Geometry,
}

impl Situation {
    pub(super) fn is_whole(&self) -> bool {
        self.members.values().all(|standing| standing.serving || standing.role == Role::Vacated)
    }

    /// The nodes of a stripe that cannot be read.
    pub(super) fn lost(&self, stripe: &Stripe) -> NodeSet {
        let present = |node: usize| {
            self.members.get(&stripe.record.disks[node]).is_some_and(|standing| standing.present)
        };
        stripe
            .nodes()
            .filter(|&node| !present(node))
            .collect::<NodeSet>()
            .union(stripe.record.missing)
    }

    /// How many more shards a stripe may lose.
    pub(super) fn margin(&self, stripe: &Stripe) -> i32 {
        stripe.record.geometry.parity() as i32 - self.lost(stripe).count() as i32
    }

    /// Like `margin`, if the disks that are not trusted turn out to be lost.
    pub(super) fn assured_margin(&self, stripe: &Stripe) -> i32 {
        let is_trusted = |node: &usize| {
            !stripe.record.missing.contains(*node)
                && self.members.get(&stripe.record.disks[*node]).is_some_and(|disk| disk.trusted)
        };
        stripe.nodes().filter(is_trusted).count() as i32 - stripe.record.geometry.d() as i32
    }

    pub(super) fn is_damaged(&self, stripe: &Stripe) -> bool {
        stripe.record.damaged || self.margin(stripe) < 0
    }

    pub(super) fn is_leaving(&self, disk: DiskId) -> bool {
        self.members.get(&disk).is_none_or(|standing| matches!(standing.role, Role::Leaving { .. }))
    }
}

/// The bytes of symbols that users can still put on a disk.
pub(super) fn symbol_room(volume: &Volume, space: Space) -> u64 {
    (volume.store.room(space, Claim::User).free as f64 * volume.store.symbol_share()) as u64
}

/// Hands out room on the disks that take shards, keeping count of what it has promised.
pub(super) struct Planner<'a> {
    situation: &'a Situation,
    room: BTreeMap<DiskId, (Arc<Disk>, u64)>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(volume: &Volume, situation: &'a Situation, claim: Claim) -> Self {
        let takers = volume.store.takers(0, claim).into_iter();
        Self {
            situation,
            room: takers
                .map(|(disk, space)| (disk.id, (disk, volume.store.room(space, claim).free)))
                .collect(),
        }
    }

    /// Promises room on a disk, if it has that much.
    pub(super) fn take(&mut self, disk: DiskId, bytes: u64) -> Option<Arc<Disk>> {
        let (disk, free) = self.room.get_mut(&disk)?;
        *free = free.checked_sub(bytes)?;
        Some(Arc::clone(disk))
    }

    /// The disks that take shards, and have none of this stripe.
    pub(super) fn outsiders(&self, stripe: &Stripe) -> Vec<DiskId> {
        let disks = self.room.keys().copied();
        disks.filter(|disk| !stripe.record.disks.contains(disk)).collect()
    }

    /// Moves a shard off a crowded disk that has yet to shed some bytes, to a disk that is not
    /// crowded.
    pub(super) fn relieve(
        &mut self,
        stripe: &Stripe,
        crowded: &mut BTreeMap<DiskId, u64>,
    ) -> Option<Target> {
        let to_shed = |node: usize| crowded.get(&stripe.record.disks[node]).copied().unwrap_or(0);
        let node =
            stripe.nodes().filter(|&node| to_shed(node) > 0).max_by_key(|&node| to_shed(node))?;
        let roomy = self.outsiders(stripe).into_iter().filter(|disk| !crowded.contains_key(disk));
        let (emptiest, bytes) =
            (roomy.max_by_key(|disk| self.room[disk].1)?, stripe.record.shard_bytes());
        let disk = self.take(emptiest, bytes)?;
        crowded.insert(stripe.record.disks[node], to_shed(node).saturating_sub(bytes));
        Some(Target { node, disk })
    }

    /// Where to write the shards that are missing, or on a disk that is leaving or overdue.
    pub(super) fn targets(&mut self, stripe: &Stripe) -> Vec<Target> {
        let (mut targets, bytes) = (Vec::<Target>::new(), stripe.record.shard_bytes());
        for node in stripe.nodes() {
            let home = stripe.record.disks[node];
            let first_choice = match self.situation.members.get(&home) {
                Some(Standing { role: Role::Leaving { successor }, .. }) => *successor,
                Some(Standing { serving: true, .. }) if stripe.record.missing.contains(node) => {
                    Some(home)
                }
                Some(Standing { overdue: false, .. }) => continue,
                _ => None,
            };
            let is_free = |disk: &DiskId| {
                !stripe.record.disks.contains(disk)
                    && targets.iter().all(|target| target.disk.id != *disk)
            };
            let emptiest = self
                .room
                .iter()
                .filter(|(disk, _)| is_free(disk))
                .max_by_key(|(_, (_, free))| *free)
                .map(|(disk, _)| *disk);
            let choices = [first_choice.filter(|disk| *disk == home || is_free(disk)), emptiest];
            targets.extend(
                choices
                    .into_iter()
                    .flatten()
                    .find_map(|disk| self.take(disk, bytes))
                    .map(|disk| Target { node, disk }),
            );
        }
        targets
    }
}
