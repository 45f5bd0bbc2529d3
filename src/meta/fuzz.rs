//! Feeds arbitrary bytes, under checksums that pass, to the parsers of the metadata.

use std::ops::Bound;
use std::sync::Arc;

use super::compression::{BytesSaved, Recompression};
use super::index::{Page, Pages, Pointer};
use super::journal::{self, JournalPage, next_item};
use super::key::Record;
use super::records::*;
use super::root::Root;
use super::snapshots::*;
use super::view::decode_entry;
use crate::backend::PAGE_BYTES;
use crate::checksum::Place;
use crate::disk::{Errors, PoolId, root_place};
use crate::error::{Error, Result};
use crate::stripe::{FrameTable, StripeRecord};

const POOL: PoolId = PoolId(1);
/// Bounds the walk, since a page that is its own child makes a very large tree.
const STEPS_MAX: usize = 256;

fn stamped(place: Place, bytes: &[u8]) -> Vec<u8> {
    let mut page = [&[0; 8], bytes].concat();
    page.resize(PAGE_BYTES, 0);
    place.stamp(&mut page);
    page
}

/// Returns whether the bytes made a page of the journal with at least one item.
pub(crate) fn journal(bytes: &[u8]) -> bool {
    let page = stamped(journal::place(POOL, 0), bytes);
    assert!(JournalPage::parse(POOL, 1, &page).is_none(), "a page passed in the wrong place");
    let mut items = JournalPage::parse(POOL, 0, &page).map_or(&[][..], |page| page.payload);
    std::iter::from_fn(|| next_item(&mut items)).filter(journal::Item::is_sound).count() > 0
}

/// The bytes are the length of a key, the key, and a value. Returns whether they made a record.
pub(crate) fn record(bytes: &[u8]) -> bool {
    fn is<R: Record>(key: &[u8], value: &[u8]) -> bool {
        decode_entry::<R>(key, value).is_ok()
    }
    let Some((key, value)) =
        bytes.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
    else {
        return false;
    };
    if let Ok((_, usage)) = decode_entry::<Usage>(key, value) {
        usage.grade();
    }
    if let Ok((_, inode)) = decode_entry::<Inode>(key, value) {
        let _: std::time::SystemTime = inode.modified.into();
    }
    let tables = [
        is::<Totals>,
        is::<Inode>,
        is::<Name>,
        is::<Listing>,
        is::<Link>,
        is::<Extent>,
        is::<Reference>,
        is::<Part>,
        is::<Orphan>,
        is::<StripeRecord>,
        is::<Usage>,
        is::<Graded>,
        is::<Errors>,
        is::<Upkeep>,
        is::<SealedShort>,
        is::<Scattered>,
        is::<ScatterSearch>,
        is::<HistoryEntry>,
        is::<ScrubStop>,
        is::<Timeline>,
        is::<Snapshot>,
        is::<SnapshotName>,
        is::<SavedFor>,
        is::<Covered>,
        is::<Saved<Inode>>,
        is::<Saved<Name>>,
        is::<Saved<Listing>>,
        is::<Saved<Link>>,
        is::<Saved<Part>>,
        is::<FrameTable>,
        is::<BytesSaved>,
        is::<Recompression>,
    ];
    tables.iter().any(|is| is(key, value))
}

struct Always(Option<Arc<Page>>);

impl Pages for Always {
    fn load(&self, _: Pointer) -> Result<Arc<Page>> {
        self.0.clone().ok_or(Error::Closed)
    }
}

/// The bytes are the length of a root, the root, and a page that stands for every page of its
/// tree. Returns whether a search of that tree found anything.
pub(crate) fn index(bytes: &[u8]) -> bool {
    let Some((root, page)) =
        bytes.split_first().and_then(|(&length, rest)| rest.split_at_checked(length.into()))
    else {
        return false;
    };
    let Some(root) = Root::parse(POOL, 0, &stamped(root_place(POOL, 0), root)) else {
        return false;
    };
    let (tree, pages) = (root.checkpoint.tree, Always(Page::parse(page.to_vec()).map(Arc::new)));
    drop(tree.pages_around(&pages, b"m"));
    let mut cursor = tree.cursor(&pages, &[], &[0xff]);
    for _ in 0..STEPS_MAX {
        match cursor.peek() {
            Ok(Some(_)) => cursor.advance(),
            _ => break,
        }
    }
    tree.last_within(&pages, Bound::Unbounded).is_ok_and(|entry| entry.is_some())
}
