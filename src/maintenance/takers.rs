//! A snapshot of the disks that accept new shards, with their free bytes. It gives the planner its
//! figures, and turns the planner's moves into targets on open disks.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::planner::{Move, Planner};
use super::situation::Situation;
use crate::backend::Space;
use crate::disk::{Disk, DiskId};
use crate::stripe::{AllocationClass, Store, Target};

pub(super) struct Takers(BTreeMap<DiskId, (Arc<Disk>, u64)>);

impl Takers {
    pub(super) fn now(store: &Store, class: AllocationClass) -> Self {
        let with_room =
            |(disk, space): (Arc<Disk>, Space)| (disk.id, (disk, store.room(space, class).free));
        Self(store.takers(0, class).into_iter().map(with_room).collect())
    }

    pub(super) fn planner<'a>(&self, situation: &'a Situation) -> Planner<'a> {
        Planner::new(situation, self.0.iter().map(|(id, (_, free))| (*id, *free)).collect())
    }

    pub(super) fn targets(&self, moves: &[Move]) -> Vec<Target> {
        let target = |one: &Move| {
            Some(Target { node: one.node, disk: Arc::clone(&self.0.get(&one.disk)?.0) })
        };
        moves.iter().filter_map(target).collect()
    }
}
