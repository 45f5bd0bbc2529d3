//! Audits what a pool at rest keeps for snapshots: the records agree, each saved byte is read by
//! some snapshot, and the sizes that users are told are exact.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::model::Tree;
use crate::error::Result;
use crate::meta::{
    Cookie, Covered, Extent, FileOffset, Inode, InodeId, Link, Listing, Name, Part, RecordKey,
    Saved, SavedFor, Snapshot, SnapshotId, SnapshotName, View,
};
use crate::stripe::{StripeId, coalesce};
use crate::volume::{Kind, Volume};

const ALL: usize = usize::MAX;
const FIRST: InodeId = InodeId(0);
const LAST: InodeId = InodeId::MAX;
const LIVE: SnapshotId = SnapshotId::LIVE;
const END: SnapshotId = SnapshotId::END;

/// How many different bytes some extents point to.
pub(super) fn distinct_bytes<'a>(extents: impl IntoIterator<Item = &'a Extent>) -> u64 {
    let mut by_stripe: BTreeMap<StripeId, Vec<Range<usize>>> = BTreeMap::new();
    for Extent { stripe, offset, length } in extents {
        let bytes = offset.index()..offset.index() + *length as usize;
        by_stripe.entry(*stripe).or_default().push(bytes);
    }
    by_stripe.into_values().flat_map(coalesce).map(|bytes| bytes.len() as u64).sum()
}

pub(super) fn audit_snapshots(volume: &Volume, tree: &Tree) -> Result<()> {
    let stored = volume.meta().read(|view| audit_records(view, tree))?;
    let mut read: BTreeMap<SnapshotId, Vec<Extent>> = BTreeMap::new();
    for (id, _) in tree.with_snapshots().iter().filter(|(_, node)| node.kind() == Kind::File) {
        read.entry(id.split().0).or_default().extend(volume.extents_of(*id)?);
    }
    let total = distinct_bytes(read.values().flatten());
    assert_eq!(distinct_bytes(&stored), total, "bytes are kept that nothing reads");
    for (snapshot, freed) in volume.snapshots_with_sizes()? {
        let others = read.iter().filter(|(id, _)| **id != snapshot.moment.snapshot);
        assert_eq!(freed, total - distinct_bytes(others.flat_map(|(_, extents)| extents)));
    }
    Ok(())
}

/// Returns all extents.
fn audit_records(view: &View<'_>, tree: &Tree) -> Result<Vec<Extent>> {
    let (timeline, snapshots) = (view.timeline()?, view.scan::<Snapshot>(LIVE..=END, ALL)?);
    assert_eq!(view.get(&())?.or(Some(Default::default())), Some(timeline), "its copy is stale");
    assert_eq!((timeline.first_deleted, timeline.rollback), (None, None));
    assert_eq!(timeline.newest, snapshots.last().map(|(_, snapshot)| snapshot.moment));
    let names = view.scan::<SnapshotName>(Vec::new()..=vec![u8::MAX], ALL)?;
    let counts = [timeline.count as usize, snapshots.len(), names.len()];
    assert_eq!(counts, [tree.snapshots.len(); 3]);
    let snapshots: BTreeMap<SnapshotId, Snapshot> = snapshots.into_iter().collect();

    let mut saved = Vec::new();
    macro_rules! gather {
        ($record:ty, $first:expr, $last:expr, |$key:ident| $owner:expr) => {
            for (($key, snapshot), _) in
                view.scan::<Saved<$record>>(($first, LIVE)..=($last, END), ALL)?
            {
                assert!($owner <= snapshots[&snapshot].moment.last_inode, "it is saved needlessly");
                saved.push((snapshot, RecordKey::of::<$record>(&$key)));
            }
        };
    }
    gather!(Inode, FIRST, LAST, |key| key);
    gather!(Name, (FIRST, Vec::new()), (LAST, Vec::new()), |key| key.0);
    gather!(Listing, (FIRST, Cookie(0)), (LAST, Cookie(0)), |key| key.0);
    gather!(Link, (FIRST, FIRST, Cookie(0)), (LAST, LAST, Cookie(0)), |key| key.0);
    gather!(Part, (FIRST, Vec::new(), 0), (LAST, Vec::new(), 0), |key| key.0);
    saved.sort_by_key(|(snapshot, _)| *snapshot);
    let listed = view.scan::<SavedFor>((LIVE, RecordKey::FIRST)..=(END, RecordKey::end()), ALL)?;
    assert!(listed.into_iter().map(|(key, _)| key).eq(saved), "the list of saved records is wrong");

    let (start, end) = (FileOffset(0), FileOffset::MAX);
    let (mut covered, mut edges) = (Vec::new(), BTreeSet::new());
    for ((id, snapshot, end), range) in
        view.scan::<Covered>((FIRST, LIVE, start)..=(LAST, END, end), ALL)?
    {
        let inode = view.get::<Saved<Inode>>(&(id, snapshot))?.and_then(|saved| saved.0);
        assert!(inode.is_some_and(|inode| inode.links > 0 && end.0 <= inode.size));
        let holder = id.in_snapshot(snapshot);
        assert!(edges.insert((holder, range.start)) && edges.insert((holder, end)), "ranges touch");
        covered.push((holder, range.start.0..end.0));
    }
    let (extents, mut held) = (view.scan::<Extent>((FIRST, start)..=(LAST, end), ALL)?, 0);
    for ((holder, start), extent) in extents.iter().filter(|((id, _), _)| !id.is_live()) {
        let end = start.0 + u64::from(extent.length);
        let covers = |(own, range): &(InodeId, Range<u64>)| {
            own == holder && range.start <= start.0 && end <= range.end
        };
        assert!(covered.iter().any(covers), "an extent of {holder:?} has leaked");
        held += u64::from(extent.length);
    }
    assert_eq!(timeline.held, held);
    Ok(extents.into_iter().map(|(_, extent)| extent).collect())
}
