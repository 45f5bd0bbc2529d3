//! Chooses which shards are read where some are in buckets: local ones first, slow ones last.
//!
//! These are only preferences. A read that fails without the buckets is tried again with them.

use super::record::Stripe;
use super::store::Store;
use crate::code::{Code, NodeSet};

impl Store {
    /// The nodes whose disks are present and are buckets.
    pub(crate) fn bucket_nodes(&self, stripe: &Stripe) -> NodeSet {
        if !self.disks.has_bucket() {
            return NodeSet::default();
        }
        let disk = |node: usize| self.disks.get(stripe.record.disks[node]);
        stripe.nodes().filter(|&node| disk(node).is_some_and(|disk| disk.is_bucket())).collect()
    }

    /// The nodes that a user's read decodes rather than reads. Beside those that are lost, that is
    /// every bucket if d local shards are whole, and otherwise as many slow ones as can be spared.
    /// With fewer local shards, decoding would fetch more than reading does.
    pub(super) fn unread_nodes(&self, stripe: &Stripe) -> NodeSet {
        let lost = self.absent_nodes(stripe).union(stripe.record.missing);
        let (buckets, parity) = (self.bucket_nodes(stripe), stripe.record.geometry.parity());
        if lost.union(buckets).count() <= parity {
            return lost.union(buckets);
        }
        let is_slow = |node: &usize| {
            let disk = self.disks.get(stripe.record.disks[*node]);
            !lost.contains(*node)
                && disk.is_some_and(|disk| disk.link().is_some_and(|link| link.is_avoided()))
        };
        let slow = buckets.iter().filter(is_slow).take(parity.saturating_sub(lost.count()));
        lost.union(slow.collect())
    }

    /// Narrows the survivors that may help to repair `failed` to the local ones and as few buckets
    /// as must be, if that fetches less.
    pub(super) fn prefer_local(
        &self,
        code: &Code,
        stripe: &Stripe,
        failed: &[usize],
        survivors: &[usize],
    ) -> Vec<usize> {
        let buckets = self.bucket_nodes(stripe);
        let (remote, mut few): (Vec<usize>, Vec<usize>) =
            survivors.iter().partition(|node| buckets.contains(**node));
        if remote.is_empty() || few.is_empty() {
            return survivors.to_vec();
        }
        few.extend(remote.iter().take(stripe.record.geometry.d().saturating_sub(few.len())));
        few.sort_unstable();
        let fetched = |nodes: &[usize]| {
            let plan = code.repair_plan(failed, nodes, stripe.id.0 as usize)?;
            let remote = plan.helpers().iter().filter(|helper| buckets.contains(helper.node()));
            Some(remote.map(|helper| helper.reads().len()).sum::<usize>())
        };
        match (fetched(&few), fetched(survivors)) {
            (Some(less), Some(more)) if less < more => few,
            _ => survivors.to_vec(),
        }
    }
}
