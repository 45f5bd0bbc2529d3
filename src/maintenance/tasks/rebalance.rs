//! Spreads the shards over a disk that was added, by moving them off disks that hold more than
//! their share.

use std::collections::BTreeMap;

use crate::disk::DiskId;
use crate::error::Result;
use crate::maintenance::agenda::PassKind;
use crate::maintenance::census::Census;
use crate::maintenance::pass::{Pass, Tools, Visit, Walk};
use crate::maintenance::progress::Activity;
use crate::maintenance::task::Context;
use crate::stripe::{AllocationClass, Stripe, stripe_level};

pub(in crate::maintenance) struct Rebalance {
    /// How many bytes each disk holds beyond its share.
    excess: BTreeMap<DiskId, i64>,
}

impl Pass for Rebalance {
    const KIND: PassKind = PassKind::Rebalance;
    const CLASS: AllocationClass = AllocationClass::User;

    /// Works out each disk's share of the shards, in proportion to its usable size. A stripe puts
    /// only one shard on a disk, so a disk much larger than the others counts only up to `level`.
    fn begin(context: &mut Context<'_>, census: &Census) -> (Self, Walk) {
        let sizes = census.capacities(context.volume);
        let level = stripe_level(
            &sizes.values().copied().collect::<Vec<_>>(),
            census.situation.geometry.n(),
        );
        let capacity: u64 = sizes.values().map(|size| level.min(*size)).sum();
        let share = |size: u64| {
            (census.shard_bytes() as f64 * level.min(size) as f64 / capacity.max(1) as f64) as i64
        };
        let excess: BTreeMap<DiskId, i64> = sizes
            .iter()
            .map(|(disk, size)| (*disk, census.load(*disk).bytes as i64 - share(*size)))
            .collect();
        let total = excess.values().map(|excess| excess.max(&0).unsigned_abs()).sum();
        (Self { excess }, Walk { last: context.volume.appender().horizon(), ..Walk::of(total) })
    }

    fn activity(_: &Census) -> Activity {
        Activity::Rebalance
    }

    fn visit(&mut self, _: &Context<'_>, stripe: &Stripe, tools: &mut Tools<'_>) -> Result<Visit> {
        if tools.situation.is_damaged(stripe) || tools.situation.lost(stripe).count() > 0 {
            return Ok(Visit::SKIP);
        }
        Ok(Visit::Write(tools.planner.even_out(stripe, &mut self.excess)))
    }

    fn reach_end(&mut self, context: &Context<'_>, _: &Walk) -> Result<bool> {
        context.volume.update_upkeep(|upkeep| upkeep.rebalance = false).map(|()| false)
    }
}
