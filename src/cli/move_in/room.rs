//! Predicts the room on the pool's disks as files move from their filesystems into the pool.

use std::cmp::Reverse;
use std::path::Path;

use super::sites::Sites;
use crate::backend::{mount_of, printable};
use crate::service::Rooms;
use crate::stripe::stripe_level;

/// What a file's records take of every disk: the index is on each, with room to be rewritten.
const INDEX_BYTES_PER_NAME: i64 = 500;
/// A large file is spread in this many pieces, each over the disks that then have the most room.
const PIECES_MAX: u64 = 64;
const PIECE_MIN_BYTES: u64 = 1 << 20;
/// The part of the free space that is not counted on, since the last stripes are small.
const MARGIN_SHARE: u64 = 50;

#[derive(Clone)]
struct Disk {
    name: String,
    device: Option<u64>,
    room: i64,
}

#[derive(Clone)]
pub(super) struct Room {
    disks: Vec<Disk>,
    width: usize,
    shard_share: f64,
}

impl Room {
    pub(super) fn new(rooms: &Rooms, sites: &Sites) -> Self {
        let disk = |path: &Path, room| {
            let device = mount_of(&sites.mounts, path).map(|mount| mount.device);
            Disk { name: printable(path), device, room }
        };
        let disks = rooms.disks.iter().map(|(path, room)| disk(path.as_ref(), *room)).collect();
        Self { disks, width: rooms.width.max(1), shard_share: rooms.shard_share }
    }

    /// The bytes of data that the pool can take.
    pub(super) fn free(&self) -> u64 {
        let rooms: Vec<u64> = self.disks.iter().map(|disk| disk.room.max(0) as u64).collect();
        let free = (stripe_level(&rooms, self.width) as f64 / self.shard_share) as u64;
        free - free / MARGIN_SHARE
    }

    /// The room of the pool's disk on a device. A device that has none is in no need of room.
    pub(super) fn on(&self, device: u64) -> i64 {
        let there = self.disks.iter().filter(|disk| disk.device == Some(device));
        there.map(|disk| disk.room).min().unwrap_or(i64::MAX)
    }

    /// The name of the disk with the least room.
    pub(super) fn fullest(&self) -> &str {
        self.disks.iter().min_by_key(|disk| disk.room).map_or("", |disk| &disk.name)
    }

    /// Notes that the pool has taken this much data, under so many names.
    pub(super) fn fill(&mut self, bytes: u64, names: usize) {
        let pieces = bytes.div_ceil(PIECE_MIN_BYTES).min(PIECES_MAX);
        for _ in 0..pieces {
            let shard = (bytes as f64 / pieces as f64 * self.shard_share).ceil() as i64;
            self.disks.sort_by_key(|disk| Reverse(disk.room));
            self.disks.iter_mut().take(self.width).for_each(|disk| disk.room -= shard);
        }
        self.disks.iter_mut().for_each(|disk| disk.room -= INDEX_BYTES_PER_NAME * names as i64);
    }

    /// Notes that this much data is about to be deleted from the pool.
    pub(super) fn refund(&mut self, bytes: u64) {
        let each = bytes as f64 * self.shard_share * self.width as f64 / self.disks.len() as f64;
        self.disks.iter_mut().for_each(|disk| disk.room = disk.room.saturating_add(each as i64));
    }

    /// Notes that this much was deleted from a device.
    pub(super) fn vacate(&mut self, device: u64, bytes: u64) {
        let is_there = |disk: &Disk| disk.device == Some(device);
        let sharers = self.disks.iter().filter(|disk| is_there(disk)).count() as u64;
        for disk in self.disks.iter_mut().filter(|disk| is_there(disk)) {
            disk.room = disk.room.saturating_add_unsigned(bytes / sharers);
        }
    }
}
