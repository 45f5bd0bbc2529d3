//! Reads the pages of one file's objects, in chunks, and keeps the last few.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use lru::LruCache;

use super::extents::Source;
use super::keys::ObjectId;
use super::requests::Link;
use crate::backend::buffer::PAGE_BYTES;

const CHUNK_PAGES: u32 = 16;
pub(super) const CHUNK_BYTES: usize = CHUNK_PAGES as usize * PAGE_BYTES;
const KEPT_MAX_BYTES: usize = 2 << 20;
/// How many chunks are fetched together.
const BATCH_CHUNKS: usize = 64;
/// How many are fetched once an object is being read in order.
const AHEAD_CHUNKS: usize = 16;
/// What a page reads as if its object is gone or cut short. It fails every checksum, and unlike
/// zeros does not pass for the end of a journal.
const LOST_BYTE: u8 = 0xff;

/// An object, and the number of a chunk in it.
type ChunkId = (ObjectId, u32);

#[derive(Clone)]
pub(super) struct Cache {
    chunks: LruCache<ChunkId, Arc<[u8]>>,
    bytes: usize,
}

impl Default for Cache {
    fn default() -> Self {
        Self { chunks: LruCache::unbounded(), bytes: 0 }
    }
}

impl Cache {
    fn keep_chunk(&mut self, id: ChunkId, bytes: &[u8]) {
        self.bytes += bytes.len();
        self.bytes -= self.chunks.put(id, bytes.into()).map_or(0, |old| old.len());
        while self.bytes > KEPT_MAX_BYTES
            && let Some((_, oldest)) = self.chunks.pop_lru()
        {
            self.bytes -= oldest.len();
        }
    }

    /// Keeps what is known of an object from its start. Of a large one it keeps only the end, where
    /// a journal is read before the next frame is added.
    pub(super) fn keep(&mut self, object: ObjectId, bytes: &[u8]) {
        let count = bytes.len().div_ceil(CHUNK_BYTES);
        let skipped = if count > AHEAD_CHUNKS { count - 1 } else { 0 };
        for (number, chunk) in (0..).zip(bytes.chunks(CHUNK_BYTES)).skip(skipped) {
            self.keep_chunk((object, number), chunk);
        }
    }

    /// The pages that come from these sources, one after another, and the objects that lack some.
    pub(super) fn read(
        &mut self,
        link: &Link,
        file: &str,
        sources: &[Source],
    ) -> io::Result<(Vec<u8>, BTreeSet<ObjectId>)> {
        let mut pages = vec![LOST_BYTE; sources.len() * PAGE_BYTES];
        // For each chunk, the offsets of its wanted pages in it and in `pages`.
        let mut wanted: BTreeMap<ChunkId, Vec<(usize, usize)>> = BTreeMap::new();
        for (to, source) in (0..).step_by(PAGE_BYTES).zip(sources) {
            match source {
                Source::Zeros => pages[to..to + PAGE_BYTES].fill(0),
                Source::Lost => {}
                Source::Stored(at) => {
                    let from = (at.page % CHUNK_PAGES) as usize * PAGE_BYTES;
                    wanted.entry((at.object, at.page / CHUNK_PAGES)).or_default().push((from, to));
                }
            }
        }
        let mut is_found = vec![false; sources.len()];
        let mut copy = |id: &ChunkId, chunk: &[u8]| {
            for &(from, to) in wanted.get(id).into_iter().flatten() {
                if let Some(page) = chunk.get(from..from + PAGE_BYTES) {
                    pages[to..to + PAGE_BYTES].copy_from_slice(page);
                    is_found[to / PAGE_BYTES] = true;
                }
            }
        };
        let mut missing = Vec::new();
        for id in wanted.keys() {
            match self.chunks.get(id) {
                Some(chunk) => copy(id, chunk),
                None => missing.push(*id),
            }
        }
        for batch in missing.chunks(BATCH_CHUNKS) {
            let runs = batch.chunk_by(|one, next| (one.0, one.1 + 1) == *next);
            let mut runs: Vec<_> = runs.map(|run| (run[0], run.len())).collect();
            if let [((object, first @ 1..), count)] = &mut runs[..]
                && self.chunks.contains(&(*object, *first - 1))
            {
                *count = AHEAD_CHUNKS.max(*count);
            }
            let fetched = link.each(&runs, |&((object, first), count)| {
                let offset = u64::from(first) * CHUNK_BYTES as u64;
                link.get(&object.key(file), offset, count * CHUNK_BYTES)
            })?;
            for (((object, first), _), bytes) in runs.into_iter().zip(fetched) {
                for (number, chunk) in (first..).zip(bytes.chunks(CHUNK_BYTES)) {
                    copy(&(object, number), chunk);
                    self.keep_chunk((object, number), chunk);
                }
            }
        }
        let lacking = sources.iter().zip(is_found).filter_map(|(source, is_found)| match source {
            Source::Stored(at) if !is_found => Some(at.object),
            _ => None,
        });
        Ok((pages, lacking.collect()))
    }
}
