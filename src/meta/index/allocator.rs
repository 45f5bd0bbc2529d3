//! Which pages of the index file are in use.
//!
//! The file is a sequence of groups of pages, each with a bitmap. A group's first three pages are
//! not for the tree. The first holds the roots, in group 0. The bitmap alternates between the other
//! two, so that a checkpoint never overwrites the one in use.

use serde::{Deserialize, Serialize};

use super::page::{INDEX_PAGE_BYTES, PageNumber, Pointer};
use crate::error::{Error, Result};

const GROUP_PAGES: usize = INDEX_PAGE_BYTES * 8;
const SET_ASIDE: usize = 3;
/// As many bitmaps as a root can point to, which allows an index of 192 GiB.
const GROUPS_MAX: usize = 384;
pub(crate) const INDEX_MAX_BYTES: u64 = (GROUPS_MAX * GROUP_PAGES) as u64 * INDEX_PAGE_BYTES as u64;

/// A root's pointer to a group's bitmap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Bitmap {
    second: bool,
    checksum: u64,
}

impl Bitmap {
    pub(crate) fn pointer(self, group: usize) -> Pointer {
        Pointer { page: bitmap_page(group, self.second), checksum: self.checksum }
    }
}

fn bitmap_page(group: usize, second: bool) -> PageNumber {
    PageNumber((group * GROUP_PAGES + 1 + usize::from(second)) as u32)
}

/// Hands out pages to a checkpoint. Those that it releases become free only when it finishes.
#[derive(Clone, Default)]
pub(crate) struct Allocator {
    /// A bit for each page of the tree, group after group.
    used: Vec<u8>,
    /// Pages that the old tree needs until the new root is durable.
    released: Vec<PageNumber>,
    /// No page below this is free.
    lowest_free: usize,
}

impl Allocator {
    pub(crate) fn from_bitmaps(used: Vec<u8>) -> Self {
        Self { used, ..Self::default() }
    }

    /// Takes the lowest free page, so that the file's end empties and can be cut off.
    pub(super) fn allocate(&mut self) -> Result<PageNumber> {
        loop {
            let page = self.lowest_free;
            if page / 8 >= self.used.len() {
                if page / GROUP_PAGES >= GROUPS_MAX {
                    return Err(Error::NoSpace);
                }
                self.used.resize(self.used.len() + INDEX_PAGE_BYTES, 0);
            }
            self.lowest_free += 1;
            if PageNumber(page as u32).holds_entries() && self.used[page / 8] >> (page % 8) & 1 == 0
            {
                self.used[page / 8] |= 1 << (page % 8);
                return Ok(PageNumber(page as u32));
            }
        }
    }

    pub(super) fn release(&mut self, page: PageNumber) {
        self.released.push(page);
    }

    pub(crate) fn used_pages(&self) -> u32 {
        self.used.iter().map(|byte| byte.count_ones()).sum()
    }

    /// The first page past all that are needed.
    pub(crate) fn end(&self) -> PageNumber {
        let last = self.used.iter().rposition(|&byte| byte != 0);
        PageNumber(last.map_or(SET_ASIDE, |at| at * 8 + self.used[at].ilog2() as usize + 1) as u32)
    }

    /// Frees the released pages, and has `write` store the bitmaps that differ from `old`'s.
    pub(super) fn finish(
        &mut self,
        old: &Self,
        bitmaps: &[Bitmap],
        mut write: impl FnMut(PageNumber, Vec<u8>) -> Result<Pointer>,
    ) -> Result<Vec<Bitmap>> {
        for page in std::mem::take(&mut self.released) {
            if let Some(byte) = self.used.get_mut(page.0 as usize / 8) {
                *byte &= !(1 << (page.0 % 8));
            }
        }
        self.lowest_free = 0;
        self.used.truncate((self.end().0 as usize).div_ceil(GROUP_PAGES) * INDEX_PAGE_BYTES);
        let store = |(group, bits): (usize, &[u8])| match bitmaps.get(group) {
            Some(&bitmap) if old.used.chunks(INDEX_PAGE_BYTES).nth(group) == Some(bits) => {
                Ok(bitmap)
            }
            before => {
                let second = before.is_some_and(|before| !before.second);
                Ok(Bitmap {
                    second,
                    checksum: write(bitmap_page(group, second), bits.to_vec())?.checksum,
                })
            }
        };
        self.used.chunks(INDEX_PAGE_BYTES).enumerate().map(store).collect()
    }
}

impl PageNumber {
    /// Whether the page is one of the tree's, and not set aside.
    pub(crate) fn holds_entries(self) -> bool {
        self.0 as usize % GROUP_PAGES >= SET_ASIDE
    }
}
