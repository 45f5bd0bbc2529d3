//! The bytes of the journal.
//!
//! A journal is a sequence of 4 KiB pages, the same on every disk. Each page has its own checksum,
//! so damage in different places on different disks costs nothing, and no page is written twice, so
//! a torn write cannot reach back into what was acknowledged. A frame is a run of pages.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::records::PART_BYTES;
use crate::backend::PAGE_BYTES;
use crate::checksum::Place;
use crate::crypto::{Fresh, Keys, Purpose, SEED_BYTES, Seed, TAG_BYTES};
use crate::disk::{CheckpointId, Generation, KeyedPool, Mark, PoolId};
use crate::encoding;
use crate::stripe::{StripeId, StripeOffset};

/// The fields of a page that follow its checksum. All but the first are only in an encrypted pool.
const JOURNAL_ID: Range<usize> = 8..16;
const MARK: Range<usize> = 16..24;
const SEED: Range<usize> = 24..24 + SEED_BYTES;
const TAG_AT: usize = PAGE_BYTES - TAG_BYTES;
/// What is durable, the payload's length, and the flags.
const BODY_HEADER_BYTES: usize = 8;
/// The flags in a page's header.
const ENDS_FRAME: u32 = 1;
const DURABLE_ON_ALL: u32 = 2;
const DURABLE_ON_QUICK: u32 = 4;

/// How much of a journal is durable.
#[derive(Clone, Copy, Default)]
pub(super) struct Durable {
    pub(super) pages: usize,
    /// Every disk of the epoch has those pages, and not just enough disks. One that turns up
    /// without them is an old copy.
    pub(super) on_all: bool,
    /// Only the quick disks are known to have the last of those pages.
    pub(super) on_quick: bool,
}

/// Starts an item. It is followed by as many raw bytes as its lengths say.
#[derive(Serialize, Deserialize)]
enum ItemHeader {
    Put { key: u16, value: u16 },
    Delete { key: u16 },
    Data { stripe: StripeId, offset: StripeOffset, length: u32 },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Item<'a> {
    /// A record's new value, or `None` if it is deleted.
    Change(&'a [u8], Option<&'a [u8]>),
    /// User data of a stripe that is not sealed yet.
    Data(StripeId, StripeOffset, &'a [u8]),
}

/// The items of one commit. Recovery applies all of them or none.
#[derive(Default)]
pub(crate) struct Frame(Vec<u8>);

pub(super) fn place(pool: PoolId, page: usize) -> Place {
    pool.place().at(u64::from(b'J')).at(page as u64)
}

/// The part of a page that is encrypted, or would be: a header and the payload.
fn body(is_encrypted: bool) -> Range<usize> {
    if is_encrypted { SEED.end..TAG_AT } else { JOURNAL_ID.end..PAGE_BYTES }
}

/// What it takes to turn one frame into pages. Getting it can fail, and using it cannot.
pub(crate) struct FrameKey {
    pub(super) pool: PoolId,
    pub(super) keys: Option<(Arc<Keys>, Fresh)>,
}

impl Frame {
    pub(crate) fn add_data(&mut self, stripe: StripeId, offset: StripeOffset, bytes: &[u8]) {
        encoding::encode_into(
            &ItemHeader::Data { stripe, offset, length: bytes.len() as u32 },
            &mut self.0,
        );
        self.0.extend(bytes);
    }

    pub(super) fn add_change(&mut self, key: &[u8], value: Option<&[u8]>) {
        let length = key.len() as u16;
        let header = value.map_or(ItemHeader::Delete { key: length }, |value| ItemHeader::Put {
            key: length,
            value: value.len() as u16,
        });
        encoding::encode_into(&header, &mut self.0);
        self.0.extend(key);
        self.0.extend(value.unwrap_or_default());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Encodes the frame as one page or more, to be written from page `start` on. `durable` is how
    /// much of the journal is durable already.
    pub(super) fn to_pages(
        &self,
        FrameKey { pool, keys }: FrameKey,
        (journal, mark): (CheckpointId, Mark),
        start: usize,
        durable: Durable,
    ) -> Vec<u8> {
        let body = body(keys.is_some());
        let payload_bytes = body.len() - BODY_HEADER_BYTES;
        let count = self.0.len().div_ceil(payload_bytes).max(1);
        let mut pages = vec![0; count * PAGE_BYTES];
        let mut payloads = self.0.chunks(payload_bytes);
        for (at, page) in pages.chunks_exact_mut(PAGE_BYTES).enumerate() {
            let payload = payloads.next().unwrap_or_default();
            let flags = (ENDS_FRAME * u32::from(at + 1 == count))
                | (DURABLE_ON_ALL * u32::from(durable.on_all))
                | (DURABLE_ON_QUICK * u32::from(durable.on_quick));
            let length_and_flags = payload.len() as u32 | flags << 16;
            let pair = |first: u32, second: u32| {
                (u64::from(first) | u64::from(second) << 32).to_le_bytes()
            };
            page[JOURNAL_ID].copy_from_slice(&pair(journal.mount.0, journal.count));
            if keys.is_some() {
                page[MARK].copy_from_slice(&mark.0);
            }
            let (header, rest) = page[body.clone()].split_at_mut(BODY_HEADER_BYTES);
            header.copy_from_slice(&pair(durable.pages as u32, length_and_flags));
            rest[..payload.len()].copy_from_slice(payload);
        }
        if let Some((keys, fresh)) = keys {
            encrypt(&keys, fresh, start, &mut pages);
        }
        for (number, page) in (start..).zip(pages.chunks_exact_mut(PAGE_BYTES)) {
            place(pool, number).stamp(page);
        }
        pages
    }
}

/// Encrypts the pages of a frame, the first of which has the number `start`.
fn encrypt(keys: &Keys, fresh: Fresh, start: usize, pages: &mut [u8]) {
    let seed = keys.seed(fresh, Purpose::Journal, &(start as u64).to_le_bytes(), pages);
    let cipher = keys.cipher(Purpose::Journal, &[], seed);
    for (number, page) in (start as u64..).zip(pages.chunks_exact_mut(PAGE_BYTES)) {
        page[SEED].copy_from_slice(&seed.0);
        let (header, text) = page[..TAG_AT].split_at_mut(SEED.end);
        let tag = cipher.encrypt((0, number), &header[JOURNAL_ID.start..], text);
        page[TAG_AT..].copy_from_slice(&tag);
    }
}

/// Decrypts a whole page, and returns its mark if it is authentic.
fn decrypt(keys: &Keys, number: usize, page: &mut [u8]) -> Option<Mark> {
    let (rest, tag) = page.split_at_mut(TAG_AT);
    let (header, text) = rest.split_at_mut(SEED.end);
    let cipher = keys.cipher(Purpose::Journal, &[], Seed(header[SEED].try_into().ok()?));
    let is_authentic = cipher.decrypt((0, number as u64), &header[JOURNAL_ID.start..], text, tag);
    is_authentic.then_some(Mark(header[MARK].try_into().ok()?))
}

/// A page that passed its checksum.
pub(super) struct JournalPage<'a> {
    pub(super) journal: CheckpointId,
    pub(super) mark: Mark,
    /// What was durable when this page was made. If one of those pages is bad it was damaged later,
    /// and is not just a write that a crash cut off.
    pub(super) durable: Durable,
    pub(super) ends_frame: bool,
    pub(super) payload: &'a [u8],
}

impl<'a> JournalPage<'a> {
    /// Decrypts `bytes` in place, if the pool is encrypted.
    pub(super) fn parse(pool: &KeyedPool, number: usize, bytes: &'a mut [u8]) -> Option<Self> {
        place(pool.id, number).verify(bytes).filter(|_| bytes.len() == PAGE_BYTES)?;
        let mark = match &pool.keys {
            Some(keys) => decrypt(keys, number, bytes)?,
            None => Mark::default(),
        };
        let (header, rest) = bytes[body(pool.keys.is_some())].split_at(BODY_HEADER_BYTES);
        let pair = |bytes: &[u8]| [0, 1].map(|at| u32::from_le_bytes(bytes.as_chunks().0[at]));
        let ([mount, count], [durable, length_and_flags]) =
            (pair(&bytes[JOURNAL_ID]), pair(header));
        let flags = length_and_flags >> 16;
        Some(Self {
            journal: CheckpointId { mount: Generation(mount), count },
            mark,
            durable: Durable {
                pages: durable as usize,
                on_all: flags & DURABLE_ON_ALL != 0,
                on_quick: flags & DURABLE_ON_QUICK != 0,
            },
            ends_frame: flags & ENDS_FRAME != 0,
            payload: rest.get(..(length_and_flags & 0xffff) as usize)?,
        })
    }
}

/// Whether the headers of two pages name the same journal. The pages may be damaged otherwise.
pub(super) fn is_same_journal(one: &[u8], other: &[u8]) -> bool {
    one.get(JOURNAL_ID) == other.get(JOURNAL_ID)
}

/// The next item of a frame's payload, or `None` if it makes no sense.
pub(super) fn next_item<'a>(bytes: &mut &'a [u8]) -> Option<Item<'a>> {
    Some(match encoding::decode_next(bytes)? {
        ItemHeader::Put { key, value } => {
            Item::Change(bytes.split_off(..key.into())?, Some(bytes.split_off(..value.into())?))
        }
        ItemHeader::Delete { key } => Item::Change(bytes.split_off(..key.into())?, None),
        ItemHeader::Data { stripe, offset, length } => {
            Item::Data(stripe, offset, bytes.split_off(..length as usize)?)
        }
    })
}

impl Item<'_> {
    /// Whether a change is small enough for a page of the index to hold several.
    pub(super) fn is_sound(&self) -> bool {
        const KEY_MAX_BYTES: usize = 512;
        match self {
            Self::Change(key, value) => {
                key.len() <= KEY_MAX_BYTES
                    && value.is_none_or(|value| value.len() <= PART_BYTES + KEY_MAX_BYTES)
            }
            Self::Data(..) => true,
        }
    }
}
