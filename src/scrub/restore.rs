//! The work on one stripe: repairing it, moving its shards, or verifying it, and recording that.

use std::sync::atomic::Ordering::SeqCst;

use super::census::stripes_from;
use crate::error::Result;
use crate::meta::{ScrubTally, SealedShort};
use crate::stripe::{Mended, NodeSet, Stripe, StripeId, StripeRecord, Target};
use crate::volume::{Commit, Volume};

/// Writes the targets' shards: copied if they are whole somewhere, else rebuilt. Returns the bytes
/// written.
pub(super) fn restore(volume: &Volume, id: StripeId, targets: &[Target]) -> Result<u64> {
    let _pin = volume.pin();
    let Some(stripe) = stripes_from(volume, id, id, 1)?.pop() else {
        return Ok(0);
    };
    let store = &volume.store;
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
        if rest.is_empty() { Some(NodeSet::default()) } else { store.rebuild(&stripe, &rest) };
    let mended = rebuilt.is_none().then(|| store.mend(&stripe, &rest)).transpose()?;
    let written =
        copied.union(rebuilt.or(mended.as_ref().map(|mended| mended.written)).unwrap_or_default());
    record(volume, &stripe, targets, written, mended.as_ref())?;
    Ok(written.count() as u64 * stripe.record.shard_bytes())
}

/// Checks every byte of a stripe, and heals what it can. In a pool that is only read, it returns
/// the stripe if that needs healing.
pub(super) fn verify(volume: &Volume, id: StripeId) -> Result<(ScrubTally, Option<Mended>)> {
    let _pin = volume.pin();
    let Some(stripe) = stripes_from(volume, id, id, 1)?.pop() else {
        return Ok(Default::default());
    };
    let mended = volume.store.mend(&stripe, &[])?;
    let tally = ScrubTally { bytes_checked: mended.checked, blocks_healed: mended.healed };
    if volume.disks.is_writable() {
        record(volume, &stripe, &[], NodeSet::default(), Some(&mended))?;
        return Ok((tally, None));
    }
    Ok((tally, Some(mended).filter(|mended| mended.damaged || mended.failed.count() > 0)))
}

/// Only the scrubber changes a stripe's record, but anybody may free the stripe meanwhile.
fn record(
    volume: &Volume,
    old: &Stripe,
    targets: &[Target],
    written: NodeSet,
    mended: Option<&Mended>,
) -> Result<()> {
    let mut new = old.clone();
    if let Some(mended) = mended {
        new.record.missing = new.record.missing.union(mended.failed);
        new.record.damaged = mended.damaged;
        if new != *old {
            volume.store.recount.store(true, SeqCst);
        }
    }
    new.adopt(targets, written);
    // The files written, wholly or in part, on disks that a record does not give them to.
    let strays = |stripe: &Stripe| {
        let astray =
            targets.iter().filter(|target| stripe.record.disks[target.node] != target.disk.id);
        astray.map(|target| (target.disk.id, stripe.shard_name(target.node))).collect::<Vec<_>>()
    };
    volume.doom(strays(&new));
    if new == *old && written.count() == 0 {
        return Ok(());
    }
    let exists = volume
        .maintain(|transaction| {
            let exists = transaction.view().get::<StripeRecord>(&old.id)?.is_some();
            if exists {
                transaction.put(&old.id, &new.record);
            }
            if new.record.missing.count() == 0 {
                transaction.delete_if_there::<SealedShort>(&old.id)?;
            }
            Ok(exists)
        })
        .inspect_err(|_| volume.doom(strays(old)))?;
    let unwanted = |node: usize| {
        let (from, to) = (old.record.disks[node], new.record.disks[node]);
        (if exists { Some(from).filter(|from| *from != to) } else { Some(to) })
            .map(|disk| (disk, old.shard_name(node)))
    };
    volume.doom(written.iter().filter_map(unwanted));
    // A shard must be durably missing before a repair makes a file of its name.
    if new.record.missing.union(old.record.missing) != old.record.missing {
        volume.commit(Commit::Sync)?;
    }
    Ok(())
}
