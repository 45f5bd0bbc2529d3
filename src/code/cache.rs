//! A least-recently-used cache of compiled plans, bounded by their size in memory.
//!
//! It holds at most its budget, or one plan if that alone is larger.

use std::hash::Hash;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

/// Charged to every entry for its key and bookkeeping.
const ENTRY_BYTES: usize = 256;

struct Entries<K, V> {
    by_use: LruCache<K, (Arc<V>, usize)>,
    size_bytes: usize,
}

pub(super) struct Cache<K, V> {
    budget_bytes: usize,
    entries: Mutex<Entries<K, V>>,
}

impl<K: Hash + Eq, V> Cache<K, V> {
    pub(super) fn new(budget_bytes: usize) -> Self {
        let entries = Entries { by_use: LruCache::unbounded(), size_bytes: 0 };
        Cache { budget_bytes, entries: Mutex::new(entries) }
    }

    pub(super) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.entries.lock().by_use.get(key).map(|(value, _)| Arc::clone(value))
    }

    /// Plans are compiled outside the lock, so two threads may both insert the same one.
    pub(super) fn insert(&self, key: K, size_bytes: usize, value: V) -> Arc<V> {
        let (value, size_bytes) = (Arc::new(value), size_bytes + ENTRY_BYTES);
        let entries = &mut *self.entries.lock();
        entries.size_bytes += size_bytes;
        if let Some((_, replaced)) = entries.by_use.put(key, (Arc::clone(&value), size_bytes)) {
            entries.size_bytes -= replaced;
        }
        while entries.size_bytes > self.budget_bytes
            && entries.by_use.len() > 1
            && let Some((_, (_, evicted))) = entries.by_use.pop_lru()
        {
            entries.size_bytes -= evicted;
        }
        value
    }
}
