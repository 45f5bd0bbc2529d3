//! Repair: rebuilds whole shards from the helpers' Ξ projections, or copies intact ones to another
//! disk.

use super::cache::Chunk;
use super::fetch::{Miss, Purpose, Span};
use super::record::Stripe;
use super::shard::Image;
use super::shard_layout::ShardLayout;
use super::store::Store;
use super::target::Target;
use crate::backend::Buffer;
use crate::code::{Code, Helper, NodeSet, RepairPlan};

impl Store {
    /// Copies the targets' shards from where they are. Returns the nodes that are now durable.
    pub(crate) fn copy_shards(&self, stripe: &Stripe, targets: &[Target]) -> NodeSet {
        let copy = |target: &Target| {
            let span = Span { node: target.node, bytes: 0..stripe.layout().payload_bytes() };
            let payload = self.fetch(stripe, &[span], Purpose::Move).pop()?.ok()?;
            let image = self.vouch(stripe, target.node, vec![payload])?;
            self.write_shards(stripe, [(target, image)]).iter().next()
        };
        targets.iter().filter_map(copy).collect()
    }

    /// Rebuilds the targets' shards, by the sequential procedure if they are several. Returns the
    /// nodes that are now durable, or `None` if fewer than d helpers are whole or the
    /// result is wrong.
    pub(crate) fn repair(&self, stripe: &Stripe, targets: &[Target]) -> Option<NodeSet> {
        let code = Code::shared(stripe.record.geometry);
        let failed: Vec<usize> = targets.iter().map(|target| target.node).collect();
        let lost = self.absent_nodes(stripe).union(stripe.record.missing);
        let mut survivors: Vec<usize> =
            stripe.nodes().filter(|node| !lost.contains(*node) && !failed.contains(node)).collect();
        let (plan, symbols) = loop {
            let preferred = self.prefer_local(&code, stripe, &failed, &survivors);
            let plan = code.repair_plan(&failed, &preferred, stripe.id.0 as usize)?;
            match self.read_helpers(stripe, plan.helpers()) {
                Ok(symbols) => break (plan, symbols),
                Err(unfit) => survivors.retain(|node| !unfit.contains(*node)),
            }
        };
        let images = self.rebuild(stripe, targets, &plan, symbols)?;
        let written = self.write_shards(stripe, targets.iter().zip(images));
        self.traffic.lock().count_rebuilt(stripe, written.count());
        Some(written)
    }

    /// Computes the targets' shards from the symbols that the plan's helpers read, in their order.
    /// Returns `None` if the result is wrong.
    pub(super) fn rebuild(
        &self,
        stripe: &Stripe,
        targets: &[Target],
        plan: &RepairPlan,
        symbols: Vec<Chunk>,
    ) -> Option<Vec<Image>> {
        let layout = stripe.layout();
        let collected = project(layout, plan.helpers(), symbols);
        self.traffic.lock().collected +=
            collected.iter().map(|symbol| symbol.len() as u64).sum::<u64>();

        let mut rebuilt = Buffer::scratch(targets.len() * layout.payload_bytes());
        let inputs: Vec<&[u8]> = collected.iter().map(|symbol| &**symbol).collect();
        plan.rebuild(
            &inputs,
            &mut rebuilt.chunks_exact_mut(layout.symbol_bytes).collect::<Vec<_>>(),
        );
        drop(collected);

        let (rebuilt, size) = (Chunk::from(rebuilt), layout.payload_bytes());
        let image = |(at, target): (usize, &Target)| {
            self.vouch(stripe, target.node, vec![rebuilt.part(at * size..(at + 1) * size)])
        };
        targets.iter().enumerate().map(image).collect()
    }

    /// Reads the symbols that each helper's projection needs. Fails with the helpers that could not.
    fn read_helpers(&self, stripe: &Stripe, helpers: &[Helper]) -> Result<Vec<Chunk>, NodeSet> {
        let layout = stripe.layout();
        let spans_of = |helper: &Helper| {
            helper
                .reads()
                .iter()
                .map(|&symbol| Span { node: helper.node(), bytes: layout.symbol(symbol) })
                .collect::<Vec<_>>()
        };
        let spans: Vec<Span> = helpers.iter().flat_map(spans_of).collect();
        let fetched = self.fetch(stripe, &spans, Purpose::Repair);
        let unfit: NodeSet = spans
            .iter()
            .zip(&fetched)
            .filter(|(_, read)| read.is_err())
            .map(|(span, _)| span.node)
            .collect();
        fetched.into_iter().collect::<Result<_, Miss>>().map_err(|_| unfit)
    }
}

/// The helpers' side: turns the symbols that they read into those that they send.
fn project(layout: ShardLayout, helpers: &[Helper], symbols: Vec<Chunk>) -> Vec<Chunk> {
    let (mut symbols, mut collected) = (symbols.into_iter(), Vec::new());
    for helper in helpers {
        let read: Vec<Chunk> = symbols.by_ref().take(helper.reads().len()).collect();
        if helper.is_selection() {
            collected.extend(read);
            continue;
        }
        let mut sent = Buffer::scratch(helper.sends() * layout.symbol_bytes);
        let inputs: Vec<&[u8]> = read.iter().map(|symbol| &**symbol).collect();
        helper
            .project(&inputs, &mut sent.chunks_exact_mut(layout.symbol_bytes).collect::<Vec<_>>());
        let sent = Chunk::from(sent);
        collected.extend((0..helper.sends()).map(|symbol| sent.part(layout.symbol(symbol))));
    }
    collected
}

#[cfg(test)]
mod tests {
    use crate::backend::Local;
    use crate::disk::Disks;
    use crate::stripe::placement::AllocationClass;
    use crate::stripe::record::StripeId;
    use crate::stripe::staging::Staging;
    use crate::stripe::{Capacity, Lane, Origin};
    use std::sync::Arc;

    use super::*;
    use crate::code::Geometry;

    #[test]
    fn a_shard_that_comes_out_other_than_it_was_sealed_is_not_written() {
        let scratch = tempfile::tempdir().unwrap();
        let paths: Vec<_> = (0..6).map(|disk| scratch.path().join(disk.to_string())).collect();
        let timeout = std::time::Duration::from_secs(600);
        let disks = Arc::new(
            Disks::create(Arc::new(Local), &paths, Geometry::new(6, 4, 2).unwrap(), timeout)
                .unwrap(),
        );
        disks.begin_epoch().unwrap();
        disks.present().iter().for_each(|disk| disks.enter_service(disk));
        let (store, staging, id) =
            (Store::new(Arc::clone(&disks), 0, 1, 1 << 20), Staging::default(), StripeId(1));
        let placement = store.place(id, 0, AllocationClass::User, Capacity::Full).unwrap();
        staging.open(Lane::Shared, id, placement);
        staging.append(Lane::Shared, Origin::default(), &[7; 5000], 1).unwrap();
        let mut stripe = staging.seal(id, &store).unwrap().stripe;

        let target = [Target { node: 2, disk: disks.get(stripe.record.disks[2]).unwrap() }];
        assert_eq!(store.repair(&stripe, &target).map(NodeSet::count), Some(1));
        stripe.record.digests[2] ^= 1;
        assert_eq!(store.repair(&stripe, &target), None);
        let report = store.heal(&stripe, &target).unwrap();
        assert!(report.damaged && report.written.count() == 0);
    }
}
