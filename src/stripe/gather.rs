//! Reads what is needed to rebuild or copy some shards of a stripe, without making the caller wait,
//! so that the disks can read the next stripes while it works on one.
//!
//! Each disk reads in ascending order, and through the gaps that cost it less than a seek. Only the
//! case in which all is well is handled here. At any fault the caller turns to `repair.rs`, which
//! reads no more than it needs, tries other helpers, and reports the damage.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::cache::Chunk;
use super::ranged;
use super::record::Stripe;
use super::seeks::join_across;
use super::shard::{Image, Run};
use super::shard_layout::{BLOCK_BYTES, ShardLayout};
use super::store::Store;
use super::target::Target;
use crate::backend::{Buffer, Pending};
use crate::code::{Code, RepairPlan};
use crate::disk::Disk;

/// The reads that are under way for one stripe.
pub(crate) struct Gathering {
    /// `None` if the shards are only copied.
    plan: Option<Arc<RepairPlan>>,
    /// One for each helper, or for each shard to copy.
    reads: Vec<(Arc<Disk>, Pending<Vec<Run>>)>,
}

/// The targets' shards, checked against their digests and ready to be written.
pub(crate) struct Gathered {
    pub(super) images: Vec<Image>,
    pub(super) is_rebuilt: bool,
}

impl Store {
    /// Starts the reads for the targets' shards. Returns `None` if there are too few helpers, or if
    /// some of the shards can be copied and others not.
    pub(crate) fn start_gathering(&self, stripe: &Stripe, targets: &[Target]) -> Option<Gathering> {
        let lost = self.absent_nodes(stripe).union(stripe.record.missing);
        let nodes: Vec<usize> = targets.iter().map(|target| target.node).collect();
        if nodes.iter().all(|node| !lost.contains(*node)) {
            let all: Vec<usize> = (0..stripe.layout().symbols).collect();
            let reads = nodes.iter().map(|&node| self.start_symbols(stripe, node, &all));
            return Some(Gathering { plan: None, reads: reads.collect::<Option<_>>()? });
        } else if nodes.iter().any(|node| !lost.contains(*node)) {
            return None;
        }
        let survivors: Vec<usize> = stripe.nodes().filter(|node| !lost.contains(*node)).collect();
        let code = Code::shared(stripe.record.geometry);
        let survivors = self.prefer_local(&code, stripe, &nodes, &survivors);
        let plan = code.repair_plan(&nodes, &survivors, stripe.id.0 as usize)?;
        let reads = (plan.helpers().iter())
            .map(|helper| self.start_symbols(stripe, helper.node(), helper.reads()))
            .collect::<Option<_>>()?;
        Some(Gathering { plan: Some(plan), reads })
    }

    /// Waits for the reads, and makes the shards. Returns `None` if anything was wrong.
    pub(crate) fn finish_gathering(
        &self,
        stripe: &Stripe,
        targets: &[Target],
        Gathering { plan, reads }: Gathering,
    ) -> Option<Gathered> {
        let layout = stripe.layout();
        let wait = |(disk, pending): (Arc<Disk>, Pending<Vec<Run>>)| match pending.wait() {
            Ok(runs) => self.judge(stripe, &disk, runs, plan.is_some()),
            Err(error) => {
                match error.kind() {
                    io::ErrorKind::TimedOut => disk.fail(&error),
                    // The second attempt meets this too, and asks for a survey.
                    io::ErrorKind::NotFound => {}
                    _ if stripe.record.damaged => {}
                    _ => self.suspect_unread(stripe.id, &disk, &error),
                }
                None
            }
        };
        // Wait for all of them even if one fails, so that every read is counted.
        let read: Vec<Option<Vec<Run>>> = reads.into_iter().map(wait).collect();
        let read: Vec<Vec<Run>> = read.into_iter().collect::<Option<_>>()?;
        let Some(plan) = plan else {
            let copy = |(target, runs): (&Target, &Vec<Run>)| {
                let payload = pick(layout, runs, 0..layout.payload_bytes())?;
                self.vouch(stripe, target.node, vec![payload])
            };
            let images = targets.iter().zip(&read).map(copy).collect::<Option<_>>()?;
            return Some(Gathered { images, is_rebuilt: false });
        };
        let mut symbols = Vec::new();
        for (helper, runs) in plan.helpers().iter().zip(read) {
            for &symbol in helper.reads() {
                symbols.push(pick(layout, &runs, layout.symbol(symbol))?);
            }
        }
        let images = self.rebuild(stripe, targets, &plan, symbols)?;
        Some(Gathered { images, is_rebuilt: true })
    }

    /// Counts what a helper read, gaps and all. Returns the runs if nothing in them is bad.
    fn judge(
        &self,
        stripe: &Stripe,
        disk: &Disk,
        runs: Vec<Run>,
        is_for_repair: bool,
    ) -> Option<Vec<Run>> {
        for run in runs.iter().filter(|_| is_for_repair) {
            self.traffic.lock().count_read(stripe.layout().bytes_of(&run.blocks).len());
        }
        if runs.iter().all(|run| run.bad.is_empty() && !run.table_is_bad) {
            return Some(runs);
        }
        // The damage may lie in a gap, where the second attempt will not come across it.
        if !stripe.record.damaged {
            self.suspect(stripe.id, runs.iter().all(|run| !run.met_shortage).then_some(disk));
        }
        None
    }

    /// Starts to read some of a node's symbols, which must be given in ascending order.
    fn start_symbols(
        &self,
        stripe: &Stripe,
        node: usize,
        symbols: &[usize],
    ) -> Option<(Arc<Disk>, Pending<Vec<Run>>)> {
        let disk = self.disks.get(stripe.record.disks[node])?;
        let (shard, layout) = (self.shard(stripe, node), stripe.layout());
        let wanted = layout.runs_of(symbols);
        let (owner, machine) = (Arc::clone(&disk), Arc::clone(&self.disks.machine));
        if disk.is_bucket() {
            let pending = disk.read_shards(move |shards| {
                Ok(ranged::read_runs(&owner, shards, &shard, None, wanted, false)?.1)
            });
            return Some((disk, pending));
        }
        let pending = self.read_queues.read(&disk, move |shards, cost| {
            let file = shards.open(&shard.name.key())?;
            if wanted.len() > 1 && shards.claims_to_spin()? {
                cost.refresh(&*machine, &*file, layout.file_bytes())?;
            }
            let mut table = Buffer::zeroed(layout.table_bytes());
            file.read_at(&mut table, layout.table_offsets()[0])?;
            let failed = |error: &io::Error| owner.count_read_error(error);
            let (runs, start) =
                (join_across(wanted, cost.gap_bytes() / BLOCK_BYTES), machine.uptime());
            let bytes = runs.iter().map(|blocks| layout.bytes_of(blocks).len()).sum();
            let read = |blocks| shard.read_run(&failed, &*file, Some(&table), blocks);
            let runs = runs.into_iter().map(read).collect();
            cost.note_read(bytes, machine.uptime().saturating_sub(start));
            Ok(runs)
        });
        Some((disk, pending))
    }
}

/// Some verified bytes of a payload, out of the run that holds them.
fn pick(layout: ShardLayout, runs: &[Run], bytes: Range<usize>) -> Option<Chunk> {
    let first = layout.blocks_of(&bytes).start;
    runs.iter().find(|run| run.blocks.contains(&first))?.verified(&bytes)
}
