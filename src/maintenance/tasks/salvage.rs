//! Deals with the stripes that are past repair. A first walk names the files that cannot be read. A
//! second moves what can be read to new stripes, since it has no redundancy left where it is.

use std::collections::BTreeSet;

use crate::disk::MemberState;
use crate::error::Result;
use crate::maintenance::agenda::PassKind;
use crate::maintenance::census::Census;
use crate::maintenance::pass::{Pass, Tools, Visit, Walk};
use crate::maintenance::progress::Activity;
use crate::maintenance::shared_status::DAMAGED_MAX;
use crate::maintenance::situation::{MemberFacts, Situation};
use crate::maintenance::stripe_work::{verify_stripe, write_targets};
use crate::maintenance::task::Context;
use crate::meta::InodeId;
use crate::stripe::{Request, Stripe, Target};

pub(in crate::maintenance) struct Salvage {
    /// Whether to try first to heal each stripe, as a disk that has come back may allow.
    heals: bool,
    /// The files found so far to have bytes that cannot be read.
    found: BTreeSet<InodeId>,
    is_second_walk: bool,
}

impl Pass for Salvage {
    const KIND: PassKind = PassKind::Salvage;

    fn begin(context: &mut Context<'_>, _: &Census) -> (Self, Walk) {
        let heals = std::mem::take(&mut context.agenda.heal_damaged);
        (Self { heals, found: BTreeSet::new(), is_second_walk: false }, Walk::of(0))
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
        } else if self.is_second_walk {
            return Ok(self.move_out(context, stripe, tools.situation));
        }
        let targets = tools.takers.targets(&tools.planner.moves(stripe));
        let named_before = self.found.len();
        let examined = self.examine(context, stripe, &targets);
        let mut findings = context.shared.findings.lock();
        // The walk may take hours, and the status must not wait for its end.
        if self.found.len() > named_before {
            findings.damaged.extend(&self.found);
        }
        // After an error the pass skips this stripe, and so would drop its files from the list.
        // Keep all that were listed before, and ask for a census to bring on another pass.
        examined.map(|()| Visit::Rewrote).inspect_err(|_| {
            self.found.extend(&findings.damaged);
            context.store.requests.ask(Request::Census);
        })
    }

    fn reach_end(&mut self, context: &Context<'_>, _: &Walk) -> Result<bool> {
        context.shared.findings.lock().damaged.clone_from(&self.found);
        Ok(!std::mem::replace(&mut self.is_second_walk, true) && context.writable)
    }
}

impl Salvage {
    /// Tries to repair and heal a damaged stripe if `heals` is set, then notes the files in it that
    /// still cannot be read.
    fn examine(
        &mut self,
        context: &Context<'_>,
        stripe: &Stripe,
        targets: &[Target],
    ) -> Result<()> {
        let volume = context.volume;
        if self.heals && volume.require_writable().is_ok() {
            if write_targets(volume, stripe.id, targets)? > 0 {
                context.store.requests.ask(Request::Census);
            }
            verify_stripe(volume, stripe.id)?;
        }
        if self.found.len() < DAMAGED_MAX {
            volume.find_damaged(stripe.id, &mut self.found)
        } else {
            Ok(())
        }
    }

    /// Copies a damaged stripe's readable bytes to new stripes, which depend on the disks that are
    /// here now. So nothing moves while a disk is away. Nor does a stripe that lacks too many
    /// shards move while files are damaged: the owner may yet put the lost disks back in the place
    /// of their replacements, to get those files back.
    fn move_out(&self, context: &Context<'_>, stripe: &Stripe, situation: &Situation) -> Visit {
        let is_away =
            |member: &MemberFacts| member.state == MemberState::Serving && !member.serving;
        if situation.data_disks().any(|(_, member)| is_away(member))
            || (situation.margin(stripe) < 0 && !self.found.is_empty())
        {
            return Visit::SKIP;
        }
        if let Err(error) = context.volume.evacuate(stripe.id) {
            log::warn!("cannot move the readable part of stripe {}: {error}", stripe.id);
        }
        Visit::Rewrote
    }
}
