//! Makes the shards of a stripe durable.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::cache::Chunk;
use super::frames::FrameTable;
use super::placement::{AllocationClass, Placement};
use super::record::Stripe;
use super::sealing::Encoded;
use super::shard::Image;
use super::store::Store;
use super::target::Target;
use crate::code::NodeSet;
use crate::disk::{Disk, DiskId};
use crate::error::{Error, Result};

/// A stripe whose shards are durable, and whose record is yet to be made.
pub(crate) struct Sealed {
    pub(crate) stripe: Stripe,
    pub(crate) frames: Option<FrameTable>,
    /// A disk in service had no room for its shard.
    pub(crate) is_short_of_room: bool,
}

impl Store {
    /// Writes the shards of a new stripe. If that fails it may be tried again.
    pub(super) fn write_stripe(&self, placement: &Placement, encoded: &Encoded) -> Result<Sealed> {
        let (mut stripe, images) = (encoded.stripe.clone(), &encoded.images);
        let (id, geometry) = (stripe.id, placement.geometry);
        let placed = stripe
            .nodes()
            .filter_map(|node| Some(Target { node, disk: self.disks.get(placement.disks[node])? }));
        let mut targets: Vec<Target> =
            placed.filter(|target| target.disk.is_in_service()).collect();
        let mut tried: BTreeSet<(usize, DiskId)> =
            placement.disks.iter().copied().enumerate().collect();
        let (mut refused, shortages) = (NodeSet::default(), self.disks.shortages().mark());
        for _placed_then_substitutes in 0..2 {
            tried.extend(targets.iter().map(|target| (target.node, target.disk.id)));
            let written = self.write_shards(
                &stripe,
                targets.iter().map(|target| (target, images[target.node].clone())),
            );
            stripe.adopt(&targets, written);
            // A disk that failed its write and is still in service lacked room, or met a shortage.
            // Any other failure would have taken it out of service.
            let serving = targets.iter().filter(|target| target.disk.is_in_service());
            refused = refused.union(
                serving.map(|target| target.node).filter(|node| !written.contains(*node)).collect(),
            );
            if stripe.record.missing.count() == 0 {
                break;
            }
            let spares = self
                .takers(stripe.layout().file_bytes(), AllocationClass::Upkeep)
                .into_iter()
                .map(|(disk, _)| disk);
            let spares = spares.filter(|disk| !placement.disks.contains(&disk.id));
            targets = stripe
                .record
                .missing
                .iter()
                .zip(spares)
                .map(|(node, disk)| Target { node, disk })
                .collect();
        }
        // Delete the files that were tried and are not used. A survey would not sweep them, since
        // it spares every file of a staged stripe.
        let was_refused = refused.iter().any(|node| stripe.record.missing.contains(node));
        let shortage = shortages.check().err().filter(|_| was_refused);
        let failed = stripe.record.missing.count() > geometry.parity() || shortage.is_some();
        let kept = if failed { &placement.disks } else { &stripe.record.disks };
        tried.retain(|(node, disk)| kept[*node] != *disk);
        self.delete(
            tried
                .into_iter()
                .filter_map(|(node, disk)| Some((self.disks.get(disk)?, stripe.shard_name(node)))),
        );
        if let Some(error) = shortage {
            return Err(Error::io(format!("cannot write stripe {id}"), error));
        } else if failed {
            self.disks.require_quorum(Disk::is_in_service)?;
            return Err(Error::NoSpace);
        }
        Ok(Sealed { stripe, frames: encoded.frames.clone(), is_short_of_room: was_refused })
    }

    /// Builds the file of a node's shard, or returns `None` if the payload does not match the
    /// digest it was sealed with. Repair gives what it writes new checksums, so without this check
    /// an error of memory or arithmetic would pass for good data from then on. Nor may such
    /// an image leave memory in an encrypted pool, where it is a second text under the same nonces.
    pub(super) fn vouch(&self, stripe: &Stripe, node: usize, payload: Vec<Chunk>) -> Option<Image> {
        let image = self.shard(stripe, node).image(payload)?;
        if image.digest != stripe.record.digests[node] {
            log::error!(
                "shard {node} of stripe {} came out other than it was written: test this machine's memory",
                stripe.id
            );
            return None;
        }
        Some(image)
    }

    /// Writes whole shards to all their targets at once. Returns the nodes that are now durable.
    pub(super) fn write_shards<'a>(
        &self,
        stripe: &Stripe,
        shards: impl IntoIterator<Item = (&'a Target, Image)>,
    ) -> NodeSet {
        let start = |target: &Target, image: Image| {
            let name = stripe.shard_name(target.node);
            self.open_shards.close(name);
            let owner = Arc::clone(&target.disk);
            target.disk.write_shards(move |shards| {
                let parts: Vec<&[u8]> = image.parts.iter().map(|part| &**part).collect();
                let put = || shards.put(&name.key(), &parts);
                match owner.link() {
                    Some(link) => link.upload(parts.iter().map(|part| part.len()).sum(), put),
                    None => put(),
                }
            })
        };
        let started: Vec<_> =
            shards.into_iter().map(|(target, image)| (target, start(target, image))).collect();
        started
            .into_iter()
            .filter_map(|(target, pending)| {
                target.disk.settle(pending).is_ok().then_some(target.node)
            })
            .collect()
    }
}
