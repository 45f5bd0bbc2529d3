//! Goes through every stripe's record and counts what is lacking, a folder at a time.
//!
//! For disks that have just come it is also a survey: their folders are listed, shards that are
//! gone are marked missing, and files that no record names are swept.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::latest::Latest;
use super::plan::{Planner, Situation, symbol_room};
use crate::disk::{Disk, DiskId, Sign, is_shortage};
use crate::error::{Error, Result};
use crate::stripe::{Claim, Folder, ShardName, Store, Stripe, StripeId, StripeRecord};
use crate::volume::{Commit, Volume};

/// The shards that the records give to one disk.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) bytes: u64,
    pub(super) missing: u64,
}

#[derive(Clone, Debug)]
pub(super) struct Census {
    pub(super) situation: Situation,
    pub(super) loads: BTreeMap<DiskId, Load>,
    /// How many more shards the weakest stripe may lose, counting on trusted disks only.
    pub(super) weakest: Option<i32>,
    pub(super) widest: usize,
    /// How many stripes have a shard that cannot be read, and how many are past repair.
    pub(super) lacking: u64,
    pub(super) damaged: u64,
    /// The bytes of shards to write, by the margin of their stripes.
    pub(super) work: BTreeMap<i32, u64>,
    /// Whether some of that work restores redundancy, rather than only move shards.
    pub(super) repairs: bool,
    /// The user bytes in stripes of a geometry other than the pool's.
    pub(super) unconverted: u64,
    /// The surveyed disks with files that could not be swept yet.
    pub(super) hoarders: BTreeSet<DiskId>,
}

/// Up to `limit` stripes from one on.
pub(super) fn stripes_from(
    volume: &Volume,
    from: StripeId,
    to: StripeId,
    limit: usize,
) -> Result<Vec<Stripe>> {
    let records = volume.meta.read(|view| view.scan::<StripeRecord>(from..=to, limit))?;
    Ok(records.into_iter().map(|(id, record)| Stripe { id, record }).collect())
}

impl Census {
    pub(super) fn take(
        volume: &Volume,
        situation: Situation,
        surveyed: &[Arc<Disk>],
        stopping: &AtomicBool,
    ) -> Result<Self> {
        let mut census = Self {
            situation: situation.clone(),
            loads: BTreeMap::new(),
            weakest: None,
            widest: 0,
            lacking: 0,
            damaged: 0,
            work: BTreeMap::new(),
            repairs: false,
            unconverted: 0,
            hoarders: BTreeSet::new(),
        };
        let mut planner = Planner::new(volume, &situation, Claim::Upkeep);
        let mut on_disks: BTreeSet<Folder> = listings(volume, surveyed, Store::list_folders)?
            .into_iter()
            .flat_map(|(_, folders)| folders)
            .collect();
        let (mut from, mut latest) = (Some(StripeId(0)), Latest::default());
        while let Some(start) = from {
            if stopping.load(SeqCst) {
                return Err(Error::Closed);
            }
            let recorded = stripes_from(volume, start, StripeId(u64::MAX), 1)?
                .pop()
                .map(|stripe| Folder::of(stripe.id));
            let Some(folder) = recorded.into_iter().chain(on_disks.first().copied()).min() else {
                break;
            };
            on_disks.remove(&folder);
            from = folder.stripes().end().0.checked_add(1).map(StripeId);
            let hoarders = &mut census.hoarders;
            for stripe in survey(volume, &situation, folder, surveyed, hoarders, &mut latest)? {
                census.count(&stripe, &mut planner);
            }
        }
        surveyed.iter().try_for_each(|disk| latest.look_into(volume, disk.id))?;
        // A survey goes by names. Were a repair cut off before the shard is durably marked missing,
        // the half-written file would pass for the shard.
        if census.lacking > 0 && (!surveyed.is_empty() || census.repairs) {
            volume.commit(Commit::Sync)?;
        }
        surveyed.iter().for_each(|disk| disk.is_blank.store(false, SeqCst));
        Ok(census)
    }

    fn count(&mut self, stripe: &Stripe, planner: &mut Planner<'_>) {
        let (record, lost, margin) =
            (&stripe.record, self.situation.lost(stripe), self.situation.margin(stripe));
        for node in stripe.nodes() {
            let load = self.loads.entry(record.disks[node]).or_default();
            load.bytes += record.shard_bytes();
            load.missing += u64::from(record.missing.contains(node));
        }
        let assured = self.situation.assured_margin(stripe);
        self.weakest = Some(self.weakest.map_or(assured, |weakest| weakest.min(assured)));
        self.widest = self.widest.max(record.geometry.n());
        self.lacking += u64::from(lost.count() > 0 || record.damaged);
        if self.situation.is_damaged(stripe) {
            self.damaged += 1;
            return;
        }
        if record.geometry != self.situation.geometry {
            self.unconverted += u64::from(record.length);
        }
        let targets = planner.targets(stripe);
        self.repairs |= targets.iter().any(|target| lost.contains(target.node));
        let moving = stripe
            .nodes()
            .filter(|&node| self.situation.is_leaving(record.disks[node]))
            .count()
            .max(targets.len());
        if moving > 0 {
            *self.work.entry(margin).or_default() += moving as u64 * record.shard_bytes();
        }
    }

    pub(super) fn load(&self, disk: DiskId) -> Load {
        self.loads.get(&disk).copied().unwrap_or_default()
    }

    /// For each disk that takes shards: the symbols it holds and could still take, in bytes. That is
    /// less than its size if others have files on it.
    pub(super) fn capacities(&self, volume: &Volume) -> BTreeMap<DiskId, u64> {
        let takers = volume.store.takers(0, Claim::User).into_iter();
        takers
            .map(|(disk, space)| (disk.id, self.load(disk.id).bytes + symbol_room(volume, space)))
            .collect()
    }

    pub(super) fn shard_bytes(&self) -> u64 {
        self.loads.values().map(|load| load.bytes).sum()
    }
}

/// Lists something on several disks at once. A disk that cannot is set aside, and surveyed when it
/// returns; where nothing can be set aside, what it holds counts as gone.
fn listings<'a, T>(
    volume: &Volume,
    disks: &'a [Arc<Disk>],
    list: impl Fn(&Arc<Disk>) -> crate::disk::Pending<BTreeSet<T>>,
) -> Result<Vec<(&'a Arc<Disk>, BTreeSet<T>)>> {
    let shortages = volume.disks.shortages.mark();
    let started: Vec<_> = disks.iter().map(|disk| (disk, list(disk))).collect();
    let finish = |(disk, pending): (&'a Arc<Disk>, crate::disk::Pending<BTreeSet<T>>)| match pending
        .wait()
    {
        Ok(names) => Some((disk, names)),
        Err(error) if is_shortage(&error) => None,
        Err(error) => {
            disk.set_aside(format!("its shards cannot be listed: {error}"));
            (!volume.disks.is_writable()).then(|| (disk, BTreeSet::new()))
        }
    };
    let listed = started.into_iter().filter_map(finish).collect();
    shortages.check().map_err(|error| Error::io("cannot list the shards", error))?;
    Ok(listed)
}

/// The stripes of a folder, as the surveyed disks turn out to hold them.
fn survey(
    volume: &Volume,
    situation: &Situation,
    folder: Folder,
    surveyed: &[Arc<Disk>],
    hoarders: &mut BTreeSet<DiskId>,
    latest: &mut Latest,
) -> Result<Vec<Stripe>> {
    // In this order: a stripe whose record is read has its files by the time they are listed, and
    // a file that is listed is older than the horizon only if its stripe has been staged.
    let (horizon, finished) =
        (volume.stripe_horizon(), *folder.stripes().end() < volume.oldest_unsealed());
    let mut stripes =
        stripes_from(volume, *folder.stripes().start(), *folder.stripes().end(), usize::MAX)?;
    for (disk, mut names) in listings(volume, surveyed, |disk| Store::list_shards(disk, folder))? {
        let mut gone = Vec::new();
        for stripe in &mut stripes {
            let Some(node) = stripe.record.disks.iter().position(|id| *id == disk.id) else {
                continue;
            };
            match (names.remove(&stripe.shard_name(node)), stripe.record.missing.contains(node)) {
                (true, true) => {}
                (false, true) => latest.look_into(volume, disk.id)?,
                (true, false) => latest.note_present(volume, disk.id, stripe.id)?,
                (false, false) => {
                    latest.look_into(volume, disk.id)?;
                    stripe.record.missing.insert(node);
                    gone.push((stripe.id, node));
                }
            }
        }
        // A stripe that was freed after its record was read has rightly lost its shards.
        let mut lost = Vec::new();
        for (id, node) in gone {
            lost.extend(stripes_from(volume, id, id, 1)?.pop().map(|_| (id, node)));
        }
        if !lost.is_empty() && !disk.is_blank.load(SeqCst) {
            disk.doubt(Sign::ShardsGone);
            let count = if volume.disks.is_writable() { lost.len() as u64 } else { 0 };
            disk.blame(count, "a shard that is gone");
        }
        if volume.disks.is_writable() {
            mark_missing(volume, &lost)?;
        }
        // Only a majority can be sure that it knows of every stripe.
        if volume.disks.is_writable() && volume.disks.has_majority(Disk::is_in_service) {
            if sweep(volume, situation, disk, names, horizon)? {
                hoarders.insert(disk.id);
            }
            if finished && stripes.is_empty() {
                Store::delete_folder(disk, folder);
            }
        } else if !names.is_empty() {
            hoarders.insert(disk.id);
        }
    }
    Ok(stripes)
}

fn mark_missing(volume: &Volume, gone: &[(StripeId, usize)]) -> Result<()> {
    for batch in gone.chunks(256) {
        volume.maintain(|transaction| {
            for (id, node) in batch {
                if let Some(mut record) = transaction.view().get::<StripeRecord>(id)? {
                    record.missing.insert(*node);
                    transaction.put(id, &record);
                }
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// Returns whether a spare copy was kept.
fn sweep(
    volume: &Volume,
    situation: &Situation,
    disk: &Disk,
    strays: BTreeSet<ShardName>,
    horizon: StripeId,
) -> Result<bool> {
    let (mut unwanted, mut kept) = (Vec::new(), false);
    for shard in strays.into_iter().filter(|shard| !volume.may_be_staged(*shard, horizon)) {
        // The record is read again, as the stripe may have been sealed since. A spare copy of a
        // shard is kept for as long as its stripe is short of any.
        let wanted = |stripe: &Stripe| {
            let node = stripe.nodes().find(|&node| stripe.shard_name(node) == shard);
            node.is_some_and(|node| {
                stripe.record.disks[node] == disk.id
                    || stripe.record.damaged
                    || situation.lost(stripe).count() > 0
            })
        };
        if stripes_from(volume, shard.stripe, shard.stripe, 1)?.iter().any(wanted) {
            kept = true;
        } else {
            unwanted.push((disk.id, shard));
        }
    }
    if !unwanted.is_empty() {
        volume.doom(unwanted);
        volume.free_stripes()?;
    }
    Ok(kept)
}
