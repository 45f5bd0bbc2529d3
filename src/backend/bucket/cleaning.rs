//! Chooses the pages that a sync writes again beside the changed ones, so that a file keeps to few
//! objects, few dead bytes and few extents.

use std::collections::{BTreeMap, BTreeSet};

use super::extents::{Extent, Extents, FilePage, Source};
use super::keys::{Area, ObjectId};
use crate::backend::buffer::PAGE_BYTES;

/// The most that one sync writes again: 8 MiB.
const BUDGET_PAGES: u64 = 2048;
/// How many objects may be small, or in the listing that each sync takes.
const SMALL_OBJECTS_MAX: usize = 32;
const SMALL_PAGES: u64 = 256;
/// Dead pages are left alone up to as many as are live, and these.
const DEAD_PAGES_FREE: u64 = 16;
/// Past this many extents, the most scattered windows of the file are each written in one piece.
pub(super) const EXTENTS_MAX: usize = 1 << 17;
const WINDOW_PAGES: FilePage = 1024;

/// The pages to write again. `sizes` has the size in bytes of each object.
pub(super) fn choose(extents: &Extents, sizes: &BTreeMap<ObjectId, u64>) -> BTreeSet<FilePage> {
    let live = extents.live_pages();
    let (mut victims, mut left) = (BTreeSet::new(), BUDGET_PAGES);
    for object in to_merge(&live).into_iter().chain(mostly_dead(&live, sizes)) {
        if live[&object] <= left && victims.insert(object) {
            left -= live[&object];
        }
    }
    let is_chosen = |extent: &Extent| match extent.source {
        Source::Stored(at) => victims.contains(&at.object),
        _ => false,
    };
    let mut pages: BTreeSet<_> = extents.iter().filter(is_chosen).flat_map(|it| it.pages).collect();
    if extents.len() > EXTENTS_MAX {
        pages.extend(most_scattered(extents, (left / u64::from(WINDOW_PAGES)) as usize));
    }
    pages
}

/// If there are too many small objects: the smaller half, and those that are small beside the sum
/// of these. So a page is written again only a few times as its file grows.
fn to_merge(live: &BTreeMap<ObjectId, u64>) -> Vec<ObjectId> {
    let is_small = |(pages, id): &(u64, ObjectId)| id.area == Area::Meta || *pages < SMALL_PAGES;
    let mut small: Vec<_> = live.iter().map(|(id, pages)| (*pages, *id)).filter(is_small).collect();
    if small.len() <= SMALL_OBJECTS_MAX {
        return Vec::new();
    }
    small.sort_unstable();
    let (mut chosen, mut sum) = (Vec::new(), 0);
    for (pages, id) in small {
        if chosen.len() >= SMALL_OBJECTS_MAX / 2 && pages > sum / 2 {
            break;
        }
        sum += pages;
        chosen.push(id);
    }
    chosen
}

/// The emptiest objects, as many as it takes for the rest to be half full.
fn mostly_dead(live: &BTreeMap<ObjectId, u64>, sizes: &BTreeMap<ObjectId, u64>) -> Vec<ObjectId> {
    let dead = |id: &ObjectId| {
        (sizes.get(id).copied().unwrap_or(0) / PAGE_BYTES as u64).saturating_sub(live[id])
    };
    let allowed = live.values().sum::<u64>() + DEAD_PAGES_FREE;
    let mut excess = live.keys().map(dead).sum::<u64>().saturating_sub(allowed);
    let candidates = live.keys().filter(|id| excess > 0 && dead(id) > live[id]);
    let mut emptiest: Vec<ObjectId> = candidates.copied().collect();
    emptiest.sort_by_cached_key(|id| live[id] * 1024 / dead(id));
    emptiest.retain(|id| {
        let rest = excess.saturating_sub(dead(id));
        std::mem::replace(&mut excess, rest) > 0
    });
    emptiest
}

/// The pages of the windows in which the most extents begin, with the holes between those.
fn most_scattered(extents: &Extents, count: usize) -> impl Iterator<Item = FilePage> + use<> {
    let mut windows: BTreeMap<FilePage, (usize, FilePage, FilePage)> = BTreeMap::new();
    for Extent { pages, .. } in extents.iter() {
        let window = pages.start / WINDOW_PAGES;
        let (extents, _, end) = windows.entry(window).or_insert((0, pages.start, 0));
        *extents += 1;
        *end = pages.end.min((window + 1).saturating_mul(WINDOW_PAGES));
    }
    let mut windows: Vec<_> = windows.into_values().collect();
    windows.sort_unstable();
    windows.into_iter().rev().take(count).flat_map(|(_, start, end)| start..end)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::bucket::extents::Address;
    use crate::backend::bucket::keys::{Term, Version};

    #[test]
    fn past_the_limit_the_most_scattered_windows_are_chosen_with_their_holes() {
        let version = Version { term: Term { number: 1, nonce: 0 }, serial: 1 };
        let (object, mut extents) = (ObjectId { area: Area::Bulk, version }, Extents::default());
        let mut add = |page| {
            let source = Source::Stored(Address { object, page });
            extents.set(Extent { pages: page..page + 1, source });
            extents.len()
        };
        (0..EXTENTS_MAX as u32 - 2).for_each(|count| _ = add(4 * count));
        assert_eq!([add(5 * WINDOW_PAGES + 1), add(9 * WINDOW_PAGES + 1)][1], EXTENTS_MAX);
        assert!(choose(&extents, &BTreeMap::new()).is_empty());

        extents.set(Extent {
            pages: 5 * WINDOW_PAGES + 2..5 * WINDOW_PAGES + 3,
            source: Source::Lost,
        });
        let window = |number| number * WINDOW_PAGES..(number + 1) * WINDOW_PAGES - 3;
        assert!(choose(&extents, &BTreeMap::new()).into_iter().eq(window(5).chain(window(9))));
    }
}
