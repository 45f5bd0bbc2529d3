//! Finds shard files that exist but were never written whole.
//!
//! A survey sees only file names, and a shard's file is made before it is written. So a disk that
//! was restored from a copy taken while it was in use may hold a few that are empty. They can only
//! be its newest shards, or the last before a gap, so only those are opened and checked.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::{DiskId, Sign};
use crate::error::Result;
use crate::stripe::StripeId;
use crate::volume::{OPEN_SPAN, Volume};

/// How many of a disk's latest shards are checked: more than are ever being filled, sealed or
/// rebuilt at once.
const LATEST_MAX: usize = OPEN_SPAN + 8;
/// The most shards that one census opens on a disk, since repair waits for the census. A disk that
/// needs more is put in doubt instead, and is checked whole after the repair.
const LOOKS_MAX: usize = 512;

#[derive(Default)]
pub(super) struct UnfinishedShards(BTreeMap<DiskId, Trail>);

/// What a survey has seen of one disk.
#[derive(Default)]
struct Trail {
    /// The last stripes whose shard was there, ascending.
    stripes: VecDeque<StripeId>,
    /// How many of its shards have been picked for checking.
    looks: usize,
}

impl UnfinishedShards {
    pub(super) fn note_present(
        &mut self,
        volume: &Volume,
        disk: DiskId,
        id: StripeId,
    ) -> Result<()> {
        // The disk's last shards from before this mount are suspect too, though newer ones follow.
        let last = self.0.get(&disk).and_then(|trail| trail.stripes.back());
        if last.is_some_and(|last| *last < volume.first_stripe() && id >= volume.first_stripe()) {
            self.look_into(volume, disk)?;
        }
        let latest = &mut self.0.entry(disk).or_default().stripes;
        latest.push_back(id);
        latest.drain(..latest.len().saturating_sub(LATEST_MAX));
        Ok(())
    }

    /// Checks the shards last noted for a disk, and requests healing for any that is unfinished.
    pub(super) fn look_into(&mut self, volume: &Volume, disk: DiskId) -> Result<()> {
        let trail = self.0.entry(disk).or_default();
        for id in trail.stripes.drain(..) {
            trail.looks += 1;
            if trail.looks > LOOKS_MAX {
                volume.disks().get(disk).inspect(|disk| disk.doubt(Sign::ManySuspects));
            } else if let Some(stripe) = volume.stripe(id)? {
                volume.store().suspect_if_unfinished(&stripe, disk)?;
            }
        }
        Ok(())
    }
}
