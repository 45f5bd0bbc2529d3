//! Finds shard files that exist but were never written whole.
//!
//! A survey sees only file names, and a shard's file is made before it is written. So a disk that
//! was restored from a copy taken while it was in use may hold a few that are empty. They can only
//! be its newest shards, or the last before a gap, so only those are opened and checked.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::{DiskId, Sign};
use crate::error::Result;
use crate::stripe::{BATCH_STRIPES, StripeId, TableCheck};
use crate::volume::{OPEN_SPAN, Volume};

/// How many of a disk's latest shards are checked: no fewer than are ever being sealed, or
/// rebuilt, at once.
const LATEST_MAX: usize = 8;
const _: () = assert!(BATCH_STRIPES <= LATEST_MAX);
/// The most shards that one census opens on a disk, since repair waits for the census. A disk that
/// needs more is put in doubt instead, and is checked whole after the repair.
const LOOKS_MAX: usize = 512;

pub(super) struct UnfinishedShards(BTreeMap<DiskId, Trail>);

/// What a survey has seen of one disk.
#[derive(Default)]
struct Trail {
    /// The last stripes whose shard was there, ascending.
    stripes: VecDeque<StripeId>,
    /// The stripes whose shard is to be checked.
    picked: VecDeque<StripeId>,
    /// How many more than `LATEST_MAX` are checked.
    extra: usize,
}

impl UnfinishedShards {
    /// Only a disk that has just come may be a copy. On those, the check also goes as far back as a
    /// stripe may have stayed open.
    pub(super) fn new(newcomers: &[DiskId]) -> Self {
        let trail = |disk: &DiskId| (*disk, Trail { extra: OPEN_SPAN, ..Trail::default() });
        Self(newcomers.iter().map(trail).collect())
    }

    pub(super) fn note_present(&mut self, volume: &Volume, disk: DiskId, id: StripeId) {
        // The disk's last shards from before this mount are suspect too, though newer ones follow.
        let last = self.0.get(&disk).and_then(|trail| trail.stripes.back());
        if last.is_some_and(|last| *last < volume.first_stripe() && id >= volume.first_stripe()) {
            self.look_into(volume, disk);
        }
        let Trail { stripes: latest, extra, .. } = self.0.entry(disk).or_default();
        latest.push_back(id);
        latest.drain(..latest.len().saturating_sub(LATEST_MAX + *extra));
    }

    /// Picks the shards last noted for a disk, to be checked.
    pub(super) fn look_into(&mut self, volume: &Volume, disk: DiskId) {
        // A bucket stores a shard whole or not at all.
        if volume.disks().get(disk).is_some_and(|disk| disk.is_bucket()) {
            return;
        }
        let trail = self.0.entry(disk).or_default();
        trail.picked.extend(trail.stripes.drain(..));
        // Many gaps come of a repair that was cut off, and not of a copy.
        if trail.picked.len() > LOOKS_MAX / 4 {
            trail.extra = 0;
        }
        if trail.picked.len() > LOOKS_MAX {
            trail.picked.truncate(LOOKS_MAX);
            volume.disks().get(disk).inspect(|disk| disk.doubt(Sign::ManySuspects));
        }
    }

    /// Checks the shards that were picked, on all disks at once, and requests healing for any that
    /// is unfinished.
    pub(super) fn check(mut self, volume: &Volume) -> Result<()> {
        let store = volume.store();
        while self.0.values().any(|trail| !trail.picked.is_empty()) {
            let mut started: Vec<TableCheck<'_>> = Vec::new();
            for (disk, trail) in &mut self.0 {
                let stripe = trail.picked.pop_front().map(|id| volume.stripe(id)).transpose()?;
                started.extend(stripe.flatten().and_then(|its| store.check_tables(&its, *disk)));
            }
            started.into_iter().try_for_each(|check| store.suspect_if_unfinished(check))?;
        }
        Ok(())
    }
}
