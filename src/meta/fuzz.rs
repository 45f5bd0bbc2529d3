//! Feeds arbitrary bytes, under checksums that pass, to the parsers of the metadata.

use std::ops::Bound;
use std::sync::Arc;

use super::compression::{BytesSaved, Recompression};
use super::index::{INDEX_PAGE_BYTES, Page, PageNumber, Pages, Pointer, protect};
use super::journal::{self, Durable, Frame, FrameKey, JournalPage, next_item};
use super::key::Record;
use super::records::*;
use super::root::Root;
use super::snapshots::*;
use super::view::decode_entry;
use crate::backend::PAGE_BYTES;
use crate::checksum::Place;
use crate::crypto::Constant;
use crate::disk::{Errors, KeyedPool, Mark, PoolId, stamp_root};
use crate::error::{Error, Result};
use crate::stripe::{FrameTable, StripeRecord};

const POOL: PoolId = PoolId(1);
/// Bounds the walk, since a page that is its own child makes a very large tree.
const STEPS_MAX: usize = 256;

fn pool(is_encrypted: bool) -> KeyedPool {
    KeyedPool { id: POOL, keys: is_encrypted.then(|| Arc::new(Constant::keys(POOL.0))) }
}

fn stamped(place: Place, bytes: &[u8]) -> Vec<u8> {
    let mut page = [&[0; 8], bytes].concat();
    page.resize(PAGE_BYTES, 0);
    place.stamp(&mut page);
    page
}

/// Returns whether the bytes made a page of the journal with at least one item.
pub(crate) fn journal(bytes: &[u8]) -> bool {
    encrypted_journal(bytes);
    let (mut page, plain) = (stamped(journal::place(POOL, 0), bytes), pool(false));
    assert!(JournalPage::parse(&plain, 1, &mut page).is_none(), "a page passed in the wrong place");
    assert!(JournalPage::parse(&pool(true), 0, &mut page.clone()).is_none(), "a forgery passed");
    let mut items = JournalPage::parse(&plain, 0, &mut page).map_or(&[][..], |page| page.payload);
    std::iter::from_fn(|| next_item(&mut items)).filter(journal::Item::is_sound).count() > 0
}

/// The bytes come back from an encrypted page. With a bit changed or in another place, and the
/// checksum put right, that page does not pass.
fn encrypted_journal(bytes: &[u8]) {
    let (mut frame, pool, bytes) =
        (Frame::default(), pool(true), &bytes[..bytes.len().min(PART_BYTES)]);
    frame.add_change(b"key", Some(bytes));
    let key =
        FrameKey { pool: POOL, keys: pool.keys.clone().map(|keys| (keys, Constant::fresh())) };
    let mut page = frame.to_pages(key, (Default::default(), Mark([1; 8])), 0, Durable::default());
    let mut moved = stamped(journal::place(POOL, 1), &page[8..]);
    assert!(JournalPage::parse(&pool, 1, &mut moved).is_none(), "a page passed in the wrong place");
    let mut forged = page[8..].to_vec();
    forged[Place::TOP.checksum(bytes) as usize % (PAGE_BYTES - 8)] ^= 1;
    let mut forged = stamped(journal::place(POOL, 0), &forged);
    assert!(JournalPage::parse(&pool, 0, &mut forged).is_none(), "a forgery passed");
    let mut items = JournalPage::parse(&pool, 0, &mut page).expect("it is authentic").payload;
    assert_eq!(next_item(&mut items), Some(journal::Item::Change(b"key", Some(bytes))));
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
        is::<super::ScrubListing>,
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
    let (plain, encrypted) = (pool(false), pool(true));
    let parse =
        |writer, reader| Root::parse(reader, 0, &stamp_root(writer, 0, root, Mark::default()));
    assert_eq!(parse(&plain, &encrypted), None, "a root passed without a MAC");
    let Some(root) = parse(&plain, &plain).and(parse(&encrypted, &encrypted)) else {
        return false;
    };
    let (keys, mut padded) = (Constant::keys(POOL.0), page.to_vec());
    padded.resize(INDEX_PAGE_BYTES, 0);
    let stored = protect::encrypt(&keys, Constant::fresh(), PageNumber(3), &padded);
    assert_eq!(protect::decrypt(&keys, PageNumber(4), stored.clone()), None);
    assert_eq!(protect::decrypt(&keys, PageNumber(3), page.to_vec()), None);
    let opened = protect::decrypt(&keys, PageNumber(3), stored).expect("it is authentic");
    assert!(padded.starts_with(&opened));
    Page::parse(opened);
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
