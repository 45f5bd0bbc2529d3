//! Chooses the disks of a stripe, and says how much room the pool has.
//!
//! A stripe's files are allocated before any data is accepted into it, so that a full disk is
//! reported to the writer at once and what was accepted can always be sealed. Each disk keeps a
//! reserve: compaction may use half of it, and the rest is for metadata.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::record::{Stripe, StripeId};
use super::shard_layout::{ShardLayout, full_symbol_bytes, short_symbol_bytes};
use super::shard_names::ShardName;
use super::store::Store;
use crate::backend::{PAGE_BYTES, Space, is_full, is_shortage};
use crate::code::Geometry;
use crate::disk::{Disk, DiskId, DiskKind, MemberStatus};
use crate::error::{Error, Result};

const RESERVE_MIN_BYTES: u64 = 1 << 20;
const RESERVE_MAX_BYTES: u64 = 1 << 30;
/// The most that all the shards of a stripe hold together. It bounds the memory needed to seal,
/// repair or heal one.
pub(super) const ENCODED_MAX_BYTES: usize = 48 << 20;

/// Who is asking for room, which decides how much of each disk's reserve may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AllocationClass {
    User,
    /// Compaction and repair, which must go on when the pool is full.
    Upkeep,
}

/// How many bytes of user data a new stripe is to hold.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Capacity {
    /// As many as a stripe may, and the disks have room for.
    Full,
    /// Like `Full`, but no more than this.
    AtMost(usize),
    Exactly(usize),
}

/// Where an unsealed stripe will go.
#[derive(Clone, Debug)]
pub(crate) struct Placement {
    pub(super) geometry: Geometry,
    /// The largest symbols that the allocated files can take.
    pub(super) symbol_bytes: usize,
    pub(super) salt: u32,
    pub(super) disks: Vec<DiskId>,
    pub(super) class: AllocationClass,
    is_encrypted: bool,
}

impl Placement {
    pub(super) fn capacity(&self) -> usize {
        self.geometry.data_symbols() * self.symbol_bytes
    }

    /// The symbol size that so many bytes are encoded with.
    pub(super) fn symbol_bytes_for(&self, stored: usize) -> usize {
        short_symbol_bytes(self.geometry, stored, self.is_encrypted).min(self.symbol_bytes)
    }

    /// What so many bytes are padded to before they are encoded.
    pub(super) fn padded_bytes(&self, stored: usize) -> usize {
        self.symbol_bytes_for(stored) * self.geometry.data_symbols()
    }

    pub(super) fn shard_name(&self, stripe: StripeId, node: usize) -> ShardName {
        ShardName { stripe, salt: self.salt, node }
    }
}

/// The most bytes that stripes of this width can put on any one disk, given the disks' sizes.
pub(crate) fn stripe_level(sizes: &[u64], width: usize) -> u64 {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable_by_key(|&size| Reverse(size));
    // A stripe has at most one shard on each disk, so the largest disks may not fill. Leave out the
    // k largest, and spread the rest over the other `width - k` shards: the least result is the
    // level.
    let level_without = |largest: usize| {
        sizes.iter().skip(largest).map(|&size| u128::from(size)).sum::<u128>()
            / (width - largest) as u128
    };
    (0..width).map(level_without).min().map_or(0, |level| u64::try_from(level).unwrap_or(u64::MAX))
}

/// The raw bytes of disks of these sizes that stripes of a width can fill.
pub(crate) fn stripe_capacity(sizes: &[u64], width: usize) -> u64 {
    stripe_level(sizes, width).saturating_mul(width as u64)
}

/// The space on a disk that users' stripes may not take, apart from the index's headroom.
fn base_reserve(space: Space) -> u64 {
    (space.total / 32).clamp(RESERVE_MIN_BYTES.min(space.total / 4), RESERVE_MAX_BYTES)
}

/// The member's disk, if new shards may be put on it.
fn taker(member: &MemberStatus) -> Option<&Arc<Disk>> {
    member.disk.as_ref().filter(|disk| disk.is_in_service() && member.takes_shards())
}

impl Store {
    /// What is left of a disk's space for shards.
    pub(crate) fn room(&self, space: Space, class: AllocationClass) -> Space {
        let base = if class == AllocationClass::User {
            base_reserve(space)
        } else {
            base_reserve(space) / 2
        };
        let reserve = base + self.index_headroom.load(Relaxed);
        Space {
            total: space.total.saturating_sub(reserve),
            free: space.free.saturating_sub(reserve),
        }
    }

    /// The room that upkeep has on a disk, less an eighth of the reserve, which must stay its own.
    pub(crate) fn room_for_records(&self, space: Space) -> u64 {
        self.room(space, AllocationClass::Upkeep).free.saturating_sub(base_reserve(space) / 8)
    }

    /// The reserve of the smallest data disk, which the journal must stay well inside.
    pub(crate) fn least_reserve(&self) -> u64 {
        self.disks
            .members()
            .iter()
            .filter(|member| member.kind == DiskKind::Data && member.space.total > 0)
            .map(|member| base_reserve(member.space))
            .min()
            .unwrap_or(RESERVE_MAX_BYTES)
    }

    /// The layout of a full stripe that has a shard on the smallest disk.
    fn full_layout(&self, geometry: Geometry) -> ShardLayout {
        let shard_max = (self.least_reserve() as usize / 4).min(ENCODED_MAX_BYTES / geometry.n());
        let symbol_bytes = full_symbol_bytes(geometry, self.stripe_bytes, shard_max);
        ShardLayout::new(geometry, symbol_bytes.max(1), self.disks.keys.is_some())
    }

    /// The bytes of user data in a full stripe of the present geometry.
    pub(crate) fn full_stripe_bytes(&self) -> usize {
        let geometry = self.disks.geometry();
        self.full_layout(geometry).symbol_bytes * geometry.data_symbols()
    }

    /// The fraction of a new shard's file that is symbols, and not tables.
    pub(crate) fn symbol_share(&self) -> f64 {
        let layout = self.full_layout(self.disks.geometry());
        layout.payload_bytes() as f64 / layout.file_bytes() as f64
    }

    /// The bytes of symbols that users can still put on a disk.
    pub(crate) fn symbol_room(&self, space: Space) -> u64 {
        (self.room(space, AllocationClass::User).free as f64 * self.symbol_share()) as u64
    }

    /// How many bytes of user data fit in a geometry, given each disk's room for `symbols` in
    /// bytes.
    pub(crate) fn user_bytes(symbols: &[u64], geometry: Geometry) -> u64 {
        // While fewer disks are present than the width, stripes are written short of shards.
        let level = stripe_level(symbols, geometry.n().min(symbols.len()));
        (level as f64 * geometry.n() as f64 / geometry.space_factor()) as u64
    }

    /// The pool's size and free space in user bytes, as last measured.
    pub(crate) fn usable(&self) -> Space {
        let members = self.disks.members();
        let counted =
            members.iter().filter(|member| member.disk.is_some() && member.takes_shards());
        let (totals, frees): (Vec<u64>, Vec<u64>) = counted
            .map(|member| self.room(member.space, AllocationClass::User))
            .map(|room| (room.total, room.free))
            .unzip();
        let (geometry, share) = (self.disks.geometry(), self.symbol_share());
        let usable = |raw: &[u64]| (Self::user_bytes(raw, geometry) as f64 * share) as u64;
        Space { total: usable(&totals), free: usable(&frees) }
    }

    /// The disks that take new shards and have room for one of this size, emptiest first.
    pub(crate) fn takers(
        &self,
        shard_bytes: u64,
        class: AllocationClass,
    ) -> Vec<(Arc<Disk>, Space)> {
        let members = self.disks.members();
        let roomy =
            members.iter().filter(|member| self.room(member.space, class).free >= shard_bytes);
        let mut takers: Vec<_> =
            roomy.filter_map(|member| Some((Arc::clone(taker(member)?), member.space))).collect();
        takers.sort_by_key(|(_, space)| Reverse(self.room(*space, class).free));
        takers
    }

    /// Whether a stripe could be placed, as last measured.
    pub(crate) fn has_room_for(&self, class: AllocationClass) -> bool {
        self.choose(class, Capacity::Full, &[]).is_ok()
    }

    /// Places a stripe and allocates its files. `rotation` shifts which disk gets which node, so
    /// that parity does not always land on the same disks.
    pub(crate) fn place(
        &self,
        id: StripeId,
        rotation: usize,
        class: AllocationClass,
        capacity: Capacity,
    ) -> Result<Placement> {
        let mut full = Vec::new();
        loop {
            self.disks.measure();
            self.disks.require_quorum(Disk::is_in_service)?;
            let mut placement = self.choose(class, capacity, &full)?;
            placement.salt = self.disks.machine.random() as u32;
            placement.disks.sort_unstable();
            placement.disks.rotate_left(rotation % placement.geometry.n());
            let refused = self.allocate(id, &placement);
            if refused.as_ref().is_ok_and(Vec::is_empty) {
                return Ok(placement);
            }
            self.abandon(id, &placement);
            full.extend(refused?);
        }
    }

    /// Picks the disks and the symbol size of a stripe, avoiding those known to be `full`.
    fn choose(
        &self,
        class: AllocationClass,
        capacity: Capacity,
        full: &[DiskId],
    ) -> Result<Placement> {
        let geometry = self.disks.geometry();
        let (length, stripe_max) = match capacity {
            Capacity::Full => (None, self.stripe_bytes),
            Capacity::AtMost(bytes) => (None, self.stripe_bytes.min(bytes)),
            Capacity::Exactly(bytes) => (Some(bytes), bytes),
        };
        let is_encrypted = self.disks.keys.is_some();
        let least = ShardLayout::new(
            geometry,
            length.map_or(1, |length| short_symbol_bytes(geometry, length, is_encrypted)),
            is_encrypted,
        );
        let mut takers = self.takers(least.file_bytes() + 2 * PAGE_BYTES as u64, class);
        takers.retain(|(disk, _)| !full.contains(&disk.id));
        takers.truncate(geometry.n());
        // If too few disks take shards, fill up with members that are away, whose shards will be
        // repaired later. A disk that is only full is never used to fill up.
        let members = self.disks.members();
        let away = members
            .iter()
            .filter(|member| member.takes_shards() && taker(member).is_none())
            .map(|member| member.id);
        let mut disks: Vec<DiskId> = takers.iter().map(|(disk, _)| disk.id).collect();
        disks.extend(away.filter(|id| takers.iter().all(|(disk, _)| disk.id != *id)));
        disks.truncate(geometry.n());
        // Every disk holds the whole index, however few shards it takes. So user writes, which grow
        // the index, are refused once more disks than the parity are running out of room for it.
        let is_outgrown = |member: &&MemberStatus| {
            member.space.total > 0
                && member.takes_shards()
                && member.space.free
                    < base_reserve(member.space) / 4 + self.index_headroom.load(Relaxed)
        };
        let outgrown = members.iter().filter(is_outgrown).count();
        if disks.len() < geometry.n()
            || takers.len() < geometry.d()
            || (class == AllocationClass::User && outgrown > geometry.parity())
        {
            return Err(Error::NoSpace);
        }
        // Small enough that compaction can write two stripes in its half of the reserve.
        let limit = |(_, space): &(Arc<Disk>, Space)| {
            self.room(*space, class).free.min(base_reserve(*space) / 4)
        };
        let shard_max = takers.iter().map(limit).min().unwrap_or(0) as usize;
        let shard_max = shard_max.min(ENCODED_MAX_BYTES / geometry.n());
        let symbol_bytes = if length.is_some() {
            least.symbol_bytes
        } else {
            full_symbol_bytes(geometry, stripe_max, shard_max).max(1)
        };
        Ok(Placement { geometry, symbol_bytes, salt: 0, disks, class, is_encrypted })
    }

    /// Reserves room for each shard on its disk. Returns the disks that turned out to be full.
    fn allocate(&self, id: StripeId, placement: &Placement) -> Result<Vec<DiskId>> {
        let size =
            ShardLayout::new(placement.geometry, placement.symbol_bytes, placement.is_encrypted)
                .file_bytes();
        let start = |(node, disk): (usize, &DiskId)| {
            let disk = self.disks.get(*disk).filter(|disk| disk.is_in_service())?;
            let key = placement.shard_name(id, node).key();
            let pending = disk.write_shards(move |shards| shards.reserve(&key, size));
            Some((disk, pending))
        };
        let started: Vec<_> = placement.disks.iter().enumerate().filter_map(start).collect();
        let (mut full, mut shortage) = (Vec::new(), None);
        for (disk, pending) in started {
            match disk.settle(pending) {
                Err(error) if is_full(&error) => full.push(disk.id),
                Err(error) if is_shortage(&error) => shortage = Some(error),
                _ => {}
            }
        }
        shortage.map_or(Ok(full), |error| Err(Error::io("cannot begin a stripe", error)))
    }

    /// Whether a stripe is so far short of full that it is worth merging with others.
    pub(crate) fn is_short(&self, stripe: &Stripe) -> bool {
        let geometry = stripe.record.geometry;
        let full = self.full_layout(geometry).symbol_bytes * geometry.data_symbols();
        (stripe.record.length as usize) < full / 4
    }

    /// Deletes the files of a placement that will not be used.
    pub(crate) fn abandon(&self, id: StripeId, placement: &Placement) {
        let shards = placement.disks.iter().enumerate();
        self.delete(shards.filter_map(|(node, disk)| {
            Some((self.disks.get(*disk)?, placement.shard_name(id, node)))
        }));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn capacity_is_bounded_by_one_shard_a_disk() {
        assert_eq!(stripe_capacity(&[1, 1, 2, 2, 4, 4, 4, 4], 6), 18);
        assert_eq!(stripe_capacity(&[10, 10, 10, 10, 10, 1], 6), 6);
        assert_eq!(stripe_capacity(&[6; 7], 6), 42);
        assert_eq!(stripe_capacity(&[6; 5], 6), 0);
    }
}
