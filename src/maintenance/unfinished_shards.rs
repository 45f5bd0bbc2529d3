//! Finds shards that are there only by name.
//!
//! A survey goes by names, and a shard's file is made before it is written. So a disk that was
//! restored from a copy taken while it was in use may hold a few that are empty. Those are the last
//! it has, or the last before some that it lacks, and only those are looked into.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::{DiskId, Sign};
use crate::error::Result;
use crate::stripe::StripeId;
use crate::volume::Volume;

/// More than are ever being filled, sealed or rebuilt at once.
const LATEST_MAX: usize = 8;
/// Repair waits for the census. A disk with gaps all over is left to a whole check, which comes after it.
const LOOKS_MAX: usize = 512;

#[derive(Default)]
pub(super) struct UnfinishedShards(BTreeMap<DiskId, Trail>);

/// What a survey has seen of one disk.
#[derive(Default)]
struct Trail {
    /// The last stripes whose shard was there, ascending.
    stripes: VecDeque<StripeId>,
    looks: usize,
}

impl UnfinishedShards {
    pub(super) fn note_present(
        &mut self,
        volume: &Volume,
        disk: DiskId,
        id: StripeId,
    ) -> Result<()> {
        // This mount's stripes must not hide where the disk ended when it was mounted.
        let last = self.0.get(&disk).and_then(|trail| trail.stripes.back());
        if last.is_some_and(|last| *last < volume.first_stripe() && id >= volume.first_stripe()) {
            self.look_into(volume, disk)?;
        }
        let latest = &mut self.0.entry(disk).or_default().stripes;
        latest.push_back(id);
        latest.drain(..latest.len().saturating_sub(LATEST_MAX));
        Ok(())
    }

    /// Has the stripes healed whose latest shards on a disk were not written whole.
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
