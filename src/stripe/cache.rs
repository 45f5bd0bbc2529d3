//! The LRU cache of verified shard bytes, bounded by the memory it holds.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Deref, Range};
use std::sync::Arc;

use lru::LruCache;

use super::shard_names::ShardName;
use crate::backend::Buffer;
use crate::lock::Mutex;

/// What an entry costs beside its bytes.
const ENTRY_BYTES: usize = 256;
/// How many runs in oversized buffers may gather before `insert` calls `tighten` itself.
const LOOSE_MAX: usize = 16;

/// Part of a shared buffer.
#[derive(Clone)]
pub(crate) struct Chunk {
    buffer: Arc<Buffer>,
    range: Range<usize>,
}

impl Chunk {
    pub(super) fn of(buffer: Arc<Buffer>) -> Self {
        Self { range: 0..buffer.len(), buffer }
    }

    pub(crate) fn zeros(length: usize) -> Self {
        Self::from(Buffer::zeroed(length))
    }

    pub(super) fn part(&self, part: Range<usize>) -> Self {
        assert!(part.start <= part.end && part.end <= self.range.len());
        Self {
            buffer: Arc::clone(&self.buffer),
            range: self.range.start + part.start..self.range.start + part.end,
        }
    }

    /// Joins chunks, without a copy if there is only one.
    pub(crate) fn join(chunks: &[Self]) -> Self {
        if let [only] = chunks {
            return only.clone();
        }
        let mut joined = Buffer::scratch(chunks.iter().map(|chunk| chunk.len()).sum());
        let mut at = 0;
        for chunk in chunks {
            joined[at..at + chunk.len()].copy_from_slice(chunk);
            at += chunk.len();
        }
        joined.into()
    }
}

impl From<Buffer> for Chunk {
    fn from(buffer: Buffer) -> Self {
        Self::of(Arc::new(buffer))
    }
}

impl Deref for Chunk {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

/// A shard, and the payload offset at which a run of its bytes starts.
type Key = (ShardName, usize);

struct Entries {
    runs: LruCache<Key, Chunk>,
    starts: BTreeSet<Key>,
    bytes: usize,
    /// The runs whose buffers are much larger than their bytes, oldest first.
    loose: VecDeque<Key>,
}

/// Each entry is a run of bytes in the buffer that it was read into, so neither an insert nor a hit
/// copies anything. Shards never change, so nothing is ever invalidated.
pub(super) struct Cache {
    entries: Mutex<Entries>,
    capacity: usize,
}

fn cost(run: &Chunk) -> usize {
    run.buffer.footprint() + ENTRY_BYTES
}

impl Cache {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: Mutex::new(Entries {
                runs: LruCache::unbounded(),
                starts: BTreeSet::new(),
                bytes: 0,
                loose: VecDeque::new(),
            }),
            capacity,
        }
    }

    /// The longest cached start of the range `bytes`, from one entry. `None` if its first byte is
    /// not in the entry that starts nearest before it.
    pub(super) fn prefix(&self, shard: ShardName, bytes: &Range<usize>) -> Option<Chunk> {
        let mut entries = self.entries.lock();
        let key = *entries.starts.range((shard, 0)..=(shard, bytes.start)).next_back()?;
        let end = bytes.end.min(key.1 + entries.runs.peek(&key)?.len());
        (end > bytes.start)
            .then(|| entries.runs.get(&key))
            .flatten()
            .map(|run| run.part(bytes.start - key.1..end - key.1))
    }

    pub(super) fn insert(&self, shard: ShardName, start: usize, run: Chunk) {
        let mut entries = self.entries.lock();
        if run.buffer.footprint() > run.len() + run.len() / 4 {
            entries.loose.push_back((shard, start));
        }
        entries.bytes += cost(&run);
        entries.starts.insert((shard, start));
        if let Some(replaced) = entries.runs.put((shard, start), run) {
            entries.bytes -= cost(&replaced);
        }
        while entries.bytes > self.capacity
            && let Some((key, evicted)) = entries.runs.pop_lru()
        {
            entries.starts.remove(&key);
            entries.bytes -= cost(&evicted);
        }
        if entries.loose.len() > LOOSE_MAX {
            drop(entries);
            self.tighten();
        }
    }

    /// Copies small runs into buffers of their exact size. The padding that aligned them for direct
    /// I/O would otherwise take up to half of the cache.
    pub(super) fn tighten(&self) {
        let mut entries = self.entries.lock();
        while let Some(key) = entries.loose.pop_front() {
            let Some(loose) = entries.runs.peek(&key).cloned() else { continue };
            let tight = parking_lot::MutexGuard::unlocked(entries.raw(), || {
                Buffer::from(loose.to_vec()).into()
            });
            let Entries { runs, bytes, .. } = &mut *entries;
            if let Some(run) = runs.peek_mut(&key).filter(|run| run.len() == loose.len()) {
                *bytes = *bytes - cost(run) + cost(&tight);
                *run = tight;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripe::record::StripeId;

    #[test]
    fn the_least_recently_used_run_goes_first() {
        let shard = ShardName { stripe: StripeId(1), salt: 0, node: 0 };
        let cache = Cache::new(2 * (1000 + ENTRY_BYTES));
        cache.insert(shard, 0, Chunk::zeros(1000));
        cache.insert(shard, 1000, Chunk::zeros(1000));
        assert_eq!(cache.prefix(shard, &(900..1100)).unwrap().len(), 100);
        cache.insert(shard, 5000, Chunk::zeros(1000));
        let held =
            [0, 1000, 2000, 5000].map(|start| cache.prefix(shard, &(start..start + 1)).is_some());
        assert_eq!(held, [true, false, false, true]);
    }

    #[test]
    fn small_runs_come_to_cost_only_their_bytes() {
        let shard = ShardName { stripe: StripeId(1), salt: 0, node: 0 };
        let cache = Cache::new(usize::MAX);
        for block in 0..100 {
            let mut run = Buffer::zeroed(4096);
            run.fill(block as u8);
            cache.insert(shard, block * 4096, run.into());
            assert!(cache.entries.lock().loose.len() <= LOOSE_MAX);
        }
        cache.tighten();
        assert_eq!(cache.entries.lock().bytes, 100 * (4096 + ENTRY_BYTES));
        assert_eq!(*cache.prefix(shard, &(7 * 4096..8 * 4096)).unwrap(), [7; 4096]);
    }
}
