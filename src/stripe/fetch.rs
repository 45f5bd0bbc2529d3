//! Reads verified bytes of shards, from all disks at once and in runs as long as possible.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::cache::Chunk;
use super::open_shards::OpenShard;
use super::ranged;
use super::record::Stripe;
use super::requests::Request;
use super::shard::{Run, Shard};
use super::store::Store;
use crate::backend::{Pending, Shards, is_shortage};
use crate::code::NodeSet;
use crate::disk::{Disk, Sign};

/// Part of a node's payload.
#[derive(Clone, Debug)]
pub(super) struct Span {
    pub(super) node: usize,
    pub(super) bytes: Range<usize>,
}

/// Why a span could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Miss {
    /// The whole shard is unavailable: its disk is away, or its file cannot be opened.
    Shard,
    /// Some of the span's blocks are bad; the rest of the shard may be good.
    Blocks,
}

/// Why shards are read, which decides what is cached and counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// For a file: keep the shard open, and cache what is read.
    User,
    /// For repair: leave the caches to users, and count the reads as repair traffic.
    Repair,
    /// For moving a shard: like repair, but not counted.
    Move,
}

impl Store {
    /// Closes all shard files, so that none keeps a lost disk's filesystem busy.
    pub(crate) fn close_shards(&self) {
        self.open_shards.close_all();
    }

    /// The nodes whose disks are not there to be read.
    pub(crate) fn absent_nodes(&self, stripe: &Stripe) -> NodeSet {
        stripe.nodes().filter(|&node| self.disks.get(stripe.record.disks[node]).is_none()).collect()
    }

    pub(super) fn shard(&self, stripe: &Stripe, node: usize) -> Shard {
        Shard::new(self.disks.pool, self.disks.keys.as_deref(), stripe, node)
    }

    /// Reads spans, none of them empty, from the disks. Returns a result for each, in order.
    pub(super) fn fetch(
        &self,
        stripe: &Stripe,
        spans: &[Span],
        purpose: Purpose,
    ) -> Vec<Result<Chunk, Miss>> {
        self.fetch_and_wake(stripe, spans, purpose, false, false)
    }

    /// Like `fetch`. With `wake_all`, a read that is slow wakes the other disks too. With
    /// `may_hedge`, a bucket that is far slower than the others counts as unavailable.
    pub(super) fn fetch_and_wake(
        &self,
        stripe: &Stripe,
        spans: &[Span],
        purpose: Purpose,
        wake_all: bool,
        may_hedge: bool,
    ) -> Vec<Result<Chunk, Miss>> {
        let layout = stripe.layout();
        let mut wanted: BTreeMap<usize, Vec<Range<usize>>> = BTreeMap::new();
        for span in spans {
            wanted.entry(span.node).or_default().push(layout.blocks_of(&span.bytes));
        }
        let start = |(node, blocks)| {
            let disk = self.disks.get(stripe.record.disks[node])?;
            Some((
                node,
                self.start_runs(&disk, self.shard(stripe, node), coalesce(blocks), purpose),
                disk,
            ))
        };
        let started: Vec<_> = wanted.into_iter().filter_map(start).collect();
        let mut runs: BTreeMap<usize, Vec<Run>> = BTreeMap::new();
        for (node, pending, disk) in started {
            let Some(result) = self.disks.wait_for_read(&disk, pending, wake_all, may_hedge) else {
                continue;
            };
            match result {
                Ok((open, read)) => {
                    self.account(stripe, node, open, &read, purpose);
                    runs.insert(node, read);
                }
                Err(_) if stripe.record.missing.contains(node) => {}
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.requests.ask(Request::Survey(disk.id))
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => disk.fail(&error),
                Err(error) => self.suspect_unread(stripe.id, &disk, &error),
            }
        }
        let pick = |span: &Span| {
            let first = layout.blocks_of(&span.bytes).start;
            let run = runs
                .get(&span.node)
                .and_then(|runs| runs.iter().find(|run| run.blocks.contains(&first)));
            run.ok_or(Miss::Shard)?.verified(&span.bytes).ok_or(Miss::Blocks)
        };
        spans.iter().map(pick).collect()
    }

    fn start_runs(
        &self,
        disk: &Arc<Disk>,
        shard: Shard,
        runs: Vec<Range<usize>>,
        purpose: Purpose,
    ) -> Pending<(Arc<OpenShard>, Vec<Run>)> {
        let kept =
            (purpose == Purpose::User).then(|| self.open_shards.get(shard.name, disk)).flatten();
        let owner = Arc::clone(disk);
        disk.read_shards(move |shards| read_runs(&owner, shards, shard, kept, runs, purpose))
    }

    /// Follows up a read of one shard: caches the good runs or counts them as repair traffic, and
    /// asks for the stripe to be healed if any block was bad.
    fn account(
        &self,
        stripe: &Stripe,
        node: usize,
        open: Arc<OpenShard>,
        runs: &[Run],
        purpose: Purpose,
    ) {
        let name = stripe.shard_name(node);
        for run in runs {
            let bytes = stripe.layout().bytes_of(&run.blocks);
            if purpose == Purpose::Repair {
                self.traffic.lock().count_read(bytes.len());
            } else if purpose == Purpose::User
                && let Some(chunk) = run.verified(&bytes)
            {
                self.cache.insert(name, bytes.start, chunk);
            }
        }
        if runs.iter().any(|run| run.table_is_bad || !run.bad.is_empty()) {
            self.open_shards.close(name);
            // Errors are counted when the stripe is healed, so that each counts once however often
            // it is read. A read-only pool heals nothing, so there they are counted here.
            if !self.disks.is_writable() {
                let judged = runs.iter().filter(|run| !run.met_shortage);
                open.disk.blame(judged.map(|run| run.wrong).sum(), "a shard");
            }
            if !stripe.record.missing.contains(node) && !stripe.record.damaged {
                // If the table could not be read, good blocks fail their check too, and that is no
                // sign of tampering.
                if open.table.is_some() && runs.iter().any(|run| run.table_is_bad || run.wrong > 0)
                {
                    open.disk.doubt(Sign::Damaged("a shard"));
                }
                let is_at_fault = runs.iter().all(|run| !run.met_shortage);
                self.suspect(stripe.id, is_at_fault.then_some(&open.disk));
            }
        } else if purpose == Purpose::User {
            self.open_shards.keep(name, open);
        }
    }
}

/// Reads and verifies runs of blocks, inside a job of the shard's disk. Opens the shard unless it
/// was `kept` open.
pub(super) fn read_runs(
    owner: &Arc<Disk>,
    shards: &dyn Shards,
    shard: Shard,
    kept: Option<Arc<OpenShard>>,
    runs: Vec<Range<usize>>,
    purpose: Purpose,
) -> io::Result<(Arc<OpenShard>, Vec<Run>)> {
    if owner.is_bucket() {
        return ranged::read_runs(owner, shards, &shard, kept, runs, purpose == Purpose::User);
    }
    let met_shortage = Cell::new(false);
    let failed = |error: &io::Error| {
        met_shortage.set(met_shortage.get() || is_shortage(error));
        owner.count_read_error(error)
    };
    let open = match kept {
        Some(open) => open,
        None => {
            let file = shards.open(&shard.name.key())?;
            let table = match purpose {
                Purpose::User => shard.read_table_cached(&failed, &*file),
                Purpose::Repair | Purpose::Move => shard.read_table(&failed, &*file, 0),
            };
            file.check_found()?;
            Arc::new(OpenShard { handle: owner.hold(file), disk: Arc::clone(owner), table })
        }
    };
    let file = open.handle.file();
    let mut read: Vec<Run> = runs
        .into_iter()
        .map(|blocks| shard.read_run(&failed, &*file, open.table.as_deref(), blocks))
        .collect();
    // A shortage while reading the table of checksums also makes good blocks look bad.
    read.iter_mut().for_each(|run| run.met_shortage |= met_shortage.get());
    Ok((open, read))
}

/// Sorts ranges and joins those that touch.
pub(crate) fn coalesce(mut ranges: Vec<Range<usize>>) -> Vec<Range<usize>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    ranges
}
