//! Seals a stripe: encodes it and makes its shards durable.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::cache::Chunk;
use super::placement::{AllocationClass, Placement};
use super::record::{LayoutTag, Stripe, StripeId, StripeRecord};
use super::shard::Image;
use super::shard_layout::short_symbol_bytes;
use super::store::Store;
use super::target::Target;
use crate::backend::Buffer;
use crate::code::{Code, Content, NodeSet, Slot};
use crate::disk::{Disk, DiskId};
use crate::error::{Error, Result};

/// A stripe whose shards are durable, and whose record is yet to be made.
pub(crate) struct Sealed {
    pub(crate) stripe: Stripe,
    /// A disk in service had no room for its shard.
    pub(crate) is_short_of_room: bool,
}

impl Placement {
    /// The symbol size that `length` bytes are sealed with.
    pub(super) fn symbol_bytes_for(&self, length: usize) -> usize {
        short_symbol_bytes(self.geometry, length).min(self.symbol_bytes)
    }
}

impl Store {
    /// Writes the shards of `length` bytes of `data`, which is zeros from there to the end of the
    /// last symbol. `parity` is memory to work in, and is not shared when this is called.
    pub(super) fn seal(
        &self,
        id: StripeId,
        placement: &Placement,
        data: &Chunk,
        length: usize,
        parity: &mut Arc<Buffer>,
    ) -> Result<Sealed> {
        let (geometry, size) = (placement.geometry, placement.symbol_bytes_for(length));
        let code = Code::shared(geometry);
        let inputs: Vec<&[u8]> = data.chunks_exact(size).take(geometry.data_symbols()).collect();
        let memory = Arc::get_mut(parity).expect("the parity buffer is not shared");
        code.encode_parity(
            &inputs,
            &mut memory
                .chunks_exact_mut(size)
                .take(placement.geometry.parity_symbols())
                .collect::<Vec<_>>(),
        );
        let parity = Chunk::of(Arc::clone(parity));
        let payload = |node| {
            let symbol = |symbol| match code.content(Slot { node, symbol }) {
                Content::Data(index) => data.part(index * size..(index + 1) * size),
                Content::Parity(index) => parity.part(index * size..(index + 1) * size),
            };
            (0..geometry.alpha()).map(symbol).collect()
        };

        let record = StripeRecord {
            tag: LayoutTag::Grouped,
            geometry,
            symbol_bytes: size as u32,
            length: length as u32,
            salt: placement.salt,
            disks: placement.disks.clone(),
            digests: Vec::new(),
            missing: (0..geometry.n()).collect(),
            damaged: false,
        };
        let mut stripe = Stripe { id, record };
        let images: Vec<Image> =
            stripe.nodes().map(|node| self.shard(&stripe, node).image(payload(node))).collect();
        stripe.record.digests = images.iter().map(|image| image.digest).collect();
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
        Ok(Sealed { stripe, is_short_of_room: was_refused })
    }

    /// Builds the file of a node's shard, or returns `None` if the payload does not match the
    /// digest it was sealed with. Repair gives what it writes new checksums, so without this check
    /// an error of memory or arithmetic would pass for good data from then on.
    pub(super) fn vouch(&self, stripe: &Stripe, node: usize, payload: Vec<Chunk>) -> Option<Image> {
        let image = self.shard(stripe, node).image(payload);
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
            target.disk.write_shards(move |shards| {
                shards.put(&name.key(), &image.parts.iter().map(|part| &**part).collect::<Vec<_>>())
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
