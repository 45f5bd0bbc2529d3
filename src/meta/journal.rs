//! The bytes of the journal.
//!
//! A journal is a sequence of 4 KiB pages, the same on every disk. Each page has its own checksum,
//! so damage in different places on different disks costs nothing, and no page is written twice, so
//! a torn write cannot reach back into what was acknowledged. A frame is a run of pages.

use serde::{Deserialize, Serialize};

use super::records::PART_BYTES;
use crate::backend::PAGE_BYTES;
use crate::checksum::Place;
use crate::disk::{CheckpointId, Generation, PoolId};
use crate::encoding;
use crate::stripe::{StripeId, StripeOffset};

const HEADER_BYTES: usize = 24;
const PAYLOAD_BYTES: usize = PAGE_BYTES - HEADER_BYTES;
/// The flags in a page's header.
const ENDS_FRAME: u32 = 1;
const DURABLE_ON_ALL: u32 = 2;

/// How much of a journal is durable.
#[derive(Clone, Copy, Default)]
pub(super) struct Durable {
    pub(super) pages: usize,
    /// Every disk of the epoch has those pages, and not just enough disks. One that turns up
    /// without them is an old copy.
    pub(super) on_all: bool,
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
        pool: PoolId,
        journal: CheckpointId,
        start: usize,
        durable: Durable,
    ) -> Vec<u8> {
        let count = self.0.len().div_ceil(PAYLOAD_BYTES).max(1);
        let mut pages = vec![0; count * PAGE_BYTES];
        let mut payloads = self.0.chunks(PAYLOAD_BYTES);
        for (at, page) in pages.chunks_exact_mut(PAGE_BYTES).enumerate() {
            let payload = payloads.next().unwrap_or_default();
            let flags = (ENDS_FRAME * u32::from(at + 1 == count))
                | (DURABLE_ON_ALL * u32::from(durable.on_all));
            let length_and_flags = payload.len() as u32 | flags << 16;
            let fields = [journal.mount.0, journal.count, durable.pages as u32, length_and_flags]
                .map(u32::to_le_bytes);
            page[8..HEADER_BYTES].copy_from_slice(fields.as_flattened());
            page[HEADER_BYTES..][..payload.len()].copy_from_slice(payload);
            place(pool, start + at).stamp(page);
        }
        pages
    }
}

/// A page that passed its checksum.
pub(super) struct JournalPage<'a> {
    pub(super) journal: CheckpointId,
    /// What was durable when this page was made. If one of those pages is bad it was damaged later,
    /// and is not just a write that a crash cut off.
    pub(super) durable: Durable,
    pub(super) ends_frame: bool,
    pub(super) payload: &'a [u8],
}

impl<'a> JournalPage<'a> {
    pub(super) fn parse(pool: PoolId, number: usize, bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) =
            place(pool, number).verify(bytes)?.split_first_chunk::<{ HEADER_BYTES - 8 }>()?;
        let field = |at: usize| u32::from_le_bytes(header.as_chunks().0[at]);
        let flags = field(3) >> 16;
        Some(Self {
            journal: CheckpointId { mount: Generation(field(0)), count: field(1) },
            durable: Durable { pages: field(2) as usize, on_all: flags & DURABLE_ON_ALL != 0 },
            ends_frame: flags & ENDS_FRAME != 0,
            payload: rest.get(..(field(3) & 0xffff) as usize)?,
        })
    }
}

/// Whether the headers of two pages name the same journal. The pages may be damaged otherwise.
pub(super) fn is_same_journal(one: &[u8], other: &[u8]) -> bool {
    const JOURNAL_ID: std::ops::Range<usize> = 8..16;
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
