//! Puts shards where they belong: rebuilds those that are missing, and moves those on disks that
//! are leaving or have been away too long. The stripes that can bear the fewest further losses go
//! first.

use std::collections::{BTreeMap, VecDeque};

use crate::disk::DiskId;
use crate::error::Result;
use crate::maintenance::agenda::PassKind;
use crate::maintenance::census::Census;
use crate::maintenance::pass::{Pass, Tools, Visit, Walk};
use crate::maintenance::planner::Move;
use crate::maintenance::progress::Activity;
use crate::maintenance::task::Context;
use crate::stripe::{Request, Stripe};

pub(in crate::maintenance) struct Repair {
    /// The margins (how many more shards a stripe may lose) that are still to do, least first. Each
    /// gets one walk over the stripes.
    margins: VecDeque<i32>,
    /// The full disks that kept shards from moving off a leaving disk, each with the bytes it
    /// should shed. A last walk moves that much off them, to make room for the next pass.
    crowded: BTreeMap<DiskId, u64>,
}

impl Pass for Repair {
    const KIND: PassKind = PassKind::Repair;

    fn begin(_: &mut Context<'_>, census: &Census) -> (Self, Walk) {
        let pass =
            Self { margins: census.work.keys().copied().collect(), crowded: BTreeMap::new() };
        (pass, Walk::of(census.work.values().sum()))
    }

    fn activity(census: &Census) -> Activity {
        if census.repairs { Activity::Repair } else { Activity::Drain }
    }

    fn visit(&mut self, _: &Context<'_>, stripe: &Stripe, tools: &mut Tools<'_>) -> Result<Visit> {
        let situation = tools.situation;
        Ok(Visit::Write(match self.margins.front() {
            _ if situation.is_damaged(stripe) => Vec::new(),
            Some(margin) if *margin == situation.margin(stripe) => self.plan(stripe, tools),
            None if situation.lost(stripe).count() == 0 => {
                tools.planner.relieve(stripe, &mut self.crowded).into_iter().collect()
            }
            _ => Vec::new(),
        }))
    }

    fn reach_end(&mut self, context: &Context<'_>, walk: &Walk) -> Result<bool> {
        let was_for_margin = self.margins.pop_front().is_some();
        if was_for_margin && !(self.margins.is_empty() && self.crowded.is_empty()) {
            return Ok(true);
        }
        // The stripes that the census counted as work have been deleted since, so count again.
        if !walk.met_work {
            context.store.requests.ask(Request::Census);
        }
        Ok(false)
    }
}

impl Repair {
    /// Chooses the moves for one stripe, and notes in `crowded` the disks that lack room for them.
    fn plan(&mut self, stripe: &Stripe, tools: &mut Tools<'_>) -> Vec<Move> {
        let moves = tools.planner.moves(stripe);
        let stranded = stripe.nodes().filter(|&node| {
            tools.situation.is_leaving(stripe.record.disks[node])
                && moves.iter().all(|one| one.node != node)
        });
        let bytes = stranded.count() as u64 * stripe.record.shard_bytes();
        if bytes > 0 {
            let outsiders = tools.planner.outsiders(stripe);
            for disk in &outsiders {
                *self.crowded.entry(*disk).or_default() += bytes.div_ceil(outsiders.len() as u64);
            }
        }
        tools.walk.met_work |= bytes > 0 || !moves.is_empty();
        moves
    }
}
