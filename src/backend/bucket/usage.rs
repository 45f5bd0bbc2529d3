//! How full a store is, as far as listings, puts and deletes have shown.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::time::Duration;

use crate::backend::traits::Space;
use crate::checksum::Place;

/// The size of a store that was given none: more than any disk beside it.
const UNLIMITED_BYTES: u64 = 1 << 50;
/// How many shards' sizes are kept. Others count as the mean of their folder until it is listed.
const SIZES_MAX: usize = 1 << 16;
/// For so long after a server has had no room for a shard, it is sent no other.
pub(crate) const FULL_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
struct Sum {
    bytes: u64,
    count: u64,
    /// Some of its shards' sizes were not kept.
    is_partial: bool,
}

#[derive(Default)]
pub(super) struct Usage {
    size: Option<u64>,
    pub(super) file_bytes: u64,
    shard_bytes: u64,
    folders: BTreeMap<String, Sum>,
    /// By the hash of a key, with the hash of its folder.
    sizes: HashMap<u64, (u64, u64)>,
    reserved: BTreeMap<String, u64>,
    /// The uptime until which the server is taken to be full, unless a shard is deleted.
    full_until: Duration,
}

fn hash(text: &str) -> u64 {
    Place::TOP.checksum(text.as_bytes())
}

pub(super) fn folder_of(key: &str) -> &str {
    key.rfind('/').map_or("", |at| &key[..=at])
}

impl Usage {
    pub(super) fn new(size: Option<u64>) -> Self {
        Self { size, ..Self::default() }
    }

    pub(super) fn space(&self) -> Space {
        let total = self.size.unwrap_or(UNLIMITED_BYTES);
        let parts = [self.file_bytes, self.shard_bytes].into_iter();
        let free = parts.chain(self.reserved.values().copied()).fold(total, u64::saturating_sub);
        Space { total, free }
    }

    /// Notes that the server had no room for a shard.
    pub(super) fn note_full(&mut self, now: Duration) {
        self.full_until = now + FULL_PAUSE;
    }

    /// Fails for a while after that, since each attempt would upload a whole shard in vain.
    pub(super) fn require_not_full(&self, now: Duration) -> io::Result<()> {
        if now < self.full_until {
            let text = "its server is full, or its quota is reached";
            return Err(io::Error::new(io::ErrorKind::StorageFull, text));
        }
        Ok(())
    }

    /// Sets room aside for a shard until it is put or deleted.
    pub(super) fn reserve(&mut self, key: &str, size: u64) -> io::Result<()> {
        let Some(total) = self.size else { return Ok(()) };
        let reserved = self.reserved.get(key).copied().unwrap_or(0);
        let stored = self.sizes.get(&hash(key)).map_or(0, |(_, size)| *size);
        let more = size.saturating_sub(stored);
        if more.saturating_sub(reserved) > self.space().free {
            let text = format!("it has reached the {total} bytes of `size=` in its URL");
            return Err(io::Error::new(io::ErrorKind::StorageFull, text));
        }
        self.reserved.insert(key.to_owned(), more.max(reserved));
        Ok(())
    }

    /// The keys under a prefix that have room set aside, without that prefix.
    pub(super) fn reserved_in(&self, prefix: &str) -> Vec<String> {
        self.reserved.keys().filter_map(|key| Some(key.strip_prefix(prefix)?.to_owned())).collect()
    }

    fn add(&mut self, key: &str, size: u64) {
        let sum = self.folders.entry(folder_of(key).to_owned()).or_default();
        (sum.bytes, sum.count) = (sum.bytes.saturating_add(size), sum.count + 1);
        self.shard_bytes = self.shard_bytes.saturating_add(size);
        if self.sizes.len() < SIZES_MAX {
            self.sizes.insert(hash(key), (hash(folder_of(key)), size));
        } else {
            sum.is_partial = true;
        }
    }

    pub(super) fn note_put(&mut self, key: &str, size: u64) {
        if self.sizes.contains_key(&hash(key)) {
            self.note_delete(key);
        }
        self.reserved.remove(key);
        self.add(key, size);
    }

    pub(super) fn note_delete(&mut self, key: &str) {
        let was_reserved = self.reserved.remove(key).is_some();
        let Some(sum) = self.folders.get_mut(folder_of(key)) else { return };
        let size = match self.sizes.remove(&hash(key)) {
            Some((_, size)) => size.min(sum.bytes),
            None if sum.is_partial && !was_reserved => sum.bytes / sum.count.max(1),
            None => return,
        };
        self.full_until = Duration::ZERO;
        (sum.bytes, sum.count) = (sum.bytes - size, sum.count.saturating_sub(1));
        self.shard_bytes = self.shard_bytes.saturating_sub(size);
        if sum.count == 0 {
            self.folders.remove(folder_of(key));
        }
    }

    /// Replaces what is known of a folder, whose name ends in `/`.
    pub(super) fn note_listing(&mut self, folder: &str, shards: &[(String, u64)]) {
        if let Some(old) = self.folders.remove(folder) {
            self.shard_bytes = self.shard_bytes.saturating_sub(old.bytes);
            let own = hash(folder);
            self.sizes.retain(|_, (folder, _)| *folder != own);
        }
        shards.iter().for_each(|(name, size)| self.add(&format!("{folder}{name}"), *size));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_server_is_spared_until_time_passes_or_a_shard_is_deleted() {
        let (mut usage, now) = (Usage::new(None), Duration::from_secs(100));
        usage.note_put("shards/0/a", 100);
        usage.note_full(now);
        assert_eq!(usage.require_not_full(now).unwrap_err().kind(), io::ErrorKind::StorageFull);
        usage.require_not_full(now + FULL_PAUSE).unwrap();
        usage.note_delete("shards/0/never-put");
        assert!(usage.require_not_full(now).is_err());
        usage.note_delete("shards/0/a");
        usage.require_not_full(now).unwrap();
    }
}
