//! Verifies every byte of a stripe, and heals bad blocks one byte position at a time.
//!
//! This copes with damage spread over any number of shards, and is also the last resort of a repair
//! that finds fewer than d whole helpers. A block that cannot be decoded is never overwritten.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::blocks::{Blocks, checksum};
use super::cache::Chunk;
use super::fetch::coalesce;
use super::ranged::open_whole;
use super::record::{Stripe, StripeId};
use super::shard::{Image, Run, Shard};
use super::store::Store;
use super::target::Target;
use crate::backend::{Buffer, PAGE_BYTES, Patch, Pending};
use crate::code::{Code, NodeSet, Slot};
use crate::disk::{Disk, DiskId, ShortageMark, Sign};
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub(crate) struct HealReport {
    /// Symbol bytes read and checked.
    pub(crate) checked: u64,
    pub(crate) healed: u64,
    /// Targets that are now whole.
    pub(crate) written: NodeSet,
    /// Shards that are gone, or bad and not writable: to be marked missing.
    pub(crate) failed: NodeSet,
    /// Some block is beyond repair.
    pub(crate) damaged: bool,
}

struct Inspected {
    run: Run,
    /// How many of the two tables are wrong; at least 1 if the file has the wrong size.
    bad_tables: u64,
}

/// The reads that are under way of every byte of some shards of a stripe.
pub(crate) struct Inspection<'a> {
    started: Vec<(usize, Pending<Inspected>, Arc<Disk>)>,
    /// Taken before the first read.
    shortages: ShortageMark<'a>,
}

impl Inspection<'_> {
    /// Waits for the reads. Returns whether all the shards are as they were sealed.
    pub(crate) fn finds_all_whole(self) -> bool {
        let is_whole = |shard: Inspected| shard.bad_tables == 0 && shard.run.bad.is_empty();
        let found: Vec<_> = self.started.into_iter().map(|(_, read, _)| read.wait()).collect();
        found.into_iter().all(|shard| shard.is_ok_and(is_whole))
    }
}

/// The reads that are under way of the two tables of one shard.
pub(crate) struct TableCheck<'a> {
    stripe: StripeId,
    disk: Arc<Disk>,
    /// For each table, whether it matches the digest, if it could be read.
    tables_are_right: Pending<[Option<bool>; 2]>,
    shortages: ShortageMark<'a>,
}

/// Blocks that were decoded, by node and block.
type Decoded = BTreeMap<(usize, usize), Chunk>;

impl Store {
    /// Checks and heals the shards that are there, and writes those of `targets` afresh. If this
    /// machine runs short of descriptors or memory it fails, rather than call the stripe damaged.
    pub(crate) fn heal(&self, stripe: &Stripe, targets: &[Target]) -> Result<HealReport> {
        self.heal_inspected(stripe, targets, self.inspect_all(stripe))
    }

    /// Starts to read every byte of the shards whose disks are present.
    pub(crate) fn inspect_all(&self, stripe: &Stripe) -> Inspection<'_> {
        let present =
            |node| Some(Target { node, disk: self.disks.get(stripe.record.disks[node])? });
        self.inspect_some(stripe, &stripe.nodes().filter_map(present).collect::<Vec<_>>())
    }

    /// Starts to read every byte of some shards.
    pub(crate) fn inspect_some(&self, stripe: &Stripe, shards: &[Target]) -> Inspection<'_> {
        let shortages = self.disks.shortages().mark();
        let start = |Target { node, disk }: &Target| {
            (*node, self.inspect(stripe, *node, disk), Arc::clone(disk))
        };
        Inspection { started: shards.iter().map(start).collect(), shortages }
    }

    /// Like `heal`, with the reads that `inspect_all` has started.
    pub(crate) fn heal_inspected(
        &self,
        stripe: &Stripe,
        targets: &[Target],
        Inspection { started, shortages }: Inspection<'_>,
    ) -> Result<HealReport> {
        let mut report = HealReport::default();
        let inspected: Vec<_> =
            started.into_iter().map(|(node, pending, disk)| (node, pending.wait(), disk)).collect();
        let had_means = || {
            shortages.check().map_err(|error| {
                self.close_shards();
                Error::io(format!("cannot check stripe {}", stripe.id), error)
            })
        };
        had_means()?;
        let mut shards = BTreeMap::new();
        // The shards to heal where they are.
        let mut sick = Vec::new();
        for (node, inspected, disk) in inspected {
            let expected = !stripe.record.missing.contains(node)
                && targets.iter().all(|target| target.node != node);
            match inspected {
                Ok(shard) => {
                    report.checked += stripe.record.shard_bytes();
                    if !targets.is_empty() {
                        self.traffic.lock().count_read(stripe.layout().payload_bytes());
                    }
                    if expected && (shard.bad_tables > 0 || !shard.run.bad.is_empty()) {
                        disk.blame(
                            if stripe.record.damaged {
                                0
                            } else {
                                shard.run.wrong + shard.bad_tables
                            },
                            "a shard",
                        );
                        sick.push(Target { node, disk });
                    }
                    shards.insert(node, shard);
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => disk.fail(&error),
                Err(error) if expected => {
                    disk.blame_for_gone_shards(u64::from(error.kind() == io::ErrorKind::NotFound));
                    report.failed.insert(node);
                }
                Err(_) => {}
            }
        }

        let decoded =
            decode(stripe, &shards, sick.iter().chain(targets).map(|target| target.node).collect());
        report.damaged = shards.len() < stripe.record.geometry.d();
        // One shard at a time, so that a power cut cannot tear the same place in several.
        for (target, afresh) in sick
            .iter()
            .map(|target| (target, false))
            .chain(targets.iter().map(|target| (target, true)))
        {
            let (node, shard) = (target.node, shards.get(&target.node));
            let block = |block| {
                block_of(stripe, &shards, node, block)
                    .or_else(|| decoded.get(&(node, block)).cloned())
            };
            let payload: Option<Vec<Chunk>> = (0..stripe.layout().blocks()).map(block).collect();
            let mut patches: Vec<_> = decoded
                .range((node, 0)..(node + 1, 0))
                .map(|(key, bytes)| (key.1, bytes.clone()))
                .collect();
            let image = payload.and_then(|payload| {
                match self.vouch(stripe, node, vec![Chunk::join(&payload)]) {
                    None => {
                        patches.clear();
                        None
                    }
                    image => image,
                }
            });
            // Only the digest of a whole shard proves that a block is encrypted as it was before.
            let is_left = image.is_none() && stripe.record.seed().is_some();
            let healed = if is_left {
                0
            } else {
                patches.len() as u64 + shard.map_or(0, |shard| shard.bad_tables)
            };
            report.damaged |= image.is_none();
            let done = target.disk.is_in_service()
                && match image {
                    Some(image) if afresh => {
                        self.write_shards(stripe, [(target, image)]).contains(node)
                    }
                    None if afresh => false,
                    None if is_left => true,
                    image => self.patch(stripe, target, patches, image).is_ok(),
                };
            match (afresh, done) {
                (true, true) => report.written.insert(node),
                (true, false) => {}
                (false, true) => report.healed += healed,
                (false, false) => had_means().map(|()| report.failed.insert(node))?,
            }
        }
        if !targets.is_empty() {
            let mut traffic = self.traffic.lock();
            traffic.collected += report.checked;
            traffic.count_rebuilt(stripe, report.written.count());
        }
        Ok(report)
    }

    /// Starts a quick check of the stripe's shard on one disk, for a file that was only partly
    /// copied. It reads the tables at both its ends. Returns `None` if there is nothing to check.
    pub(crate) fn check_tables(&self, stripe: &Stripe, disk: DiskId) -> Option<TableCheck<'_>> {
        let node = stripe.record.disks.iter().position(|id| *id == disk)?;
        let disk = self.disks.get(disk).filter(|_| !stripe.record.damaged)?;
        let (shard, owner) = (self.shard(stripe, node), Arc::clone(&disk));
        let digest = stripe.record.digests[node];
        let shortages = self.disks.shortages().mark();
        let tables_are_right = disk.read_shards(move |shards| {
            let file = shards.open(&shard.name.key())?;
            let table =
                |copy| shard.read_table(&|error| owner.count_read_error(error), &*file, copy);
            let right = [0, 1].map(|copy| table(copy).map(|table| shard.digest(&table) == digest));
            file.check_found().map(|()| right)
        });
        Some(TableCheck { stripe: stripe.id, disk, tables_are_right, shortages })
    }

    /// Waits for a check, and asks for the stripe to be healed unless the tables match the digest.
    pub(crate) fn suspect_if_unfinished(&self, check: TableCheck<'_>) -> Result<()> {
        let TableCheck { stripe, disk, tables_are_right, shortages } = check;
        let tables_are_right = tables_are_right.wait();
        shortages.check().map_err(|error| Error::io("cannot look into a shard", error))?;
        match tables_are_right {
            Ok([Some(true), Some(true)]) => {}
            Err(error) if error.kind() == io::ErrorKind::TimedOut => disk.fail(&error),
            other => {
                if other.is_ok_and(|tables| tables.contains(&Some(false))) {
                    disk.doubt(Sign::Damaged("a shard"));
                }
                self.suspect(stripe, Some(&disk));
            }
        }
        Ok(())
    }

    fn inspect(&self, stripe: &Stripe, node: usize, disk: &Arc<Disk>) -> Pending<Inspected> {
        let (shard, owner) = (self.shard(stripe, node), Arc::clone(disk));
        self.read_queues.read(disk, move |shards, _| {
            let file = open_whole(&owner, shards, &shard)?;
            file.drop_cache()?;
            let failed = |error: &io::Error| owner.count_read_error(error);
            let first = shard.read_table(&failed, &*file, 0);
            file.check_found()?;
            let run = shard.read_run(&failed, &*file, first.as_deref(), 0..shard.layout.blocks());
            let mut bad_tables = 0;
            if let Some(right) = shard.right_table(&run) {
                let tables = [first, shard.read_table(&failed, &*file, 1)];
                let wrong =
                    tables.iter().filter(|table| table.as_deref() != Some(&right)).count() as u64;
                bad_tables = wrong.max(u64::from(file.size()? != shard.layout.file_bytes()));
            }
            Ok(Inspected { run, bad_tables })
        })
    }

    /// Writes decoded blocks into a shard, and its tables too if the whole payload is known. A
    /// bucket then gets all of the shard, since a second read of it would be unchecked.
    fn patch(
        &self,
        stripe: &Stripe,
        target: &Target,
        blocks: Vec<(usize, Chunk)>,
        image: Option<Image>,
    ) -> io::Result<()> {
        let (shard, owner) = (self.shard(stripe, target.node), Arc::clone(&target.disk));
        self.open_shards.close(shard.name);
        let is_gone = Arc::new(AtomicBool::new(false));
        let found_gone = Arc::clone(&is_gone);
        target.disk.settle(target.disk.write_shards(move |shards| {
            let key = shard.name.key();
            if let Some(image) = image {
                let image = Chunk::join(&image.parts);
                if owner.is_bucket() {
                    return shards.put(&key, &[&image]);
                }
                let patch = whole_sectors(&shard, blocks.iter().map(|(block, _)| *block), &image);
                return shards.patch(&key, &patch)?.into_iter().next().map_or(Ok(()), Err);
            }
            let Blocks::Plain(place) = shard.blocks else { return Ok(()) };
            if blocks.is_empty() && owner.is_bucket() {
                return Ok(());
            }
            let (layout, sum) =
                (shard.layout, |(block, bytes): &(usize, Chunk)| checksum(place, *block, bytes));
            let sums: Vec<_> = blocks.iter().map(sum).collect();
            let mut writes = Vec::new();
            for ((block, bytes), sum) in blocks.iter().zip(&sums) {
                writes.push((layout.file_offset(layout.block(*block).start), &**bytes));
                let tables = layout.table_offsets();
                writes.extend(
                    tables.map(|table| (table + layout.entry(*block).start as u64, sum.as_slice())),
                );
            }
            // A failed write here does not take the disk out of service. A block may share an
            // unreadable sector with one that cannot be decoded, and so be impossible to write. It
            // then stays bad, in a stripe that is known to be damaged.
            let failures = shards.patch(&key, &Patch { stages: vec![writes], size: None })?;
            failures.iter().for_each(|error| owner.count_read_error(error));
            found_gone
                .store(failures.iter().any(|it| it.kind() == io::ErrorKind::NotFound), SeqCst);
            Ok(())
        }))?;
        if is_gone.load(SeqCst) { Err(io::ErrorKind::NotFound.into()) } else { Ok(()) }
    }
}

/// The patch that writes some blocks and both tables of a shard, in whole sectors: a write to part
/// of one that cannot be read fails, while a write to all of it makes the disk remap it.
fn whole_sectors<'a>(
    shard: &Shard,
    blocks: impl Iterator<Item = usize>,
    image: &'a [u8],
) -> Patch<'a> {
    let layout = shard.layout;
    let sectors = |start: u64, length: usize| {
        let start = start as usize;
        start - start % PAGE_BYTES..(start + length).next_multiple_of(PAGE_BYTES).min(image.len())
    };
    let blocks = blocks
        .map(|block| layout.block(block))
        .map(|bytes| sectors(layout.file_offset(bytes.start), bytes.len()));
    let write = |run: Range<usize>| (run.start as u64, &image[run]);
    // The tables go in stages of their own, so that a power cut cannot tear both.
    let [first, second] =
        layout.table_offsets().map(|offset| write(sectors(offset, layout.table_bytes())));
    let blocks_and_first =
        coalesce(blocks.collect()).into_iter().map(write).chain([first]).collect();
    Patch { stages: vec![blocks_and_first, vec![second]], size: Some(layout.file_bytes()) }
}

fn block_of(
    stripe: &Stripe,
    shards: &BTreeMap<usize, Inspected>,
    node: usize,
    block: usize,
) -> Option<Chunk> {
    shards.get(&node)?.run.verified(&stripe.layout().block(block))
}

/// Decodes as many as possible of the blocks that the `wanted` nodes lack.
fn decode(stripe: &Stripe, shards: &BTreeMap<usize, Inspected>, wanted: NodeSet) -> Decoded {
    let mut decoded = Decoded::new();
    if wanted.count() == 0 {
        return decoded;
    }
    let (code, layout) = (Code::shared(stripe.record.geometry), stripe.layout());
    for position in 0..layout.blocks_per_symbol() {
        let block = |slot: Slot| slot.symbol * layout.blocks_per_symbol() + position;
        let stored = |slot: Slot| block_of(stripe, shards, slot.node, block(slot));
        let slots = stripe
            .nodes()
            .flat_map(|node| (0..layout.symbols).map(move |symbol| Slot { node, symbol }));
        let lost: BTreeSet<Slot> = slots.filter(|&slot| stored(slot).is_none()).collect();
        for &slot in lost.iter().filter(|slot| wanted.contains(slot.node)) {
            let Some(recipe) = code.recipe(slot, &lost) else {
                continue;
            };
            let inputs: Vec<Chunk> =
                recipe.inputs().iter().filter_map(|&input| stored(input)).collect();
            let mut output = vec![0; layout.block(block(slot)).len()];
            recipe.apply(&inputs.iter().map(|input| &**input).collect::<Vec<_>>(), &mut output);
            decoded.insert((slot.node, block(slot)), Buffer::from(output).into());
        }
    }
    decoded
}
