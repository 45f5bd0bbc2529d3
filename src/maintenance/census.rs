//! Goes through every stripe's record and counts what is lacking, a folder at a time.
//!
//! Disks that have just arrived are surveyed on the way, so that the records say which shards they
//! really hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::planner::Planner;
use super::situation::Situation;
use super::survey::{listings, survey};
use super::takers::Takers;
use super::unfinished_shards::UnfinishedShards;
use crate::disk::{Disk, DiskId};
use crate::error::{Error, Result};
use crate::stripe::{AllocationClass, Folder, Store, Stripe, StripeId};
use crate::volume::{Commit, Volume};

/// What the records place on one disk: the bytes of its shards, and how many of them are missing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    pub(crate) bytes: u64,
    pub(crate) missing: u64,
}

/// The totals from one reading of all stripes' records. They hold only while `situation` does.
#[derive(Clone, Debug)]
pub(crate) struct Census {
    pub(crate) situation: Situation,
    pub(crate) loads: BTreeMap<DiskId, Load>,
    /// How many more shards the weakest stripe may lose, counting on trusted disks only.
    pub(crate) weakest: Option<i32>,
    /// The greatest width of any stripe.
    pub(crate) widest: usize,
    /// How many stripes have a shard that cannot be read, and how many are past repair.
    pub(crate) lacking: u64,
    pub(crate) damaged: u64,
    /// The bytes of shards to write, by the margin of their stripes.
    pub(crate) work: BTreeMap<i32, u64>,
    /// Whether some of that work repairs missing shards, rather than only moving whole ones.
    pub(crate) repairs: bool,
    /// The user bytes in stripes that have yet to be rewritten for a `convert`.
    pub(crate) unconverted: u64,
    /// The surveyed disks with files that could not be swept yet.
    pub(crate) with_strays: BTreeSet<DiskId>,
}

impl Census {
    pub(super) fn take(
        volume: &Volume,
        situation: Situation,
        surveyed: &[Arc<Disk>],
        newcomers: &[DiskId],
        is_stopping: impl Fn() -> bool,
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
            with_strays: BTreeSet::new(),
        };
        let mut planner = Takers::now(volume.store(), AllocationClass::Upkeep).planner(&situation);
        let mut on_disks: BTreeSet<Folder> = listings(volume, surveyed, Store::list_folders)?
            .into_iter()
            .flat_map(|(_, folders)| folders)
            .collect();
        let (mut from, mut unfinished) = (Some(StripeId(0)), UnfinishedShards::new(newcomers));
        while let Some(start) = from {
            if is_stopping() {
                return Err(Error::Closed);
            }
            let recorded = volume
                .stripes(start..=StripeId(u64::MAX), 1)?
                .pop()
                .map(|stripe| Folder::of(stripe.id));
            let Some(folder) = recorded.into_iter().chain(on_disks.first().copied()).min() else {
                break;
            };
            on_disks.remove(&folder);
            from = folder.stripes().end().0.checked_add(1).map(StripeId);
            let with_strays = &mut census.with_strays;
            for stripe in
                survey(volume, &situation, folder, surveyed, with_strays, &mut unfinished)?
            {
                census.count(&stripe, &mut planner);
            }
        }
        surveyed.iter().for_each(|disk| unfinished.look_into(volume, disk.id));
        unfinished.check(volume)?;
        // Make the marks of missing shards durable before any repair starts. A survey sees only
        // file names, so after a crash a half-written file would otherwise pass for the shard.
        let may_repair = census.repairs && volume.require_writable().is_ok();
        if census.lacking > 0 && (!surveyed.is_empty() || may_repair) {
            volume.commit(Commit::Sync)?;
        }
        surveyed.iter().for_each(|disk| disk.note_surveyed());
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
        if self.situation.is_unconverted(stripe) {
            self.unconverted += u64::from(record.length);
        }
        let moves = planner.moves(stripe);
        self.repairs |= moves.iter().any(|target| lost.contains(target.node));
        let moving = stripe
            .nodes()
            .filter(|&node| self.situation.is_leaving(record.disks[node]))
            .count()
            .max(moves.len());
        if moving > 0 {
            *self.work.entry(margin).or_default() += moving as u64 * record.shard_bytes();
        }
    }

    pub(crate) fn load(&self, disk: DiskId) -> Load {
        self.loads.get(&disk).copied().unwrap_or_default()
    }

    /// For each disk that takes shards: the symbols it holds and could still take, in bytes. That
    /// is less than its size if others have files on it.
    pub(crate) fn capacities(&self, volume: &Volume) -> BTreeMap<DiskId, u64> {
        let takers = volume.store().takers(0, AllocationClass::User).into_iter();
        takers
            .map(|(disk, space)| {
                (disk.id, self.load(disk.id).bytes + volume.store().symbol_room(space))
            })
            .collect()
    }

    pub(crate) fn shard_bytes(&self) -> u64 {
        self.loads.values().map(|load| load.bytes).sum()
    }
}
