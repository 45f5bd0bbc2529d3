//! The work on stripes: repairing them, moving their shards, or verifying them, and recording that.

use super::pipeline::started_ahead;
use crate::code::NodeSet;
use crate::error::{Error, Result};
use crate::meta::ScrubTally;
use crate::stripe::{
    BATCH_STRIPES, Batch, HealReport, Inspection, Request, Stripe, StripeId, Target,
};
use crate::volume::{Commit, Volume};

/// Like `write_targets` for each of several stripes, but reads the next ones while one is written,
/// and makes the shards durable in batches. Returns the bytes written.
pub(super) fn write_stripes(
    volume: &Volume,
    jobs: &[(StripeId, Vec<Target>)],
    is_stopping: impl Fn() -> bool,
) -> Result<u64> {
    let (_pin, store) = (volume.pins().pin(), volume.store());
    let mut stripes = Vec::new();
    for (id, targets) in jobs {
        stripes.extend(volume.stripe(*id)?.map(|stripe| (stripe, targets)));
    }
    let positions = store.positions(stripes.iter().map(|(stripe, _)| stripe));
    let mut order: Vec<_> = stripes.iter().collect();
    for group in order.chunks_mut(BATCH_STRIPES) {
        group.sort_by_key(|(stripe, _)| positions.get(&stripe.id));
    }
    let mut reading = started_ahead(order.into_iter().map(|(stripe, targets)| {
        let is_wanted = !is_stopping() && targets.iter().all(|to| to.disk.is_in_service());
        (stripe, targets, is_wanted.then(|| store.start_gathering(stripe, targets)).flatten())
    }));
    let mut bytes = 0;
    for group in stripes.chunks(BATCH_STRIPES).take_while(|_| !is_stopping()) {
        if !positions.is_empty() {
            group.iter().for_each(|(stripe, targets)| Batch::reserve(stripe, targets));
        }
        let (mut batch, mut batched, mut troubled) = (Batch::new(store), Vec::new(), Vec::new());
        for (stripe, targets, reads) in reading.by_ref().take(group.len()) {
            match reads.and_then(|reads| store.finish_gathering(stripe, targets, reads)) {
                Some(shards) => {
                    batch.add(stripe, targets, shards);
                    batched.push((stripe, targets));
                }
                None => troubled.push((stripe, targets)),
            }
        }
        // Go on after an error, since `record` also has the files deleted that are left unused.
        let mut outcomes = Vec::new();
        for ((stripe, targets), written) in batched.into_iter().zip(batch.finish()) {
            let bytes = written.count() as u64 * stripe.record.shard_bytes();
            outcomes.push(record(volume, stripe, targets, written, None).map(|()| bytes));
        }
        for (stripe, targets) in troubled {
            outcomes.push(if is_stopping() {
                record(volume, stripe, targets, NodeSet::default(), None).map(|()| 0)
            } else {
                write_shards_of(volume, stripe, targets)
            });
        }
        bytes += outcomes.into_iter().sum::<Result<u64>>()?;
    }
    Ok(bytes)
}

/// Writes the targets' shards: copied if they are whole somewhere, else rebuilt. Returns the bytes
/// written.
pub(super) fn write_targets(volume: &Volume, id: StripeId, targets: &[Target]) -> Result<u64> {
    let _pin = volume.pins().pin();
    volume.stripe(id)?.map_or(Ok(0), |stripe| write_shards_of(volume, &stripe, targets))
}

/// The caller must hold a pin that is older than its copy of the stripe's record.
fn write_shards_of(volume: &Volume, stripe: &Stripe, targets: &[Target]) -> Result<u64> {
    let store = &volume.store();
    let whole: Vec<Target> = targets
        .iter()
        .filter(|target| !stripe.record.missing.contains(target.node))
        .cloned()
        .collect();
    let copied = store.copy_shards(stripe, &whole);
    let rest: Vec<Target> = targets
        .iter()
        .filter(|target| !copied.contains(target.node) && target.disk.is_in_service())
        .cloned()
        .collect();
    let rebuilt =
        if rest.is_empty() { Some(NodeSet::default()) } else { store.repair(stripe, &rest) };
    let report = rebuilt.is_none().then(|| store.heal(stripe, &rest)).transpose();
    // If healing fails, record what was copied all the same, and have the other files deleted.
    let report = match report {
        Ok(report) => report,
        Err(error) => return record(volume, stripe, targets, copied, None).and(Err(error)),
    };
    let written =
        copied.union(rebuilt.or(report.as_ref().map(|report| report.written)).unwrap_or_default());
    record(volume, stripe, targets, written, report.as_ref())?;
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
    finish_verifying(volume, &stripe, volume.store().inspect_all(&stripe))
}

/// The stripes in the order in which their shards lie on the drives, as far as that is known.
pub(super) fn in_disk_order<'a>(volume: &Volume, stripes: &'a [Stripe]) -> Vec<&'a Stripe> {
    let positions = volume.store().positions(stripes.iter());
    let mut order: Vec<_> = stripes.iter().collect();
    order.sort_by_key(|stripe| positions.get(&stripe.id));
    order
}

/// Like `verify_stripe` for each of several stripes, but reads the next ones while one is checked.
pub(super) fn verify_stripes(
    volume: &Volume,
    stripes: &[Stripe],
    is_stopping: impl Fn() -> bool,
) -> Result<ScrubTally> {
    let start = |id| {
        if is_stopping() {
            return Err(Error::Closed);
        }
        let pin = volume.pins().pin();
        Ok(volume.stripe(id)?.map(|stripe| (pin, volume.store().inspect_all(&stripe), stripe)))
    };
    let ids = in_disk_order(volume, stripes).into_iter().map(|stripe| stripe.id);
    let mut total = ScrubTally::default();
    for started in started_ahead(ids.map(start)) {
        if let Some((_pin, inspection, stripe)) = started? {
            let (tally, _) = finish_verifying(volume, &stripe, inspection)?;
            total.bytes_checked += tally.bytes_checked;
            total.blocks_healed += tally.blocks_healed;
        }
    }
    Ok(total)
}

/// The caller must hold a pin that is older than its copy of the stripe's record.
fn finish_verifying(
    volume: &Volume,
    stripe: &Stripe,
    inspection: Inspection<'_>,
) -> Result<(ScrubTally, Option<HealReport>)> {
    let report = volume.store().heal_inspected(stripe, &[], inspection)?;
    let tally = ScrubTally { bytes_checked: report.checked, blocks_healed: report.healed };
    if volume.disks().is_writable() {
        record(volume, stripe, &[], NodeSet::default(), Some(&report))?;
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
