//! The header of one version of a file. It is at the end of that version's object.

use std::collections::BTreeMap;
use std::io;

use super::extents::{Address, Extent, Source};
use super::keys::{Area, ObjectId, Term, Version};
use crate::backend::buffer::PAGE_BYTES;
use crate::checksum::Place;

const FORMAT: u32 = 1;
/// The header's length, which follows it.
pub(super) const LENGTH_BYTES: usize = 4;
pub(super) const FILE_MAX_BYTES: u64 = u32::MAX as u64 * PAGE_BYTES as u64;
/// In an extent, these stand in the place of an object's number.
const ZEROS: u32 = u32::MAX;
const LOST: u32 = u32::MAX - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub(super) size: u64,
    /// The versions whose extents come before these, oldest first.
    pub(super) chain: Vec<Version>,
    /// Each replaces what came before it.
    pub(super) extents: Vec<Extent>,
}

fn place(file: &str, Version { term, serial }: Version) -> Place {
    let named = Place::TOP.at(Place::TOP.checksum(file.as_bytes()));
    named.at(term.number).at(term.nonce.into()).at(serial)
}

fn put_version(bytes: &mut Vec<u8>, version: Version) {
    bytes.extend(version.term.number.to_le_bytes());
    bytes.extend(version.term.nonce.to_le_bytes());
    bytes.extend(version.serial.to_le_bytes());
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn version(&mut self) -> Option<Version> {
        let term = Term { number: self.u64()?, nonce: self.u32()? };
        Some(Version { term, serial: self.u64()? })
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }

    fn header(&mut self) -> Option<Header> {
        let size = self.u64().filter(|size| *size <= FILE_MAX_BYTES)?;
        let chain = self.list(Self::version)?;
        let objects = self.list(|reader| {
            let area = *[Area::Meta, Area::Bulk].get(usize::from(reader.take::<1>()?[0]))?;
            Some(ObjectId { area, version: reader.version()? })
        })?;
        let extents = self.list(|reader| {
            let (start, count, object, page) =
                (reader.u32()?, reader.u32()?, reader.u32()?, reader.u32()?);
            page.checked_add(count)?;
            let source = match object {
                ZEROS => Source::Zeros,
                LOST => Source::Lost,
                _ => Source::Stored(Address { object: *objects.get(object as usize)?, page }),
            };
            Some(Extent { pages: start..start.checked_add(count)?, source })
        })?;
        self.0.is_empty().then_some(Header { size, chain, extents })
    }
}

impl Header {
    /// The header, and its length after it.
    pub(super) fn to_bytes(&self, file: &str, version: Version) -> Vec<u8> {
        let (mut numbers, mut objects, mut extents) = (BTreeMap::new(), Vec::new(), Vec::new());
        for Extent { pages, source } in &self.extents {
            let (object, page) = match source {
                Source::Zeros => (ZEROS, 0),
                Source::Lost => (LOST, 0),
                Source::Stored(Address { object, page }) => {
                    let next = numbers.len() as u32;
                    let number = numbers.entry(object).or_insert_with(|| {
                        objects.push(u8::from(object.area == Area::Bulk));
                        put_version(&mut objects, object.version);
                        next
                    });
                    (*number, *page)
                }
            };
            let fields = [pages.start, pages.end - pages.start, object, page];
            extents.extend(fields.into_iter().flat_map(u32::to_le_bytes));
        }
        let count = |count: usize| (count as u32).to_le_bytes();
        let mut bytes = vec![0; 8];
        bytes.extend(FORMAT.to_le_bytes());
        bytes.extend(self.size.to_le_bytes());
        bytes.extend(count(self.chain.len()));
        self.chain.iter().for_each(|version| put_version(&mut bytes, *version));
        bytes.extend(count(numbers.len()));
        bytes.extend(objects);
        bytes.extend(count(self.extents.len()));
        bytes.extend(extents);
        place(file, version).stamp(&mut bytes);
        bytes.extend(count(bytes.len()));
        bytes
    }

    /// `None` if it is damaged. One of a newer format is an error, so that it is not written over.
    pub(super) fn parse(file: &str, version: Version, bytes: &[u8]) -> io::Result<Option<Self>> {
        let mut reader = Reader(place(file, version).verify(bytes).unwrap_or_default());
        match reader.u32() {
            None => Ok(None),
            Some(FORMAT) => Ok(reader.header()),
            Some(_) => Err(io::Error::other("a newer detfs wrote this bucket: upgrade detfs")),
        }
    }
}

/// Feeds arbitrary bytes to the parsers of names and headers. Returns whether one accepted them.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) -> bool {
    let name = String::from_utf8_lossy(bytes);
    let is_name = Version::parse(&name).is_some() | super::keys::LeaseName::parse(&name).is_some();
    let version = Version { term: Term { number: 1, nonce: 2 }, serial: 3 };
    let mut stamped = [&[0; 8], bytes].concat();
    place("file", version).stamp(&mut stamped);
    let Ok(Some(header)) = Header::parse("file", version, &stamped) else { return is_name };
    let mut extents = super::extents::Extents::default();
    header.extents.iter().for_each(|extent| extents.set(extent.clone()));
    extents.iter().for_each(|extent| _ = extents.find(extent.pages.end - 1));
    let again = header.to_bytes("file", version);
    let again = Header::parse("file", version, &again[..again.len() - LENGTH_BYTES]);
    assert_eq!(again.ok().flatten(), Some(header));
    true
}
