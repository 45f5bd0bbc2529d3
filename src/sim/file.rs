//! One simulated file: what the page cache shows, and what the medium holds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;

use crate::backend::PAGE_BYTES;

/// `None` is zeros. Sectors are shared, so that copying a whole world is cheap.
type Sector = Option<Arc<[u8; PAGE_BYTES]>>;

/// What becomes of a disk's unsynced changes when its power goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Dropped,
    Kept,
    /// Each is kept, dropped or torn by itself, which also reorders them.
    Scattered,
}

impl Fate {
    pub(super) fn keeps(self, random: &mut Rng) -> bool {
        self == Self::Kept || (self == Self::Scattered && random.bool())
    }
}

#[derive(Clone, Default)]
struct Bytes {
    size: usize,
    sectors: Vec<Sector>,
}

/// The sector, the part of it, and the part of the caller's buffer, for each sector of a range.
fn pieces(
    offset: usize,
    length: usize,
) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    let sectors = offset / PAGE_BYTES..(offset + length).div_ceil(PAGE_BYTES);
    sectors.filter(move |_| length > 0).map(move |number| {
        let base = number * PAGE_BYTES;
        let (start, end) = (offset.max(base), (offset + length).min(base + PAGE_BYTES));
        (number, start - base..end - base, start - offset..end - offset)
    })
}

impl Bytes {
    fn resize(&mut self, size: usize) {
        self.sectors.resize(size.div_ceil(PAGE_BYTES), None);
        if size < self.size && !size.is_multiple_of(PAGE_BYTES) {
            self.sector(size / PAGE_BYTES)[size % PAGE_BYTES..].fill(0);
        }
        self.size = size;
    }

    fn sector(&mut self, number: usize) -> &mut [u8; PAGE_BYTES] {
        Arc::make_mut(self.sectors[number].get_or_insert_with(|| Arc::new([0; PAGE_BYTES])))
    }

    /// Writes as much as lies within the size.
    fn put(&mut self, bytes: &[u8], offset: usize) {
        let length = bytes.len().min(self.size.saturating_sub(offset));
        for (number, within, part) in pieces(offset, length) {
            self.sector(number)[within].copy_from_slice(&bytes[part]);
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Inode {
    cache: Bytes,
    medium: Bytes,
    /// Each version that a sector has had since the last sync.
    dirty: BTreeMap<usize, Vec<Sector>>,
    /// The least size it was cut to since the last sync.
    cut_to: Option<usize>,
    pub(super) deleted: bool,
    pub(super) bad_sector: Option<usize>,
}

impl Inode {
    pub(super) fn size(&self) -> usize {
        self.cache.size
    }

    /// The bytes of the bad sector, if a range touches it.
    fn bad_bytes(&self, offset: usize, length: usize) -> Option<Range<usize>> {
        let start = self.bad_sector? * PAGE_BYTES;
        let bytes = start..self.size().min(start + PAGE_BYTES);
        (bytes.start.max(offset) < bytes.end.min(offset + length)).then_some(bytes)
    }

    pub(super) fn written_sectors(&self) -> Vec<usize> {
        let sectors = 0..self.medium.sectors.len().min(self.cache.sectors.len());
        sectors.filter(|number| self.medium.sectors[*number].is_some()).collect()
    }

    pub(super) fn can_read(&self, offset: usize, length: usize) -> bool {
        self.bad_bytes(offset, length).is_none()
    }

    /// A write to part of a sector must read the rest. One to all of it heals it.
    pub(super) fn prepare_write(&mut self, offset: usize, length: usize) -> bool {
        let Some(bad) = self.bad_bytes(offset, length) else {
            return true;
        };
        let covers = offset <= bad.start && bad.end <= offset + length;
        self.bad_sector.take_if(|_| covers).is_some()
    }

    pub(super) fn read(&self, buffer: &mut [u8], offset: usize) -> usize {
        let length = buffer.len().min(self.size().saturating_sub(offset));
        for (number, within, part) in pieces(offset, length) {
            match &self.cache.sectors[number] {
                Some(sector) => buffer[part].copy_from_slice(&sector[within]),
                None => buffer[part].fill(0),
            }
        }
        length
    }

    /// The file must be long enough already. A `lost` write shows in the cache and goes no further.
    pub(super) fn write(&mut self, bytes: &[u8], offset: usize, lost: bool) {
        self.cache.put(bytes, offset);
        for (number, ..) in pieces(offset, bytes.len()).filter(|_| !lost) {
            self.soil(number);
        }
    }

    fn soil(&mut self, number: usize) {
        let version = self.cache.sectors[number].clone();
        self.dirty.entry(number).or_default().push(version);
    }

    pub(super) fn resize(&mut self, size: usize) {
        let shrinks = size < self.size();
        self.cache.resize(size);
        if shrinks {
            self.cut_to = Some(self.cut_to.map_or(size, |least| least.min(size)));
            self.bad_sector.take_if(|bad| *bad * PAGE_BYTES >= size);
            self.dirty.split_off(&self.cache.sectors.len());
            if !size.is_multiple_of(PAGE_BYTES) {
                self.soil(size / PAGE_BYTES);
            }
        }
    }

    /// Leaves nothing unsynced, one way or the other. Returns how many sectors were torn.
    pub(super) fn settle(&mut self, fate: Fate, random: &mut Rng) -> u64 {
        if let Some(size) = self.cut_to.take().filter(|_| fate.keeps(random)) {
            self.medium.resize(size);
        }
        if self.cache.size > self.medium.size && fate.keeps(random) {
            self.medium.resize(self.cache.size);
        }
        let mut torn = 0;
        for (number, mut versions) in std::mem::take(&mut self.dirty) {
            if number >= self.medium.sectors.len() {
                break;
            } else if fate == Fate::Kept {
                self.medium.sectors[number] = versions.pop().flatten();
            } else if fate.keeps(random) {
                self.medium.sectors[number] = versions.swap_remove(random.usize(..versions.len()));
            } else if fate == Fate::Scattered && random.bool() {
                let mut garbage = vec![0; random.usize(1..=PAGE_BYTES)];
                random.fill(&mut garbage);
                let start = random.usize(..=PAGE_BYTES - garbage.len()) * random.usize(..2);
                self.medium.put(&garbage, number * PAGE_BYTES + start);
                torn += 1;
            }
        }
        torn
    }

    /// Forgets the cached sectors that count as clean.
    pub(super) fn evict(&mut self) {
        let end = self.cut_to.unwrap_or(usize::MAX);
        for (number, sector) in self.cache.sectors.iter_mut().enumerate() {
            if !self.dirty.contains_key(&number) {
                let stored = self.medium.sectors.get(number);
                *sector = stored.filter(|_| number * PAGE_BYTES < end).cloned().flatten();
            }
        }
    }

    /// A new file with the bytes that this one shows, all of them durable.
    pub(super) fn copy(&self) -> Self {
        Self { cache: self.cache.clone(), medium: self.cache.clone(), ..Self::default() }
    }

    pub(super) fn lose_cache(&mut self) {
        self.cache = self.medium.clone();
    }

    /// Changes the medium behind the cache's back.
    pub(super) fn overwrite(&mut self, bytes: &[u8], offset: usize) {
        self.medium.put(bytes, offset);
    }

    pub(super) fn flip(&mut self, random: &mut Rng) {
        // Much of a file is padding, so look for a byte that is in use.
        let size = self.medium.size;
        for tries_left in (0..8).rev().filter(|_| size > 0) {
            let at = random.usize(..size);
            let byte = &mut self.medium.sector(at / PAGE_BYTES)[at % PAGE_BYTES];
            if *byte != 0 || tries_left == 0 {
                *byte ^= 1 << random.u8(..8);
                return;
            }
        }
    }
}
