//! A pass is a task that walks over all stripes, a few at a time, because a census called for it.
//!
//! Each kind only says what to do with one stripe. This file does the walking, the writing of
//! shards and the showing of progress.

use std::sync::Arc;

use super::agenda::PassKind;
use super::census::Census;
use super::planner::{Move, Planner};
use super::progress::Activity;
use super::situation::Situation;
use super::stripe_work::write_stripes;
use super::takers::Takers;
use super::task::{Context, Step, Task};
use crate::error::Result;
use crate::stripe::{AllocationClass, Stripe, StripeId};

/// How many records a step looks at in search of work.
const SCAN_BATCH: usize = 1024;

/// What a pass has decided about one stripe.
pub(super) enum Visit {
    /// Write these shards, which may be none.
    Write(Vec<Move>),
    /// The pass has itself read or rewritten the stripe, which is enough work for one step.
    Rewrote,
    /// The pass cannot go on for now.
    Stop,
}

impl Visit {
    pub(super) const SKIP: Self = Self::Write(Vec::new());
}

/// How far a pass has got.
pub(super) struct Walk {
    pub(super) next: StripeId,
    /// The last stripe to visit. Any later one was written after the pass began.
    pub(super) last: StripeId,
    /// Bytes written so far, and in all.
    pub(super) done: u64,
    pub(super) total: u64,
    /// Whether it has met any of the work that the census counted.
    pub(super) met_work: bool,
}

impl Walk {
    /// A walk over every stripe, which expects to write `total` bytes.
    pub(super) fn of(total: u64) -> Self {
        Self { next: StripeId(0), last: StripeId(u64::MAX), done: 0, total, met_work: false }
    }
}

/// What a visit works with.
pub(super) struct Tools<'a> {
    pub(super) situation: &'a Situation,
    pub(super) takers: &'a Takers,
    pub(super) planner: Planner<'a>,
    pub(super) walk: &'a mut Walk,
}

/// One kind of walk over the stripes. `PassTask` makes a `Task` of it.
pub(super) trait Pass: Send + Sized {
    const KIND: PassKind;
    /// Whether the shards that it writes may use the disks' reserve.
    const CLASS: AllocationClass = AllocationClass::Upkeep;

    fn begin(context: &mut Context<'_>, census: &Census) -> (Self, Walk);
    fn activity(census: &Census) -> Activity;
    fn visit(
        &mut self,
        context: &Context<'_>,
        stripe: &Stripe,
        tools: &mut Tools<'_>,
    ) -> Result<Visit>;
    /// Called after the last stripe. Returns whether to walk over all of them again.
    fn reach_end(&mut self, context: &Context<'_>, walk: &Walk) -> Result<bool>;
}

/// Runs a pass whenever it is the next on the agenda.
pub(super) struct PassTask<P> {
    /// The pass under way, and the census that called for it. A new census restarts the pass.
    running: Option<(Arc<Census>, P, Walk)>,
}

impl<P> Default for PassTask<P> {
    fn default() -> Self {
        Self { running: None }
    }
}

impl<P: Pass> Task for PassTask<P> {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let census = context.agenda.census.clone();
        let Some(census) = census.filter(|_| context.agenda.next_pass() == Some(P::KIND)) else {
            self.running = None;
            return Ok(Step::Idle);
        };
        self.running.take_if(|(begun_for, ..)| !Arc::ptr_eq(begun_for, &census));
        let (_, pass, walk) = self.running.get_or_insert_with(|| {
            let (pass, walk) = P::begin(context, &census);
            (Arc::clone(&census), pass, walk)
        });
        if let Some(bytes) = advance(pass, walk, context, &census)? {
            return Ok(Step::Worked(bytes));
        } else if pass.reach_end(context, walk)? {
            walk.next = StripeId(0);
        } else {
            context.agenda.finish_pass(context.shared, walk.done);
            self.running = None;
        }
        Ok(Step::Worked(0))
    }
}

/// Does the next few stripes. Returns the bytes it read, roughly, or `None` at the end.
fn advance<P: Pass>(
    pass: &mut P,
    walk: &mut Walk,
    context: &Context<'_>,
    census: &Census,
) -> Result<Option<u64>> {
    let (volume, shared, store) = (context.volume, context.shared, context.store);
    let stripes = volume.stripes(walk.next..=walk.last, SCAN_BATCH)?;
    if stripes.is_empty() {
        return Ok(None);
    }
    shared.meter.show(P::activity(census), walk.done, walk.total);
    let (takers, situation) = (&Takers::now(store, P::CLASS), &census.situation);
    let mut tools = Tools { situation, takers, planner: takers.planner(situation), walk };
    let (mut jobs, mut rewritten, read_before) = (Vec::new(), 0, store.traffic().read);
    for stripe in &stripes {
        if jobs.len() >= context.effort.stripes || rewritten > 0 {
            break;
        }
        tools.walk.next = stripe.id.next();
        match pass.visit(context, stripe, &mut tools)? {
            Visit::Write(moves) if moves.is_empty() => {}
            Visit::Write(moves) => jobs.push((stripe.id, takers.targets(&moves))),
            Visit::Rewrote => rewritten = u64::from(stripe.record.length),
            Visit::Stop => return Ok(None),
        }
    }
    let written = write_stripes(volume, &jobs, || shared.is_stopping())?;
    walk.done += written;
    shared.meter.show(P::activity(census), walk.done, walk.total);
    if written > 0 {
        volume.gauge().measure();
    }
    Ok(Some(rewritten + written.max(store.traffic().read - read_before)))
}
