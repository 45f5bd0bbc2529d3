//! Heals the stripes in which a read met a bad block. A read-only pool cannot be healed, so there
//! it only finds out which files are damaged.

use crate::error::Result;
use crate::maintenance::stripe_work::verify_stripe;
use crate::maintenance::task::{Context, Order, Step, Task};

#[derive(Default)]
pub(in crate::maintenance) struct Heal;

impl Task for Heal {
    fn step(&mut self, context: &mut Context<'_>) -> Result<Step> {
        let (volume, requests) = (context.volume, &context.store.requests);
        let may_run = context.writable || !context.disks.is_writable();
        let Some(id) = requests.next_heal().filter(|_| may_run) else {
            return Ok(Step::Idle);
        };
        volume.record_doubts()?;
        let (tally, unhealed) = verify_stripe(volume, id)?;
        if let Some(report) = unhealed {
            let mut damaged = context.shared.findings.lock().damaged.clone();
            if report.damaged {
                volume.find_damaged(id, &mut damaged)?;
            }
            let findings = &mut *context.shared.findings.lock();
            (findings.damaged, findings.unhealed) = (damaged, true);
        }
        if requests.is_undecodable(id) {
            let mut damaged = context.shared.findings.lock().damaged.clone();
            volume.find_damaged(id, &mut damaged)?;
            context.shared.findings.lock().damaged = damaged;
        }
        requests.finish_heal(id);
        context.agenda.blocks_healed += tally.blocks_healed;
        Ok(Step::Worked(tally.bytes_checked))
    }

    fn take_order(&mut self, order: Order, context: &mut Context<'_>) -> Result<()> {
        if order == Order::Close {
            context.store.requests.doubt_unhealed();
        }
        Ok(())
    }
}
