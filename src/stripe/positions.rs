//! Asks a spinning drive where some shards lie, so that they can be read in that order.
//!
//! Files that were made one after another need not lie so: recent ext4 deals them out to one area
//! of the drive for each processor. It does much the same on every disk of a pool, so one is asked.

use std::collections::BTreeMap;
use std::io;

use super::record::{Stripe, StripeId};
use super::store::Store;
use crate::backend::Position;

/// Where the shards of some stripes begin on one drive. Empty if that is not known or of no use.
pub(crate) type Positions = BTreeMap<StripeId, Position>;

impl Store {
    pub(crate) fn positions<'a>(&self, stripes: impl Iterator<Item = &'a Stripe>) -> Positions {
        let stripes: Vec<&Stripe> = stripes.collect();
        let [first, _, ..] = stripes[..] else {
            return Positions::new();
        };
        let holders = first.nodes().filter(|node| !first.record.missing.contains(*node));
        let mut disks = holders.filter_map(|node| self.disks.get(first.record.disks[node]));
        let Some(disk) = disks.find(|disk| disk.is_in_service() && !disk.is_bucket()) else {
            return Positions::new();
        };
        let key_of = |stripe: &&Stripe| {
            let node = stripe.record.disks.iter().position(|id| *id == disk.id)?;
            Some((stripe.id, stripe.shard_name(node).key()))
        };
        let keys: Vec<_> = stripes.iter().filter_map(key_of).collect();
        let asked = disk.read_shards(move |shards| {
            let mut positions = Positions::new();
            if shards.claims_to_spin()? {
                for (id, key) in keys {
                    match shards.open(&key) {
                        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                        opened => positions.extend(opened?.position()?.map(|at| (id, at))),
                    }
                }
            }
            Ok(positions)
        });
        // The job has counted its error, and any order of reading is right.
        asked.wait().unwrap_or_else(|error| {
            if error.kind() == io::ErrorKind::TimedOut {
                disk.fail(&error);
            }
            Positions::new()
        })
    }
}
