//! Searches the tree. In a branch, the key beside each pointer is exactly the least key beneath it.

use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::page::{Entry, Page, Pointer};
use crate::error::{Error, Result};

/// Where pages come from.
pub(crate) trait Pages {
    fn load(&self, pointer: Pointer) -> Result<Arc<Page>>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tree {
    /// `None` if there are no records.
    pub(super) top: Option<Pointer>,
    /// The levels above the leaves.
    pub(super) height: u8,
}

pub(super) fn nonsense() -> Error {
    Error::Unreadable("a page of the index makes no sense: the metadata is damaged".into())
}

pub(super) fn pointer_in(value: &[u8]) -> Result<Pointer> {
    Pointer::parse(value).ok_or_else(nonsense)
}

/// The way from the top toward a key.
struct Descent {
    /// The pointers followed, the last of them not yet loaded.
    path: Vec<Pointer>,
    /// The least key past what the last pointer covers.
    next: Option<Vec<u8>>,
}

impl Tree {
    /// The last entry within an upper bound.
    pub(crate) fn last_within(
        &self,
        pages: &dyn Pages,
        end: Bound<&[u8]>,
    ) -> Result<Option<Entry>> {
        let Some(mut pointer) = self.top else {
            return Ok(None);
        };
        let mut levels = self.height;
        loop {
            let page = pages.load(pointer)?;
            match page.count_within(end).checked_sub(1) {
                None => return Ok(None),
                Some(at) if levels == 0 => return Ok(Some(Entry { page, at })),
                Some(at) => (pointer, levels) = (pointer_in(page.value(at))?, levels - 1),
            }
        }
    }

    /// Goes down `levels` toward a key. What was walked is kept in `descent` even if a page fails.
    fn descend(
        &self,
        pages: &dyn Pages,
        key: &[u8],
        levels: u8,
        descent: &mut Descent,
    ) -> Result<()> {
        descent.path.extend(self.top);
        for _ in 0..levels {
            let Some(&pointer) = descent.path.last() else {
                break;
            };
            let page = pages.load(pointer)?;
            let at = page.count_within(Bound::Included(key)).saturating_sub(1);
            if at + 1 < page.count() {
                descent.next =
                    Some(page.key(at + 1)).filter(|next| *next > key).map(<[u8]>::to_vec);
            }
            descent.path.push(pointer_in(page.value(at))?);
        }
        Ok(())
    }

    pub(crate) fn cursor<'a>(
        &self,
        pages: &'a dyn Pages,
        first: &[u8],
        last: &'a [u8],
    ) -> Cursor<'a> {
        Cursor { tree: *self, pages, last, leaf: None, next: Some(first.to_vec()) }
    }

    /// One step of a walk over all pages. Returns the pages from the top down to the lowest branch
    /// that covers `key`, followed by all that branch's leaves; the key for the next step, if any;
    /// and the error if a branch could not be read, in which case the list ends with that branch.
    pub(crate) fn pages_around(
        &self,
        pages: &dyn Pages,
        key: &[u8],
    ) -> (Vec<Pointer>, Option<Vec<u8>>, Result<()>) {
        let mut descent = Descent { path: Vec::new(), next: None };
        let walked =
            self.descend(pages, key, self.height.saturating_sub(1), &mut descent).and_then(|()| {
                if let Some(&branch) = descent.path.last().filter(|_| self.height > 0) {
                    for (_, value) in pages.load(branch)?.pairs() {
                        descent.path.push(pointer_in(&value)?);
                    }
                }
                Ok(())
            });
        (descent.path, descent.next, walked)
    }
}

/// Walks the entries of a range in order, and loads no leaf past its end.
pub(crate) struct Cursor<'a> {
    tree: Tree,
    pages: &'a dyn Pages,
    last: &'a [u8],
    leaf: Option<(Arc<Page>, usize)>,
    /// Where to go on once the leaf is used up.
    next: Option<Vec<u8>>,
}

impl Cursor<'_> {
    pub(crate) fn peek(&mut self) -> Result<Option<Entry>> {
        loop {
            if let Some((page, at)) = self.leaf.as_ref().filter(|(page, at)| *at < page.count()) {
                return Ok(
                    (page.key(*at) <= self.last).then(|| Entry { page: Arc::clone(page), at: *at })
                );
            }
            let Some(key) = self.next.take().filter(|key| **key <= *self.last) else {
                return Ok(None);
            };
            let mut descent = Descent { path: Vec::new(), next: None };
            self.tree.descend(self.pages, &key, self.tree.height, &mut descent)?;
            let page = descent.path.last().map(|&leaf| self.pages.load(leaf)).transpose()?;
            self.leaf =
                page.map(|page| (Arc::clone(&page), page.count_within(Bound::Excluded(&key))));
            self.next = descent.next;
        }
    }

    pub(crate) fn advance(&mut self) {
        if let Some((_, at)) = &mut self.leaf {
            *at += 1;
        }
    }
}
