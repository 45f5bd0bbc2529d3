//! Repair: rebuilds whole shards from the helpers' Ξ projections, or copies them if they are well.

use std::sync::Arc;

use super::Store;
use super::cache::Chunk;
use super::fetch::{Miss, Purpose, Span};
use super::record::{NodeSet, Stripe};
use super::shard::Image;
use crate::code::{Code, Helper};
use crate::disk::{Buffer, Disk};

/// Where a node's shard is to be written.
#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) node: usize,
    pub(crate) disk: Arc<Disk>,
}

/// Symbol bytes moved by repair, counted where they move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traffic {
    pub(crate) rebuilt: u64,
    pub(crate) collected: u64,
    pub(crate) read: u64,
    pub(crate) runs: u64,
    /// The data symbols of the stripes repaired, which is what Reed-Solomon would have read.
    pub(crate) reed_solomon: u64,
}

impl Traffic {
    pub(super) fn count_read(&mut self, run_bytes: usize) {
        self.read += run_bytes as u64;
        self.runs += 1;
    }

    pub(super) fn count_rebuilt(&mut self, stripe: &Stripe, shards: usize) {
        if shards > 0 {
            self.rebuilt += shards as u64 * stripe.record.shard_bytes();
            self.reed_solomon += stripe.record.geometry.data_symbols() as u64
                * u64::from(stripe.record.symbol_bytes);
        }
    }
}

impl Stripe {
    /// Records that the shards of the nodes in `written` are now whole on their targets.
    pub(crate) fn adopt(&mut self, targets: &[Target], written: NodeSet) {
        for target in targets.iter().filter(|target| written.contains(target.node)) {
            self.record.disks[target.node] = target.disk.id;
            self.record.missing.remove(target.node);
        }
    }
}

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
    pub(crate) fn rebuild(&self, stripe: &Stripe, targets: &[Target]) -> Option<NodeSet> {
        let (code, layout) = (Code::shared(stripe.record.geometry), stripe.layout());
        let failed: Vec<usize> = targets.iter().map(|target| target.node).collect();
        let lost = self.absent_nodes(stripe).union(stripe.record.missing);
        let mut survivors: Vec<usize> =
            stripe.nodes().filter(|node| !lost.contains(*node) && !failed.contains(node)).collect();
        let (plan, collected) = loop {
            let plan = code.repair_plan(&failed, &survivors, stripe.id.0 as usize)?;
            match self.collect(stripe, plan.helpers()) {
                Ok(collected) => break (plan, collected),
                Err(unfit) => survivors.retain(|node| !unfit.contains(*node)),
            }
        };
        self.traffic.lock().collected +=
            collected.iter().map(|symbol| symbol.len() as u64).sum::<u64>();

        let mut rebuilt = Buffer::scratch(failed.len() * layout.payload_bytes());
        let inputs: Vec<&[u8]> = collected.iter().map(|symbol| &**symbol).collect();
        plan.rebuild(
            &inputs,
            &mut rebuilt.chunks_exact_mut(layout.symbol_bytes).collect::<Vec<_>>(),
        );
        drop(collected);

        let (rebuilt, size) = (Chunk::from(rebuilt), layout.payload_bytes());
        let image =
            |(at, &node)| self.vouch(stripe, node, vec![rebuilt.part(at * size..(at + 1) * size)]);
        let images: Vec<Image> = failed.iter().enumerate().map(image).collect::<Option<_>>()?;
        let written = self.write_shards(stripe, targets.iter().zip(images));
        self.traffic.lock().count_rebuilt(stripe, written.count());
        Some(written)
    }

    /// The helpers' side: each reads what its projection needs, and projects. Fails with the
    /// helpers that could not.
    fn collect(&self, stripe: &Stripe, helpers: &[Helper]) -> Result<Vec<Chunk>, NodeSet> {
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
        let mut symbols = fetched
            .into_iter()
            .collect::<Result<Vec<Chunk>, Miss>>()
            .map_err(|_| unfit)?
            .into_iter();

        let mut collected = Vec::new();
        for helper in helpers {
            let read: Vec<Chunk> = symbols.by_ref().take(helper.reads().len()).collect();
            if helper.is_selection() {
                collected.extend(read);
                continue;
            }
            let mut sent = Buffer::scratch(helper.sends() * layout.symbol_bytes);
            let inputs: Vec<&[u8]> = read.iter().map(|symbol| &**symbol).collect();
            helper.project(
                &inputs,
                &mut sent.chunks_exact_mut(layout.symbol_bytes).collect::<Vec<_>>(),
            );
            let sent = Chunk::from(sent);
            collected.extend((0..helper.sends()).map(|symbol| sent.part(layout.symbol(symbol))));
        }
        Ok(collected)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Geometry;
    use crate::disk::{Disks, Os};
    use crate::stripe::{Claim, Staging, StripeId};

    #[test]
    fn a_shard_that_comes_out_other_than_it_was_sealed_is_not_written() {
        let scratch = tempfile::tempdir().unwrap();
        let paths: Vec<_> = (0..6).map(|disk| scratch.path().join(disk.to_string())).collect();
        let timeout = std::time::Duration::from_secs(600);
        let disks = Arc::new(
            Disks::create(Arc::new(Os), &paths, Geometry::new(6, 4, 2).unwrap(), timeout).unwrap(),
        );
        disks.begin_epoch().unwrap();
        disks.present().iter().for_each(|disk| disks.enter_service(disk));
        let (store, staging, id) =
            (Store::new(Arc::clone(&disks), 0, 1, 1 << 20), Staging::default(), StripeId(1));
        staging.open(id, store.place(id, 0, Claim::User, None).unwrap());
        staging.append(&[7; 5000]).unwrap();
        let mut stripe = staging.seal(id, &store).unwrap().stripe;

        let target = [Target { node: 2, disk: disks.get(stripe.record.disks[2]).unwrap() }];
        assert_eq!(store.rebuild(&stripe, &target).map(NodeSet::count), Some(1));
        stripe.record.digests[2] ^= 1;
        assert_eq!(store.rebuild(&stripe, &target), None);
        let mended = store.mend(&stripe, &target).unwrap();
        assert!(mended.damaged && mended.written.count() == 0);
    }
}
