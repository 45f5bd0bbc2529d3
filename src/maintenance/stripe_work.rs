//! The work on one stripe: repairing it, moving its shards, or verifying it, and recording that.

use crate::code::NodeSet;
use crate::error::Result;
use crate::meta::ScrubTally;
use crate::stripe::{HealReport, Request, Stripe, StripeId, Target};
use crate::volume::{Commit, Volume};

/// Writes the targets' shards: copied if they are whole somewhere, else rebuilt. Returns the bytes
/// written.
pub(super) fn write_targets(volume: &Volume, id: StripeId, targets: &[Target]) -> Result<u64> {
    let _pin = volume.pins().pin();
    let Some(stripe) = volume.stripe(id)? else {
        return Ok(0);
    };
    let store = &volume.store();
    let whole: Vec<Target> = targets
        .iter()
        .filter(|target| !stripe.record.missing.contains(target.node))
        .cloned()
        .collect();
    let copied = store.copy_shards(&stripe, &whole);
    let rest: Vec<Target> = targets
        .iter()
        .filter(|target| !copied.contains(target.node) && target.disk.is_in_service())
        .cloned()
        .collect();
    let rebuilt =
        if rest.is_empty() { Some(NodeSet::default()) } else { store.repair(&stripe, &rest) };
    let report = rebuilt.is_none().then(|| store.heal(&stripe, &rest)).transpose()?;
    let written =
        copied.union(rebuilt.or(report.as_ref().map(|report| report.written)).unwrap_or_default());
    record(volume, &stripe, targets, written, report.as_ref())?;
    Ok(written.count() as u64 * stripe.record.shard_bytes())
}

/// Checks every byte of a stripe, and heals what it can. A read-only pool cannot heal or record
/// anything, so there the report is returned too if it shows a fault.
pub(super) fn verify_stripe(
    volume: &Volume,
    id: StripeId,
) -> Result<(ScrubTally, Option<HealReport>)> {
    let _pin = volume.pins().pin();
    let Some(stripe) = volume.stripe(id)? else {
        return Ok(Default::default());
    };
    let report = volume.store().heal(&stripe, &[])?;
    let tally = ScrubTally { bytes_checked: report.checked, blocks_healed: report.healed };
    if volume.disks().is_writable() {
        record(volume, &stripe, &[], NodeSet::default(), Some(&report))?;
        return Ok((tally, None));
    }
    Ok((tally, Some(report).filter(|report| report.damaged || report.failed.count() > 0)))
}

/// Stores the outcome of the work in the stripe's record, and queues the shard files that this
/// leaves unused for deletion. `old` is still current, since only background tasks change a
/// stripe's record; but anybody may have freed the stripe meanwhile.
fn record(
    volume: &Volume,
    old: &Stripe,
    targets: &[Target],
    written: NodeSet,
    report: Option<&HealReport>,
) -> Result<()> {
    let mut new = old.clone();
    if let Some(report) = report {
        new.record.missing = new.record.missing.union(report.failed);
        new.record.damaged = report.damaged;
        if new != *old {
            volume.store().requests.ask(Request::Census);
        }
    }
    new.adopt(targets, written);
    // The target files, perhaps half written, on disks where the given record does not place them.
    let strays = |stripe: &Stripe| {
        let astray =
            targets.iter().filter(|target| stripe.record.disks[target.node] != target.disk.id);
        astray.map(|target| (target.disk.id, stripe.shard_name(target.node))).collect::<Vec<_>>()
    };
    volume.reclaimer().queue_deletes(strays(&new));
    if new == *old && written.count() == 0 {
        return Ok(());
    }
    let exists = volume
        .update_stripe(&new)
        .inspect_err(|_| volume.reclaimer().queue_deletes(strays(old)))?;
    let unwanted = |node: usize| {
        let (from, to) = (old.record.disks[node], new.record.disks[node]);
        (if exists { Some(from).filter(|from| *from != to) } else { Some(to) })
            .map(|disk| (disk, old.shard_name(node)))
    };
    volume.reclaimer().queue_deletes(written.iter().filter_map(unwanted));
    // Commit newly missing shards now. If a repair created the file first and then crashed, the
    // half-written file would pass for a whole shard.
    if new.record.missing.union(old.record.missing) != old.record.missing {
        volume.commit(Commit::Sync)?;
    }
    Ok(())
}
