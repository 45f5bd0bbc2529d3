//! Rewrites the stripes whose geometry, layout included, is not the pool's, or whose compression
//! is to change.

use crate::error::{Error, Result};
use crate::maintenance::agenda::PassKind;
use crate::maintenance::census::Census;
use crate::maintenance::pass::{Pass, Tools, Visit, Walk};
use crate::maintenance::progress::Activity;
use crate::maintenance::task::Context;
use crate::stripe::{AllocationClass, Request, Stripe};
use crate::volume::Volume;

pub(in crate::maintenance) struct Convert;

impl Pass for Convert {
    const KIND: PassKind = PassKind::Convert;

    fn begin(_: &mut Context<'_>, census: &Census) -> (Self, Walk) {
        (Self, Walk::of(census.unconverted))
    }

    fn activity(_: &Census) -> Activity {
        Activity::Convert
    }

    fn visit(
        &mut self,
        context: &Context<'_>,
        stripe: &Stripe,
        tools: &mut Tools<'_>,
    ) -> Result<Visit> {
        if tools.situation.is_damaged(stripe) || !tools.situation.is_unconverted(stripe) {
            return Ok(Visit::SKIP);
        }
        tools.walk.met_work = true;
        if !may_convert(context.volume, stripe)? {
            return Ok(Visit::SKIP);
        }
        match context.volume.evacuate(stripe.id) {
            // End the pass so that compaction can make room. A later census starts another.
            Err(Error::NoSpace) => return Ok(Visit::Stop),
            whole => tools.walk.done += if whole? { u64::from(stripe.record.length) } else { 0 },
        }
        Ok(Visit::Rewrote)
    }

    fn reach_end(&mut self, context: &Context<'_>, walk: &Walk) -> Result<bool> {
        if !walk.met_work {
            // The stripes that the census counted as work have been deleted since, so count again.
            context.store.requests.ask(Request::Census);
        } else if walk.done > 0 {
            context.volume.appender().seal_all()?;
            while context.volume.free_stripes()? {}
        }
        Ok(false)
    }
}

/// Whether to convert a stripe in this pass. On a full pool the new stripes use up the reserve. A
/// new stripe needs n disks, so only an old one with a shard on the nth emptiest disk, or on a
/// fuller one, is taken: freeing it gives room back where room is short.
fn may_convert(volume: &Volume, stripe: &Stripe) -> Result<bool> {
    let store = volume.store();
    while !store.has_room_for(AllocationClass::User) && volume.free_stripes()? {}
    if store.has_room_for(AllocationClass::User) {
        return Ok(true);
    }
    let takers = store.takers(0, AllocationClass::Upkeep);
    let mut fullest = takers.iter().skip(volume.disks().geometry().n() - 1);
    Ok(fullest.any(|(disk, _)| stripe.record.disks.contains(&disk.id)))
}
