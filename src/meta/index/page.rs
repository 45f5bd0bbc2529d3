//! One page of the tree: sorted entries, whose values are records in a leaf and pointers above.

use std::ops::Bound;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::checksum::Place;
use crate::disk::PoolId;

pub(crate) const INDEX_PAGE_BYTES: usize = 8192;
/// The count of entries.
const HEADER_BYTES: usize = 2;
/// The lengths of key and value.
const LENGTHS_BYTES: usize = 4;
pub(super) const CAPACITY_BYTES: usize = INDEX_PAGE_BYTES - HEADER_BYTES;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct PageNumber(pub(crate) u32);

impl PageNumber {
    pub(crate) fn offset(self) -> u64 {
        u64::from(self.0) * INDEX_PAGE_BYTES as u64
    }
}

pub(super) fn page_place(pool: PoolId, page: PageNumber) -> Place {
    pool.place().at(u64::from(b'I')).at(page.0.into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Pointer {
    pub(crate) page: PageNumber,
    pub(crate) checksum: u64,
}

impl Pointer {
    pub(super) fn to_bytes(self) -> Vec<u8> {
        [self.page.0.to_le_bytes().as_slice(), &self.checksum.to_le_bytes()].concat()
    }

    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (page, checksum) = bytes.split_first_chunk()?;
        Some(Self {
            page: PageNumber(u32::from_le_bytes(*page)),
            checksum: u64::from_le_bytes(checksum.try_into().ok()?),
        })
    }
}

/// A key and its value.
pub(super) type Pair = (Vec<u8>, Vec<u8>);

pub(super) fn stored_bytes((key, value): &Pair) -> usize {
    LENGTHS_BYTES + key.len() + value.len()
}

pub(crate) struct Page {
    bytes: Vec<u8>,
    /// For each entry, where its key starts, where its value starts, and where that ends.
    bounds: Vec<[u16; 3]>,
}

impl Page {
    /// Encodes entries as a page. They must fit in one.
    pub(super) fn encode(entries: &[Pair]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(INDEX_PAGE_BYTES);
        bytes.extend((entries.len() as u16).to_le_bytes());
        for (key, value) in entries {
            bytes.extend((key.len() as u16).to_le_bytes());
            bytes.extend((value.len() as u16).to_le_bytes());
            bytes.extend(key);
            bytes.extend(value);
        }
        assert!(bytes.len() <= INDEX_PAGE_BYTES);
        bytes.resize(INDEX_PAGE_BYTES, 0);
        bytes
    }

    pub(crate) fn parse(bytes: Vec<u8>) -> Option<Self> {
        let number =
            |at: usize| Some(usize::from(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?)));
        let (mut bounds, mut at) = (Vec::new(), HEADER_BYTES);
        for _ in 0..number(0)? {
            let key = at + LENGTHS_BYTES;
            let value = key + number(at)?;
            at = Some(value + number(at + 2)?)
                .filter(|&end| end <= bytes.len().min(INDEX_PAGE_BYTES))?;
            bounds.push([key, value, at].map(|offset| offset as u16));
        }
        (!bounds.is_empty()).then_some(Self { bytes, bounds })
    }

    pub(super) fn count(&self) -> usize {
        self.bounds.len()
    }

    pub(super) fn key(&self, at: usize) -> &[u8] {
        let [key, value, _] = self.bounds[at].map(usize::from);
        &self.bytes[key..value]
    }

    pub(super) fn value(&self, at: usize) -> &[u8] {
        let [_, value, end] = self.bounds[at].map(usize::from);
        &self.bytes[value..end]
    }

    pub(super) fn pairs(&self) -> impl Iterator<Item = Pair> {
        (0..self.count()).map(|at| (self.key(at).to_vec(), self.value(at).to_vec()))
    }

    /// How many keys lie within an upper bound.
    pub(super) fn count_within(&self, end: Bound<&[u8]>) -> usize {
        self.bounds.partition_point(|&[key, value, _]| {
            let key = &self.bytes[key.into()..value.into()];
            match end {
                Bound::Included(end) => key <= end,
                Bound::Excluded(end) => key < end,
                Bound::Unbounded => true,
            }
        })
    }
}

/// An entry of a leaf, borrowed from the cache.
pub(crate) struct Entry {
    pub(super) page: Arc<Page>,
    pub(super) at: usize,
}

impl Entry {
    pub(crate) fn key(&self) -> &[u8] {
        self.page.key(self.at)
    }

    pub(crate) fn value(&self) -> &[u8] {
        self.page.value(self.at)
    }
}
