//! Makes a new tree from an old one and a sorted batch of changes, in one pass.

use super::allocator::{Allocator, Bitmap};
use super::page::{CAPACITY_BYTES, Page, PageNumber, Pair, Pointer, stored_bytes};
use super::tree::{Pages, Tree, pointer_in};
use crate::error::Result;

/// Rewritten entries that fill less than this are merged with those of the next page.
const UNDERFULL_BYTES: usize = CAPACITY_BYTES / 3;
/// Rewritten neighbours are packed together, up to this much at a time.
const RUN_MAX_BYTES: usize = 32 * CAPACITY_BYTES;
/// The most pages that one checkpoint moves just to shrink the file.
const MOVES_MAX: u32 = 8192;

/// A key, and its new value or `None` to delete it.
type Change<'a> = (&'a [u8], Option<&'a [u8]>);

pub(crate) struct Update<'a> {
    pub(crate) pages: &'a dyn Pages,
    /// Stores a page.
    pub(crate) write: &'a mut dyn FnMut(PageNumber, Vec<u8>) -> Result<Pointer>,
    /// Starts as a copy of the old tree's allocator.
    pub(crate) allocator: Allocator,
    /// Pages from this one on are moved down, if it is given.
    pub(crate) vacate_from: Option<PageNumber>,
    /// How many bytes of entries a page holds.
    pub(crate) capacity_bytes: usize,
}

impl Update<'_> {
    pub(crate) fn apply(
        mut self,
        tree: Tree,
        bitmaps: &[Bitmap],
        changes: &[Change<'_>],
    ) -> Result<(Tree, Vec<Bitmap>, Allocator)> {
        let old = self.allocator.clone();
        let mut moves_left = MOVES_MAX;
        let mut height = tree.height;
        let tree = if changes.is_empty() && self.vacate_from.is_none() {
            tree
        } else {
            let mut entries = match tree.top {
                Some(top) => self.rewrite(top, height, changes, &mut moves_left)?,
                None => merge(std::iter::empty(), changes),
            };
            // `entries` are to go into pages at `height`. A lone pointer needs no page above it.
            while entries.len() > 1 || (height == 0 && !entries.is_empty()) {
                entries = self.pack(&entries)?;
                height += 1;
            }
            let top = entries.first().map(|(_, value)| pointer_in(value)).transpose()?;
            Tree { top, height: if top.is_some() { height - 1 } else { 0 } }
        };
        let bitmaps = self.allocator.finish(&old, bitmaps, self.write)?;
        Ok((tree, bitmaps, self.allocator))
    }

    /// Applies changes to the subtree at `pointer`, and releases that page. Returns the page's new
    /// entries, for the caller to pack.
    fn rewrite(
        &mut self,
        pointer: Pointer,
        height: u8,
        mut changes: &[Change<'_>],
        moves_left: &mut u32,
    ) -> Result<Vec<Pair>> {
        let page = self.pages.load(pointer)?;
        self.allocator.release(pointer.page);
        if height == 0 {
            return Ok(merge(page.pairs(), changes));
        }
        let (mut children, mut run, mut run_bytes) = (Vec::new(), Vec::new(), 0);
        for (at, child) in page.pairs().enumerate() {
            let count = if at + 1 < page.count() {
                changes.partition_point(|(key, _)| *key < page.key(at + 1))
            } else {
                changes.len()
            };
            let (own, rest) = changes.split_at(count);
            changes = rest;
            let pointer = pointer_in(&child.1)?;
            let moved = own.is_empty() && *moves_left > 0 && self.must_move(pointer, height - 1)?;
            *moves_left -= u32::from(moved);
            let kept = own.is_empty() && !moved && (run.is_empty() || run_bytes >= UNDERFULL_BYTES);
            if kept || run_bytes >= RUN_MAX_BYTES {
                children.extend(self.pack(&std::mem::take(&mut run))?);
                run_bytes = 0;
            }
            if kept {
                children.push(child);
            } else {
                let entries = self.rewrite(pointer, height - 1, own, moves_left)?;
                run_bytes += entries.iter().map(stored_bytes).sum::<usize>();
                run.extend(entries);
            }
        }
        children.extend(self.pack(&run)?);
        Ok(children)
    }

    /// Whether a page, or any beneath it, lies in the part of the file that is being vacated.
    fn must_move(&self, pointer: Pointer, height: u8) -> Result<bool> {
        let Some(from) = self.vacate_from else {
            return Ok(false);
        };
        if pointer.page >= from || height == 0 {
            return Ok(pointer.page >= from);
        }
        for (_, value) in self.pages.load(pointer)?.pairs() {
            if self.must_move(pointer_in(&value)?, height - 1)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Spreads entries evenly over as few pages as hold them, and returns the pointers to those.
    fn pack(&mut self, mut entries: &[Pair]) -> Result<Vec<Pair>> {
        let mut left: usize = entries.iter().map(stored_bytes).sum();
        let mut pointers = Vec::new();
        while let Some((first, _)) = entries.first() {
            let share = left.div_ceil(left.div_ceil(self.capacity_bytes));
            let (mut count, mut size) = (0, 0);
            while size < share
                && (count == 0 || size + stored_bytes(&entries[count]) <= self.capacity_bytes)
            {
                size += stored_bytes(&entries[count]);
                count += 1;
            }
            let pointer =
                (self.write)(self.allocator.allocate()?, Page::encode(&entries[..count]))?;
            pointers.push((first.clone(), pointer.to_bytes()));
            (entries, left) = (&entries[count..], left - size);
        }
        Ok(pointers)
    }
}

fn merge(stored: impl Iterator<Item = Pair>, changes: &[Change<'_>]) -> Vec<Pair> {
    let mut stored = stored.peekable();
    let mut merged = Vec::new();
    for &(key, value) in changes {
        merged.extend(std::iter::from_fn(|| stored.next_if(|(other, _)| **other < *key)));
        stored.next_if(|(other, _)| **other == *key);
        merged.extend(value.map(|value| (key.to_vec(), value.to_vec())));
    }
    merged.extend(stored);
    merged
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::{BTreeMap, BTreeSet};
    use std::ops::Bound;
    use std::sync::Arc;

    use super::*;
    use crate::checksum::Place;

    #[derive(Default)]
    struct Memory(RefCell<BTreeMap<PageNumber, Vec<u8>>>);

    impl Pages for Memory {
        fn load(&self, pointer: Pointer) -> Result<Arc<Page>> {
            let bytes = self.0.borrow()[&pointer.page].clone();
            assert_eq!(
                Place::TOP.checksum(&bytes),
                pointer.checksum,
                "a page in use was overwritten"
            );
            Ok(Arc::new(Page::parse(bytes).unwrap()))
        }
    }

    fn contents(tree: Tree, memory: &Memory) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let mut cursor = tree.cursor(memory, &[], &[0xff; 5]);
        let mut found = BTreeMap::new();
        while let Some(entry) = cursor.peek().unwrap() {
            found.insert(entry.key().to_vec(), entry.value().to_vec());
            cursor.advance();
        }
        found
    }

    #[test]
    fn the_tree_follows_a_map_as_it_grows_and_shrinks_and_leaks_no_page() {
        let mut random = fastrand::Rng::with_seed(1);
        let memory = Memory::default();
        let (mut tree, mut bitmaps, mut allocator) =
            (Tree::default(), Vec::new(), Allocator::default());
        let mut model = BTreeMap::new();
        let key = |number: u32| [number.to_be_bytes().as_slice(), &[7; 250]].concat();
        let mut tallest = 0;
        for round in 0..60 {
            let mut batch = BTreeMap::new();
            for _ in 0..random.usize(..if round % 3 == 0 { 5 } else { 800 }) {
                let value = (random.u32(..60) > round * 3 / 2)
                    .then(|| vec![round as u8; random.usize(..2051)]);
                batch.insert(key(random.u32(..5000)), value);
            }
            if round >= 55 {
                batch.extend(
                    model
                        .keys()
                        .skip(57usize.saturating_sub(round as usize))
                        .map(|key: &Vec<u8>| (key.clone(), None)),
                );
            }
            let changes: Vec<_> =
                batch.iter().map(|(key, value)| (key.as_slice(), value.as_deref())).collect();
            let mut write = |page, bytes: Vec<u8>| {
                let checksum = Place::TOP.checksum(&bytes);
                memory.0.borrow_mut().insert(page, bytes);
                Ok(Pointer { page, checksum })
            };
            let vacate_from = (round % 5 == 4).then(|| PageNumber(allocator.used_pages() + 8));
            let old = tree;
            (tree, bitmaps, allocator) = Update {
                pages: &memory,
                write: &mut write,
                allocator,
                vacate_from,
                capacity_bytes: CAPACITY_BYTES,
            }
            .apply(tree, &bitmaps, &changes)
            .unwrap();
            assert_eq!(contents(old, &memory), model, "the old tree must outlive the update");
            for (key, value) in batch {
                match value {
                    Some(value) => model.insert(key, value),
                    None => model.remove(&key),
                };
            }
            assert_eq!(contents(tree, &memory), model);
            let probe = key(random.u32(..5000));
            let found = tree
                .last_within(&memory, Bound::Excluded(&probe))
                .unwrap()
                .map(|entry| entry.key().to_vec());
            assert_eq!(found.as_ref(), model.range(..probe).next_back().map(|(key, _)| key));

            let (mut reached, mut next) = (BTreeSet::new(), Some(Vec::new()));
            while let Some(from) = next {
                let (pointers, after, walked) = tree.pages_around(&memory, &from);
                walked.unwrap();
                reached.extend(pointers.iter().map(|pointer| pointer.page));
                next = after;
            }
            assert_eq!(reached.len(), allocator.used_pages() as usize);
            tallest = tallest.max(tree.height);
        }
        assert!(tallest >= 2);
        assert_eq!((tree, allocator.end()), (Tree::default(), PageNumber(3)));
    }
}
