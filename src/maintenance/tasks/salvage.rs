//! Saves what can still be read of stripes that are past repair, and names the files that cannot be.

use std::collections::BTreeSet;

use crate::error::Result;
use crate::maintenance::agenda::PassKind;
use crate::maintenance::census::Census;
use crate::maintenance::pass::{Pass, Tools, Visit, Walk};
use crate::maintenance::progress::Activity;
use crate::maintenance::shared_status::DAMAGED_MAX;
use crate::maintenance::stripe_work::{verify_stripe, write_targets};
use crate::maintenance::task::Context;
use crate::meta::InodeId;
use crate::stripe::{Request, Stripe, Target};

pub(in crate::maintenance) struct Salvage {
    /// Whether to try first to heal each stripe, as a disk that has come back may allow.
    heals: bool,
    found: BTreeSet<InodeId>,
}

impl Pass for Salvage {
    const KIND: PassKind = PassKind::Salvage;

    fn begin(context: &mut Context<'_>, _: &Census) -> (Self, Walk) {
        let heals = std::mem::take(&mut context.agenda.heal_damaged);
        (Self { heals, found: BTreeSet::new() }, Walk::of(0))
    }

    fn activity(_: &Census) -> Activity {
        Activity::Repair
    }

    fn visit(
        &mut self,
        context: &Context<'_>,
        stripe: &Stripe,
        tools: &mut Tools<'_>,
    ) -> Result<Visit> {
        if !tools.situation.is_damaged(stripe) {
            return Ok(Visit::SKIP);
        }
        let targets = tools.takers.targets(&tools.planner.moves(stripe));
        // The pass goes on past a stripe that fails, so its files stay named until the next pass.
        self.save(context, stripe, &targets).inspect_err(|_| {
            self.found.extend(&context.shared.findings.lock().damaged);
            context.store.requests.ask(Request::Census);
        })?;
        Ok(Visit::Rewrote)
    }

    fn reach_end(&mut self, context: &Context<'_>, _: &Walk) -> Result<bool> {
        context.shared.findings.lock().damaged = std::mem::take(&mut self.found);
        Ok(false)
    }
}

impl Salvage {
    fn save(&mut self, context: &Context<'_>, stripe: &Stripe, targets: &[Target]) -> Result<()> {
        let (volume, store) = (context.volume, context.store);
        if volume.require_writable().is_ok() {
            if self.heals {
                if write_targets(volume, stripe.id, targets)? > 0 {
                    store.requests.ask(Request::Census);
                }
                verify_stripe(volume, stripe.id)?;
            }
            // What is still readable has no redundancy left where it is, so it moves to new stripes.
            let is_past_repair = |now: Stripe| {
                let lost = store.absent_nodes(&now).union(now.record.missing);
                now.record.damaged || lost.count() > now.record.geometry.parity()
            };
            if volume.stripe(stripe.id)?.is_some_and(is_past_repair)
                && let Err(error) = volume.evacuate(stripe.id)
            {
                log::warn!("cannot move the readable part of stripe {}: {error}", stripe.id);
            }
        }
        if self.found.len() < DAMAGED_MAX {
            volume.find_damaged(stripe.id, &mut self.found)
        } else {
            Ok(())
        }
    }
}
