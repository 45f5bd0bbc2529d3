//! Verifies stripes without downloading their shards from buckets, which a survey has listed.

use super::pipeline::started_ahead;
use super::stripe_work::{in_disk_order, verify_stripe, verify_stripes};
use crate::error::{Error, Result};
use crate::meta::ScrubTally;
use crate::stripe::{Stripe, Target};
use crate::volume::Volume;

/// Like `verify_stripes`, but a stripe's shards in buckets are read only to heal a local one.
/// Also returns the bytes of those that were passed over.
pub(super) fn verify_local_shards(
    volume: &Volume,
    stripes: &[Stripe],
    is_stopping: impl Fn() -> bool,
) -> Result<(ScrubTally, u64)> {
    let (local, mixed): (Vec<_>, Vec<_>) = stripes
        .iter()
        .cloned()
        .partition(|stripe| volume.store().bucket_nodes(stripe).count() == 0);
    let (mut tally, mut bytes_listed) = (verify_stripes(volume, &local, &is_stopping)?, 0);
    let starting = in_disk_order(volume, &mixed).into_iter().map(|stripe| {
        let whole = stripe.nodes().filter(|node| !stripe.record.missing.contains(*node));
        let present =
            |node| Some(Target { node, disk: volume.disks().get(stripe.record.disks[node])? });
        let (mut listed, read): (Vec<_>, Vec<_>) =
            whole.filter_map(present).partition(|shard| shard.disk.is_bucket());
        // A bucket whose listing failed has left service.
        listed.retain(|shard| shard.disk.is_in_service());
        let bytes =
            [listed.len(), read.len()].map(|count| count as u64 * stripe.record.shard_bytes());
        (stripe.id, bytes, volume.store().inspect_some(stripe, &read))
    });
    for (id, [listed, read], inspection) in started_ahead(starting) {
        if is_stopping() {
            return Err(Error::Closed);
        } else if inspection.finds_all_whole() {
            tally.bytes_checked += read;
            bytes_listed += listed;
        } else {
            let (found, _) = verify_stripe(volume, id)?;
            tally.bytes_checked += found.bytes_checked;
            tally.blocks_healed += found.blocks_healed;
        }
    }
    Ok((tally, bytes_listed))
}
