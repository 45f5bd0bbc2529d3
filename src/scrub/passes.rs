//! The passes over all stripes that a census calls for, each done a few stripes at a time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;

use super::board::Board;
use super::census::{Census, stripes_from};
use super::parallel::in_parallel;
use super::plan::Planner;
use super::report::Task;
use super::restore::{restore, verify};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::{InodeId, Upkeep};
use crate::stripe::{Claim, Stripe, StripeId, Target, stripe_level};
use crate::volume::Volume;

/// How many records a step looks at in search of work.
const SCAN_BATCH: usize = 1024;
/// No more damaged files than this are named.
pub(super) const DAMAGED_MAX: usize = 10_000;

/// How much a step takes on.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub(super) stripes: usize,
    pub(super) threads: usize,
}

pub(super) enum Kind {
    /// Saves what can be saved of damaged stripes, and names the files that cannot be read.
    /// With `retry`, tries first to heal them.
    Rescue { retry: bool, found: BTreeSet<InodeId> },
    /// Puts shards where they belong, for the stripes of each margin in turn, least first. Then, if
    /// shards could not leave a disk because all they may go to are `crowded`, moves so many bytes
    /// off each of those for the next pass.
    Restore { margins: VecDeque<i32>, crowded: BTreeMap<DiskId, u64> },
    /// Rewrites stripes in the pool's geometry.
    Convert,
    /// Moves shards from disks that hold more than their share, by this many bytes.
    Rebalance { excess: BTreeMap<DiskId, i64> },
}

pub(super) struct Pass {
    pub(super) kind: Kind,
    next: StripeId,
    /// Stripes from here on are new, and not its business.
    end: StripeId,
    /// Bytes written so far, and in all.
    pub(super) done: u64,
    total: u64,
    /// Whether it has met any of the work that the census counted.
    met_work: bool,
}

impl Pass {
    fn new(kind: Kind, total: u64) -> Self {
        Self { kind, next: StripeId(0), end: StripeId(u64::MAX), done: 0, total, met_work: false }
    }

    pub(super) fn rescue(retry: bool) -> Self {
        Self::new(Kind::Rescue { retry, found: BTreeSet::new() }, 0)
    }

    pub(super) fn restore(census: &Census) -> Self {
        Self::new(
            Kind::Restore {
                margins: census.work.keys().copied().collect(),
                crowded: BTreeMap::new(),
            },
            census.work.values().sum(),
        )
    }

    pub(super) fn convert(census: &Census) -> Self {
        Self::new(Kind::Convert, census.unconverted)
    }

    /// A disk's share of the shards is in proportion to what stripes can fill of it.
    pub(super) fn rebalance(volume: &Volume, census: &Census) -> Self {
        let sizes = census.capacities(volume);
        let level = stripe_level(
            &sizes.values().copied().collect::<Vec<_>>(),
            census.situation.geometry.n(),
        );
        let capacity: u64 = sizes.values().map(|size| level.min(*size)).sum();
        let share = |size: u64| {
            (census.shard_bytes() as f64 * level.min(size) as f64 / capacity.max(1) as f64) as i64
        };
        let excess: BTreeMap<DiskId, i64> = sizes
            .iter()
            .map(|(disk, size)| (*disk, census.load(*disk).bytes as i64 - share(*size)))
            .collect();
        let total = excess.values().map(|excess| excess.max(&0).unsigned_abs()).sum();
        Self { end: volume.stripe_horizon(), ..Self::new(Kind::Rebalance { excess }, total) }
    }

    /// Does one step. Returns the bytes it read, roughly, or `None` if the pass has ended.
    pub(super) fn step(
        &mut self,
        board: &Board,
        census: &Census,
        effort: Effort,
    ) -> Result<Option<u64>> {
        let (volume, situation) = (&*board.volume, &census.situation);
        let stripes = stripes_from(volume, self.next, self.end, SCAN_BATCH)?;
        if stripes.is_empty() {
            return self.reach_end(board);
        }
        let task = match self.kind {
            Kind::Restore { .. } if !census.repairs => Task::Drain,
            Kind::Rescue { .. } | Kind::Restore { .. } => Task::Repair,
            Kind::Convert => Task::Convert,
            Kind::Rebalance { .. } => Task::Rebalance,
        };
        board.show(task, self.done, self.total);
        let mut planner = Planner::new(
            volume,
            situation,
            if task == Task::Rebalance { Claim::User } else { Claim::Upkeep },
        );
        let (mut jobs, mut rewritten) = (Vec::new(), 0);
        let read_before = volume.store.traffic.lock().read;
        for stripe in &stripes {
            if jobs.len() >= effort.stripes || rewritten > 0 {
                break;
            }
            self.next = stripe.id.next();
            let (damaged, length) = (situation.is_damaged(stripe), u64::from(stripe.record.length));
            let targets = match &mut self.kind {
                Kind::Rescue { retry, found } if damaged => {
                    // The pass goes on past this stripe, so its files stay named until the next.
                    rescue(volume, stripe, &planner.targets(stripe), *retry, found).inspect_err(
                        |_| {
                            found.extend(&board.notes.lock().damaged);
                            volume.store.recount.store(true, SeqCst);
                        },
                    )?;
                    rewritten = length;
                    continue;
                }
                Kind::Restore { margins, crowded }
                    if !damaged && margins.front() == Some(&situation.margin(stripe)) =>
                {
                    let targets = planner.targets(stripe);
                    let stranded = stripe.nodes().filter(|&node| {
                        situation.is_leaving(stripe.record.disks[node])
                            && targets.iter().all(|target| target.node != node)
                    });
                    let bytes = stranded.count() as u64 * stripe.record.shard_bytes();
                    if bytes > 0 {
                        let outsiders = planner.outsiders(stripe);
                        for disk in &outsiders {
                            *crowded.entry(*disk).or_default() +=
                                bytes.div_ceil(outsiders.len() as u64);
                        }
                    }
                    self.met_work |= bytes > 0 || !targets.is_empty();
                    targets
                }
                Kind::Restore { margins, crowded }
                    if margins.is_empty() && situation.lost(stripe).count() == 0 && !damaged =>
                {
                    planner.relieve(stripe, crowded).into_iter().collect()
                }
                Kind::Convert if !damaged && stripe.record.geometry != situation.geometry => {
                    self.met_work = true;
                    if !may_convert(volume, stripe)? {
                        continue;
                    }
                    match volume.evacuate(stripe.id) {
                        // Compaction gets its turn, and a later census calls for another pass.
                        Err(Error::NoSpace) => return self.reach_end(board),
                        whole => self.done += if whole? { length } else { 0 },
                    }
                    rewritten = length;
                    continue;
                }
                Kind::Rebalance { excess } if !damaged && situation.lost(stripe).count() == 0 => {
                    even_out(stripe, excess, &mut planner)
                }
                _ => continue,
            };
            if !targets.is_empty() {
                jobs.push((stripe.id, targets));
            }
        }
        let work = |(id, targets): &(StripeId, Vec<Target>)| {
            if board.stopping.load(SeqCst) { Ok(0) } else { restore(volume, *id, targets) }
        };
        let written: u64 = in_parallel(&jobs, effort.threads, work)?.iter().sum();
        self.done += written;
        board.show(task, self.done, self.total);
        if written > 0 {
            volume.measure();
        }
        Ok(Some(rewritten + written.max(volume.store.traffic.lock().read - read_before)))
    }

    fn reach_end(&mut self, board: &Board) -> Result<Option<u64>> {
        let volume = &*board.volume;
        match &mut self.kind {
            Kind::Restore { margins, crowded }
                if margins.len() > usize::from(crowded.is_empty()) =>
            {
                margins.pop_front();
                self.next = StripeId(0);
                return Ok(Some(0));
            }
            Kind::Rescue { found, .. } => board.notes.lock().damaged = std::mem::take(found),
            Kind::Rebalance { .. } => volume.maintain(|transaction| {
                transaction.modify(&(), |upkeep: &mut Upkeep| upkeep.rebalance = false)
            })?,
            // The stripes were deleted meanwhile, and the census must not go on counting them.
            Kind::Restore { .. } | Kind::Convert if !self.met_work => {
                volume.store.recount.store(true, SeqCst)
            }
            Kind::Convert if self.done > 0 => {
                volume.seal_all()?;
                while volume.free_stripes()? {}
            }
            Kind::Restore { .. } | Kind::Convert => {}
        }
        Ok(None)
    }
}

/// Whether to convert a stripe in this pass. A full pool converts within its reserve, so it may take
/// only the stripes that give room back to the fullest disk that new stripes need.
fn may_convert(volume: &Volume, stripe: &Stripe) -> Result<bool> {
    let store = &volume.store;
    while !store.has_room_for(Claim::User) && volume.free_stripes()? {}
    if store.has_room_for(Claim::User) {
        return Ok(true);
    }
    let takers = store.takers(0, Claim::Upkeep);
    let mut fullest = takers.iter().skip(volume.disks.geometry().n() - 1);
    Ok(fullest.any(|(disk, _)| stripe.record.disks.contains(&disk.id)))
}

fn rescue(
    volume: &Volume,
    stripe: &Stripe,
    targets: &[Target],
    retry: bool,
    found: &mut BTreeSet<InodeId>,
) -> Result<()> {
    if volume.require_writable().is_ok() {
        if retry {
            if restore(volume, stripe.id, targets)? > 0 {
                volume.store.recount.store(true, SeqCst);
            }
            verify(volume, stripe.id)?;
        }
        // What is still readable has no redundancy left where it is.
        let still = |now: &Stripe| {
            now.record.damaged
                || volume.store.absent_nodes(now).union(now.record.missing).count()
                    > now.record.geometry.parity()
        };
        if stripes_from(volume, stripe.id, stripe.id, 1)?.iter().any(still)
            && let Err(error) = volume.evacuate(stripe.id)
        {
            log::warn!("cannot move the readable part of stripe {}: {error}", stripe.id);
        }
    }
    if found.len() < DAMAGED_MAX { volume.find_damaged(stripe.id, found) } else { Ok(()) }
}

/// Chooses moves that bring both disks nearer to their shares.
fn even_out(
    stripe: &Stripe,
    excess: &mut BTreeMap<DiskId, i64>,
    planner: &mut Planner<'_>,
) -> Vec<Target> {
    let (mut disks, bytes) = (stripe.record.disks.clone(), stripe.record.shard_bytes() as i64);
    let mut targets: Vec<Target> = Vec::new();
    loop {
        let unmoved =
            stripe.nodes().filter(|node| targets.iter().all(|target| target.node != *node));
        let fullest = unmoved.filter_map(|node| Some((*excess.get(&disks[node])?, node))).max();
        let outside = excess
            .iter()
            .filter(|(disk, _)| !disks.contains(disk) && !stripe.record.disks.contains(disk));
        let (Some((over, node)), Some((under, to))) =
            (fullest, outside.map(|(disk, excess)| (*excess, *disk)).min())
        else {
            return targets;
        };
        let Some(disk) = (under < 0 && over - under > bytes && over > 0)
            .then(|| planner.take(to, bytes as u64))
            .flatten()
        else {
            return targets;
        };
        excess.extend([(disks[node], over - bytes), (to, under + bytes)]);
        disks[node] = to;
        targets.push(Target { node, disk });
    }
}
