//! One file as a series of versions, each an object that is never changed.
//!
//! The newest version is the file. Its header says where every page is, either alone or on top of
//! the headers in its chain. What is written gathers in memory until `publish` puts the next one.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::cache::{CHUNK_BYTES, Cache};
use super::cleaning::{self, EXTENTS_MAX};
use super::extents::{self, Address, Extent, Extents, FilePage, Source};
use super::header::{FILE_MAX_BYTES, Header, LENGTH_BYTES};
use super::keys::{Area, ObjectId, Term, Version};
use super::listing::Versions;
use super::requests::Link;
use crate::backend::buffer::PAGE_BYTES;

const PAGE: u64 = PAGE_BYTES as u64;
/// With this many changed pages, a file is published without waiting for a sync.
const DIRTY_PAGES_MAX: usize = 1024;
/// A header has all extents if they are this few, or its chain would be longer than this.
const FEW_EXTENTS: usize = 128;
const CHAIN_MAX: usize = 32;
/// Pages get an object of their own if both the file and the version are larger than this.
const BULK_FILE_BYTES: u64 = 32 << 20;
const BULK_VERSION_BYTES: usize = 256 << 10;
/// Enough for every page of the largest index to be an extent.
const HEADER_MAX_BYTES: u64 = 1 << 30;

#[derive(Clone, Default)]
pub(super) struct Versioned {
    name: String,
    /// The newest version that was read or put, after those of its chain. Empty if there is none
    /// yet, or one of them is damaged.
    chain: Vec<Version>,
    extents: Extents,
    /// The objects that `extents` names.
    in_use: BTreeSet<ObjectId>,
    /// The size of each object that is known to exist.
    sizes: BTreeMap<ObjectId, u64>,
    cache: Cache,
    /// The rest is what has changed since that version.
    size: u64,
    dirty: BTreeMap<FilePage, Vec<u8>>,
    /// Stored pages from this one on are cut off.
    cut: Option<FilePage>,
    is_changed: bool,
}

#[derive(PartialEq, Eq)]
pub(super) enum Published {
    Yes,
    /// Nothing was put, since an object whose pages were to be moved is gone or cut short.
    No,
}

/// A version's header, or `None` if it is damaged or gone. Also returns the object if it is small.
fn read_header(
    link: &Link,
    file: &str,
    version: Version,
    size: u64,
) -> io::Result<Option<(Header, Vec<u8>)>> {
    let (key, start) = (version.head().key(file), size.saturating_sub(CHUNK_BYTES as u64));
    let tail = if size == 0 { Vec::new() } else { link.get(&key, start, (size - start) as usize)? };
    let Some((rest, length)) = tail.split_last_chunk::<LENGTH_BYTES>() else { return Ok(None) };
    let (length, end) = (u32::from_le_bytes(*length), start + rest.len() as u64);
    let header = match rest.len().checked_sub(length as usize) {
        Some(at) => Header::parse(file, version, &rest[at..])?,
        None if u64::from(length) > end.min(HEADER_MAX_BYTES) => None,
        None => {
            let bytes = link.get(&key, end - u64::from(length), length as usize)?;
            Header::parse(file, version, &bytes)?
        }
    };
    Ok(header.map(|header| (header, if start == 0 { tail } else { Vec::new() })))
}

impl Versioned {
    pub(super) fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// Reads the newest of the `listed` versions. Returns `None` if a header that it needs is
    /// damaged or gone: an older version must not stand in for it.
    pub(super) fn load(link: &Link, name: &str, listed: &Versions) -> io::Result<Option<Self>> {
        let read = |version: &Version| {
            read_header(link, name, *version, listed.get(version).map_or(0, |object| object.size))
        };
        let Some((newest, _)) = listed.last_key_value() else { return Ok(None) };
        let Some(head) = read(newest)? else { return Ok(None) };
        let mut file = Self { size: head.0.size, chain: head.0.chain.clone(), ..Self::new(name) };
        let earlier = link.each(&file.chain, read)?;
        file.chain.push(*newest);
        for (version, read) in file.chain.iter().zip(earlier.into_iter().chain([Some(head)])) {
            let Some((header, object)) = read else { return Ok(None) };
            header.extents.into_iter().for_each(|extent| file.extents.set(extent));
            file.cache.keep(version.head(), &object);
        }
        file.in_use = file.extents.live_pages().into_keys().collect();
        Ok(Some(file))
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn stored_bytes(&self) -> u64 {
        self.sizes.values().sum()
    }

    pub(super) fn count_bulk_objects(&self) -> usize {
        self.in_use.iter().rev().take_while(|object| object.area == Area::Bulk).count()
    }

    /// Whether it has a whole version of this term, which no late put of an earlier term can hide.
    pub(super) fn is_of(&self, term: Term) -> bool {
        self.chain.last().is_some_and(|version| version.term == term)
    }

    pub(super) fn is_changed(&self) -> bool {
        self.is_changed
    }

    pub(super) fn holds_much(&self) -> bool {
        self.dirty.len() >= DIRTY_PAGES_MAX
    }

    pub(super) fn is_too_scattered(&self) -> bool {
        self.extents.len() > EXTENTS_MAX
    }

    /// Where the pages were last published, but for a cut.
    fn sources(&self, pages: &[FilePage]) -> Vec<Source> {
        let source = |page: &FilePage| {
            let is_void = self.dirty.contains_key(page) || self.cut.is_some_and(|cut| *page >= cut);
            if is_void { Source::Zeros } else { self.extents.find(*page) }
        };
        pages.iter().map(source).collect()
    }

    fn read_stored(&mut self, link: &Link, pages: &[FilePage]) -> io::Result<Vec<u8>> {
        let sources = self.sources(pages);
        Ok(self.cache.read(link, &self.name, &sources)?.0)
    }

    pub(super) fn read(&mut self, link: &Link, buffer: &mut [u8], at: u64) -> io::Result<usize> {
        let length = self.size.saturating_sub(at).min(buffer.len() as u64) as usize;
        if length > 0 {
            let pages = (at / PAGE) as FilePage..(at + length as u64).div_ceil(PAGE) as FilePage;
            let mut bytes = self.read_stored(link, &Vec::from_iter(pages.clone()))?;
            for (page, dirty) in self.dirty.range(pages.clone()) {
                let start = (page - pages.start) as usize * PAGE_BYTES;
                bytes[start..start + PAGE_BYTES].copy_from_slice(dirty);
            }
            buffer[..length].copy_from_slice(&bytes[(at % PAGE) as usize..][..length]);
        }
        Ok(length)
    }

    /// A page that is about to be changed. Its bytes are fetched only if some are to be `kept`.
    fn soil(&mut self, link: &Link, page: FilePage, kept: bool) -> io::Result<&mut Vec<u8>> {
        let is_needed = kept && !self.dirty.contains_key(&page);
        let stored = is_needed.then(|| self.read_stored(link, &[page])).transpose()?;
        self.is_changed = true;
        Ok(self.dirty.entry(page).or_insert_with(|| stored.unwrap_or_else(|| vec![0; PAGE_BYTES])))
    }

    pub(super) fn write(&mut self, link: &Link, mut bytes: &[u8], mut at: u64) -> io::Result<()> {
        if at.saturating_add(bytes.len() as u64) > FILE_MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        while !bytes.is_empty() {
            let start = (at % PAGE) as usize;
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE_BYTES - start));
            let end = at + part.len() as u64;
            let kept = start > 0 || (part.len() < PAGE_BYTES && end < self.size);
            self.soil(link, (at / PAGE) as FilePage, kept)?[start..][..part.len()]
                .copy_from_slice(part);
            (bytes, at, self.size) = (rest, end, self.size.max(end));
        }
        Ok(())
    }

    pub(super) fn resize(&mut self, link: &Link, size: u64) -> io::Result<()> {
        if size > FILE_MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        } else if size < self.size {
            if !size.is_multiple_of(PAGE) {
                self.soil(link, (size / PAGE) as FilePage, true)?[(size % PAGE) as usize..].fill(0);
            }
            let end = size.div_ceil(PAGE) as FilePage;
            self.dirty.split_off(&end);
            self.cut = Some(self.cut.map_or(end, |cut| cut.min(end)));
        }
        self.is_changed |= size != self.size;
        self.size = size;
        Ok(())
    }

    /// Puts what has changed as a new version. After a failure all is as it was, and the next
    /// attempt must have a greater version.
    pub(super) fn publish(&mut self, link: &Link, version: Version) -> io::Result<Published> {
        let zeros = |pages| Extent { pages, source: Source::Zeros };
        let mut changes = Vec::from_iter(self.cut.map(|cut| zeros(cut..FilePage::MAX)));
        let mut next = self.extents.clone();
        changes.iter().for_each(|cut| next.set(cut.clone()));
        self.dirty.keys().for_each(|&page| next.set(zeros(page..page + 1)));

        let moved = cleaning::choose(&next, &self.sizes).into_iter();
        let moved: Vec<_> = moved.filter(|page| !self.dirty.contains_key(page)).collect();
        let sources = self.sources(&moved);
        let (moved_bytes, gone) = self.cache.read(link, &self.name, &sources)?;
        if self.lose(&gone) {
            return Ok(Published::No);
        }
        // A page that is moved is stored even if it is zeros, so that it joins its neighbours.
        let mut pages: BTreeMap<FilePage, Option<&[u8]>> =
            moved.into_iter().zip(moved_bytes.chunks(PAGE_BYTES).map(Some)).collect();
        for (page, bytes) in &self.dirty {
            pages.insert(*page, bytes.iter().any(|byte| *byte != 0).then_some(bytes));
        }
        let data = pages.values().flatten().copied().collect::<Vec<_>>().concat();
        let is_bulk = self.size > BULK_FILE_BYTES && data.len() > BULK_VERSION_BYTES;
        let object = ObjectId { area: if is_bulk { Area::Bulk } else { Area::Meta }, version };
        let (mut written, mut count) = (Vec::new(), 0);
        for (page, bytes) in pages {
            let stored = Source::Stored(Address { object, page: count });
            extents::append(&mut written, page, bytes.map_or(Source::Zeros, |_| stored));
            count += u32::from(bytes.is_some());
        }
        drop(moved_bytes);
        written.iter().for_each(|extent| next.set(extent.clone()));
        changes.extend(written);

        let is_whole = next.len() <= FEW_EXTENTS || !(1..CHAIN_MAX).contains(&self.chain.len());
        let (chain, extents) = match is_whole {
            true => (Vec::new(), next.iter().collect()),
            false => (self.chain.clone(), changes),
        };
        let header = Header { size: self.size, chain, extents };
        let bytes = header.to_bytes(&self.name, version);
        if is_bulk {
            link.store.put(&object.key(&self.name), &[&data])?;
            self.sizes.insert(object, data.len() as u64);
        }
        let inline = if is_bulk { &[][..] } else { &data };
        link.store.put(&version.head().key(&self.name), &[inline, &bytes])?;

        self.sizes.insert(version.head(), (inline.len() + bytes.len()) as u64);
        self.cache.keep(object, &data);
        self.chain = header.chain;
        self.chain.push(version);
        self.in_use = next.live_pages().into_keys().collect();
        (self.extents, self.cut, self.is_changed) = (next, None, false);
        self.dirty.clear();
        Ok(Published::Yes)
    }

    /// Takes note of what a listing shows in an area. Returns whether an object that the file needs
    /// is gone or cut short. Its pages are then lost, and the next version stands alone.
    pub(super) fn compare(&mut self, area: Area, listed: &Versions) -> bool {
        let is_gone = |id: &ObjectId| {
            let least = self.sizes.get(id).copied().unwrap_or(0);
            id.area == area && listed.get(&id.version).is_none_or(|object| object.size < least)
        };
        let heads = self.chain.iter().map(|version| version.head());
        let gone: BTreeSet<_> = self.in_use.iter().copied().chain(heads).filter(is_gone).collect();
        self.sizes.retain(|id, _| id.area != area);
        let sizes = listed.iter().map(|(&version, it)| (ObjectId { area, version }, it.size));
        self.sizes.extend(sizes);
        self.lose(&gone)
    }

    /// Gives up the pages of some objects. Returns whether there are any such objects.
    fn lose(&mut self, gone: &BTreeSet<ObjectId>) -> bool {
        if !gone.is_empty() {
            self.extents.lose(|id| gone.contains(&id));
            self.in_use.retain(|id| !gone.contains(id));
            self.chain.clear();
        }
        !gone.is_empty()
    }

    /// The keys of the older objects that the newest version does not need. The caller must have
    /// seen, after that version was put, that its term was still the last.
    pub(super) fn take_garbage(&mut self) -> Vec<String> {
        let Some(&newest) = self.chain.last() else { return Vec::new() };
        let is_garbage = |id: &ObjectId, _: &mut u64| {
            id.version < newest && !self.in_use.contains(id) && !self.chain.contains(&id.version)
        };
        self.sizes.extract_if(.., is_garbage).map(|(id, _)| id.key(&self.name)).collect()
    }

    /// Makes the next reads come from the store.
    pub(super) fn drop_cache(&mut self) {
        self.cache = Cache::default();
    }

    /// Reads its headers again, as the next mount would. Returns whether all are sound. If not, the
    /// next version stands alone.
    pub(super) fn verify_headers(&mut self, link: &Link) -> io::Result<bool> {
        let (name, sizes) = (&self.name, &self.sizes);
        let size = |version: &Version| sizes.get(&version.head()).copied().unwrap_or(0);
        let read = link.each(&self.chain, |it| read_header(link, name, *it, size(it)))?;
        let Some(read) = read.into_iter().collect::<Option<Vec<_>>>() else {
            self.chain.clear();
            return Ok(false);
        };
        for (version, (_, object)) in self.chain.iter().zip(read) {
            self.cache.keep(version.head(), &object);
        }
        Ok(true)
    }
}
