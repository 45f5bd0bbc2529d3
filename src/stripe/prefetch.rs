//! Reads parts of a stripe before anybody has asked for them.
//!
//! A prefetch passes no judgement. It gives out only blocks that passed their checksums, and the
//! user's read fetches all else in the usual way, which is what reports damage and decodes around
//! it. So a prefetch needs no pin either: if its shard is deleted meanwhile, it just comes back empty.
//!
//! A drive does its prefetches one at a time and in order, so that its head moves steadily on. A
//! bucket does a few at once.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::cache::Chunk;
use super::fetch::{Purpose, coalesce, read_runs};
use super::open_shards::OpenShard;
use super::record::Stripe;
use super::shard::{Run, Shard};
use super::shard_names::ShardName;
use super::store::Store;
use crate::backend::{PAGE_BYTES, Pending};
use crate::code::{Code, Layout, Slot};
use crate::disk::{Disk, Disks};
use crate::lock::Mutex;

/// What a prefetch would read from one shard.
pub(crate) struct PlannedRead {
    disk: Arc<Disk>,
    shard: Shard,
    /// Runs of blocks, ascending.
    runs: Vec<Range<usize>>,
    /// The stripe can be decoded without this shard.
    may_hedge: bool,
}

impl PlannedRead {
    /// The memory that its buffers will take.
    pub(crate) fn footprint(&self) -> usize {
        self.runs.iter().map(|blocks| self.shard.layout.bytes_of(blocks).len() + PAGE_BYTES).sum()
    }
}

/// Lets prefetches that are started together open each shard only once. The file is closed when the
/// last of them has run, so that none keeps the space of a deleted shard.
#[derive(Default)]
pub(crate) struct SharedFiles(HashMap<ShardName, Arc<OnceLock<Arc<OpenShard>>>>);

type Started = (Arc<Disk>, Pending<Vec<Run>>);

/// A read of one shard that is queued, running or done. Dropping it cancels one that is queued.
pub(crate) struct Prefetch {
    shard: Shard,
    runs: Vec<Range<usize>>,
    /// Taken by the first who waits for it.
    pending: Mutex<Option<Started>>,
    may_hedge: bool,
    read: OnceLock<Vec<Run>>,
    /// The job runs only while this lives.
    _wanted: Arc<()>,
}

impl Prefetch {
    /// The longest start of the range `bytes` of a shard that this has, after waiting for it.
    pub(super) fn prefix(
        &self,
        disks: &Disks,
        shard: ShardName,
        bytes: &Range<usize>,
    ) -> Option<Chunk> {
        if shard != self.shard.name {
            return None;
        }
        let bytes_of = |blocks| self.shard.layout.bytes_of(blocks);
        let index = self.runs.iter().position(|run| bytes_of(run).contains(&bytes.start))?;
        let run = self.read.get_or_init(|| self.wait(disks)).get(index)?;
        // Its bytes are good, but the user's own read must find the bad table, to have it healed.
        if run.table_is_bad {
            return None;
        }
        run.verified(&(bytes.start..bytes.end.min(bytes_of(&run.blocks).end)))
    }

    fn wait(&self, disks: &Disks) -> Vec<Run> {
        let pending = self.pending.lock().take();
        let wait = |(disk, read): Started| disks.wait_for_read(&disk, read, true, self.may_hedge);
        pending.and_then(wait).unwrap_or(Ok(Vec::new())).unwrap_or_else(|error| {
            log::debug!("cannot read ahead in stripe {}: {error}", self.shard.name.stripe);
            Vec::new()
        })
    }
}

impl Stripe {
    /// Where a prefetch that begins at `offset` of the stored bytes is best ended, if it should be
    /// about `length` long. That is between two groups of symbols: a lost symbol is decoded from the
    /// rest of its group, which would otherwise be read twice.
    pub(super) fn prefetch_end(&self, offset: usize, length: usize) -> usize {
        let group = self.record.geometry.m() * self.layout().symbol_bytes;
        (offset + 1).next_multiple_of(length.max(1).next_multiple_of(group))
    }
}

impl Store {
    /// Whether reading a stripe decodes symbols from others all over it, and not only from their
    /// own groups. Prefetches of different parts of it then read some symbols twice.
    pub(crate) fn decodes_across_groups(&self, stripe: &Stripe) -> bool {
        stripe.record.geometry.layout() == Layout::Ring && self.unread_nodes(stripe).count() > 0
    }

    /// What the disks must read to give these ranges of a stripe's stored bytes, leaving out what is
    /// cached. For a symbol that is known to be lost, that is the symbols to decode it from.
    pub(crate) fn plan_prefetch(
        &self,
        stripe: &Stripe,
        ranges: &[Range<usize>],
    ) -> Vec<PlannedRead> {
        let (code, layout) = (Code::shared(stripe.record.geometry), stripe.layout());
        let lost_nodes = self.unread_nodes(stripe);
        let may_hedge = lost_nodes.count() < stripe.record.geometry.parity();
        let slots_of = |node| (0..layout.symbols).map(move |symbol| Slot { node, symbol });
        let lost: BTreeSet<Slot> = lost_nodes.iter().flat_map(slots_of).collect();
        let uncached = |slot: Slot, part: &Range<usize>| {
            let mut bytes = layout.in_symbol(slot.symbol, part.clone());
            while let Some(cached) = self.cache.prefix(stripe.shard_name(slot.node), &bytes) {
                bytes.start += cached.len();
                if bytes.is_empty() {
                    return None;
                }
            }
            Some(layout.blocks_of(&bytes))
        };
        let mut wanted: BTreeMap<usize, Vec<Range<usize>>> = BTreeMap::new();
        let sound = ranges.iter().filter(|range| range.end <= stripe.record.stored() as usize);
        for (slot, part) in sound.flat_map(|range| stripe.data_pieces(&code, range.clone())) {
            let Some(blocks) = uncached(slot, &part) else { continue };
            if !lost_nodes.contains(slot.node) {
                wanted.entry(slot.node).or_default().push(blocks);
            } else if let Some(recipe) = code.recipe(slot, &lost) {
                for &input in recipe.inputs() {
                    wanted.entry(input.node).or_default().extend(uncached(input, &part));
                }
            }
        }
        let plan = |(node, blocks): (usize, Vec<Range<usize>>)| {
            let disk = self.disks.get(stripe.record.disks[node]).filter(|_| !blocks.is_empty())?;
            Some(PlannedRead {
                disk,
                shard: self.shard(stripe, node),
                runs: coalesce(blocks),
                may_hedge,
            })
        };
        wanted.into_iter().filter_map(plan).collect()
    }

    /// Queues a read on its disk, and does not wait for it.
    pub(crate) fn prefetch(&self, plan: PlannedRead, files: &mut SharedFiles) -> Prefetch {
        let PlannedRead { disk, shard, runs, may_hedge } = plan;
        let kept = || self.open_shards.get(shard.name, &disk).map(OnceLock::from);
        let file = files.0.entry(shard.name).or_insert_with(|| kept().unwrap_or_default().into());
        let (file, owner, blocks) = (Arc::clone(file), Arc::clone(&disk), runs.clone());
        let (wanted, own) = (Arc::new(()), shard.clone());
        let still_wanted = Arc::downgrade(&wanted);
        // A bucket's shard stays open, since that holds no space and its table costs a request.
        let keeper = disk.is_bucket().then(|| Arc::downgrade(&self.open_shards));
        let pending = disk.read_in_turn(move |_, shards| {
            let is_avoided = may_hedge && owner.link().is_some_and(|link| link.is_avoided());
            if still_wanted.strong_count() == 0 || is_avoided {
                return Ok(Vec::new());
            }
            let (keeper, name) = (keeper.and_then(|keeper| keeper.upgrade()), own.name);
            let kept = file.get().filter(|open| Arc::ptr_eq(&open.disk, &owner)).cloned();
            let kept = kept.or_else(|| keeper.as_ref()?.get(name, &owner));
            let (open, read) = read_runs(&owner, shards, own, kept, blocks, Purpose::User)?;
            if read.iter().all(|run| run.bad.is_empty() && !run.table_is_bad) {
                keeper.inspect(|keeper| keeper.keep(name, Arc::clone(&open)));
            }
            file.get_or_init(|| open);
            Ok(read)
        });
        let pending = Mutex::new(Some((disk, pending)));
        Prefetch { shard, runs, pending, may_hedge, read: OnceLock::new(), _wanted: wanted }
    }
}
