//! Where the pages of a file are stored.

use std::collections::BTreeMap;
use std::ops::Range;

use super::keys::ObjectId;

/// Counts pages of 4 KiB from the start of a file.
pub(super) type FilePage = u32;

/// A page of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub(super) object: ObjectId,
    pub(super) page: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    Zeros,
    /// Its object is gone.
    Lost,
    Stored(Address),
}

impl Source {
    fn after(self, pages: u32) -> Self {
        match self {
            Self::Stored(at) => Self::Stored(Address { page: at.page + pages, ..at }),
            other => other,
        }
    }
}

/// Pages that follow one another both in the file and in their source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) pages: Range<FilePage>,
    pub(super) source: Source,
}

/// The end and the source of each extent, by its start. Zeros are left out.
#[derive(Clone, Default)]
pub(super) struct Extents(BTreeMap<FilePage, (FilePage, Source)>);

impl Extents {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Extent> {
        self.0.iter().map(|(&start, &(end, source))| Extent { pages: start..end, source })
    }

    pub(super) fn find(&self, page: FilePage) -> Source {
        match self.0.range(..=page).next_back() {
            Some((start, (end, source))) if page < *end => source.after(page - start),
            _ => Source::Zeros,
        }
    }

    /// Makes sure that no extent reaches across the start of a page.
    fn split(&mut self, page: FilePage) {
        if let Some((start, (end, source))) = self.0.range_mut(..page).next_back()
            && page < *end
        {
            let rest = (std::mem::replace(end, page), source.after(page - start));
            self.0.insert(page, rest);
        }
    }

    pub(super) fn set(&mut self, Extent { pages, source }: Extent) {
        self.split(pages.start);
        self.split(pages.end);
        while let Some((&start, _)) = self.0.range(pages.clone()).next() {
            self.0.remove(&start);
        }
        if source != Source::Zeros && !pages.is_empty() {
            self.0.insert(pages.start, (pages.end, source));
        }
    }

    /// Marks as lost the pages of the objects that pass a test.
    pub(super) fn lose(&mut self, is_gone: impl Fn(ObjectId) -> bool) {
        for (_, source) in self.0.values_mut() {
            if matches!(source, Source::Stored(at) if is_gone(at.object)) {
                *source = Source::Lost;
            }
        }
    }

    /// How many pages are in use in each object that has any.
    pub(super) fn live_pages(&self) -> BTreeMap<ObjectId, u64> {
        let mut live = BTreeMap::new();
        for Extent { pages, source } in self.iter() {
            if let Source::Stored(at) = source {
                *live.entry(at.object).or_default() += pages.len() as u64;
            }
        }
        live
    }
}

/// Adds a page to a list of extents, as part of the last if it goes on from there.
pub(super) fn append(extents: &mut Vec<Extent>, page: FilePage, source: Source) {
    match extents.last_mut() {
        Some(last)
            if last.pages.end == page && last.source.after(page - last.pages.start) == source =>
        {
            last.pages.end += 1
        }
        _ => extents.push(Extent { pages: page..page + 1, source }),
    }
}
