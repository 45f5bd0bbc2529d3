//! Audits a pool at rest: every record agrees with the others, every shard is right, and nothing
//! has leaked.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::audit_snapshots::audit_snapshots;
use super::compression::audit_compression;
use super::model::Tree;
use crate::error::Result;
use crate::meta::{
    Cookie, Extent, FileOffset, Grade, Graded, Inode, InodeId, Link, Listing, Name, Orphan, Part,
    Reference, Scattered, Usage, View,
};
use crate::stripe::{Store, Stripe, StripeId, StripeRecord, coalesce};
use crate::volume::Volume;

const ALL: usize = usize::MAX;
const FIRST: InodeId = InodeId(0);
const LAST: InodeId = InodeId::MAX;
const LAST_STRIPE: StripeId = StripeId(u64::MAX);

/// `may_have_strays` tells the buckets in which a late put has brought back a shard.
pub(super) fn audit(
    volume: &Volume,
    tree: &Tree,
    may_have_strays: &dyn Fn(&Path) -> bool,
) -> Result<()> {
    audit_snapshots(volume, tree)?;
    let totals = volume.totals()?;
    let (usages, records) = volume.meta().read(|view| {
        audit_names(view, tree)?;
        let records = view.scan::<StripeRecord>(StripeId(0)..=LAST_STRIPE, ALL)?;
        Ok((audit_extents(view)?, records))
    })?;
    let sum = |field: fn(&Usage) -> u32| usages.values().map(field).map(u64::from).sum::<u64>();
    assert_eq!(totals.inodes, tree.nodes.len() as u64);
    assert_eq!(totals.filled, sum(|usage| usage.filled));
    assert_eq!(totals.live, sum(|usage| usage.live));

    audit_compression(volume, &records)?;

    let (mut wanted, mut sealed) = (BTreeSet::new(), Vec::new());
    for (id, record) in records {
        assert_eq!(record.geometry, volume.disks().geometry(), "unconverted");
        assert!(record.missing.count() == 0 && !record.damaged, "{record:?}");
        let distinct: BTreeSet<_> = record.disks.iter().collect();
        assert_eq!(distinct.len(), record.disks.len(), "{record:?}");
        let stripe = Stripe { id, record };
        let checked = volume.store().heal(&stripe, &[]).unwrap();
        assert!(
            checked.healed == 0 && checked.failed.count() == 0 && !checked.damaged,
            "a healthy pool has a bad shard in {stripe:?}"
        );
        let shard = |node: usize| (stripe.record.disks[node], stripe.shard_name(node));
        wanted.extend(stripe.nodes().map(shard));
        sealed.push(id);
    }
    let in_use = usages.iter().filter(|(_, usage)| usage.sealed);
    assert_eq!(in_use.map(|(id, _)| *id).collect::<Vec<_>>(), sealed);

    let mut found = BTreeSet::new();
    for disk in volume.disks().present() {
        for folder in Store::list_folders(&disk).wait().expect("it lists") {
            let shards = Store::list_shards(&disk, folder).wait().expect("it lists");
            found.extend(shards.into_iter().map(|(shard, _)| (disk.id, shard)));
        }
    }
    assert_eq!(wanted.difference(&found).next(), None, "a shard is gone");
    for member in volume.disks().members().iter().filter(|member| may_have_strays(&member.path)) {
        found.retain(|(disk, _)| *disk != member.id);
    }
    assert_eq!(found.difference(&wanted).next(), None, "a shard has leaked");
    Ok(())
}

fn audit_names(view: &View<'_>, tree: &Tree) -> Result<()> {
    let inodes = view.scan::<Inode>(FIRST..=LAST, ALL)?;
    assert!(inodes.iter().map(|(id, _)| id).eq(tree.nodes.keys()), "an inode has leaked");
    assert!(view.first::<Orphan>(FIRST..=LAST)?.is_none(), "an orphan is left");
    let notes = (FIRST, FileOffset(0))..=(LAST, FileOffset::MAX);
    for ((id, _), _) in view.scan::<Scattered>(notes, ALL)? {
        assert!(tree.nodes.contains_key(&id), "a note of scatter has leaked");
    }
    let entries: usize = tree.nodes.values().map(|node| node.entries.len()).sum();
    let counts = [
        view.scan::<Name>((FIRST, Vec::new())..=(LAST, Vec::new()), ALL)?.len(),
        view.scan::<Listing>((FIRST, Cookie(0))..=(LAST, Cookie(0)), ALL)?.len(),
        view.scan::<Link>((FIRST, FIRST, Cookie(0))..=(LAST, LAST, Cookie(0)), ALL)?.len(),
    ];
    assert_eq!(counts, [entries; 3]);
    for ((id, ..), _) in view.scan::<Part>((FIRST, Vec::new(), 0)..=(LAST, Vec::new(), 0), ALL)? {
        assert!(tree.nodes.contains_key(&id), "an attribute has leaked");
    }
    Ok(())
}

fn audit_extents(view: &View<'_>) -> Result<BTreeMap<StripeId, Usage>> {
    let (start, end) = (FileOffset(0), FileOffset::MAX);
    let mut used: BTreeMap<StripeId, Vec<_>> = BTreeMap::new();
    let mut references = BTreeSet::new();
    // For each file, the summed lengths of its extents and where they end.
    let mut files: BTreeMap<InodeId, (u64, u64)> = BTreeMap::new();
    for ((id, offset), extent) in view.scan::<Extent>((FIRST, start)..=(LAST, end), ALL)? {
        let (stored, reached) = files.entry(id).or_default();
        assert!(offset.0 >= *reached, "extents overlap");
        *stored += u64::from(extent.length);
        *reached = offset.0 + u64::from(extent.length);
        references.insert((extent.stripe, id, offset));
        let bytes = extent.offset.index()..extent.offset.index() + extent.length as usize;
        used.entry(extent.stripe).or_default().push(bytes);
    }
    for (id, inode) in view.scan::<Inode>(FIRST..=LAST, ALL)? {
        let (stored, reached) = files.remove(&id).unwrap_or_default();
        assert!(inode.stored == stored && reached <= inode.size, "{inode:?}");
    }
    // The others are accounted for with the snapshots.
    assert!(!files.keys().any(|id| id.is_live()), "an extent has leaked");
    let all = (StripeId(0), FIRST, start)..=(LAST_STRIPE, LAST, end);
    let stored = view.scan::<Reference>(all, ALL)?;
    assert!(stored.iter().map(|(key, _)| key).eq(&references));

    let usages = view.scan::<Usage>(StripeId(0)..=LAST_STRIPE, ALL)?;
    let usages: BTreeMap<_, _> = usages.into_iter().collect();
    assert_eq!(Vec::from_iter(usages.keys()), Vec::from_iter(used.keys()), "stripes in use");
    let length = |ranges: &[std::ops::Range<usize>]| ranges.iter().map(|bytes| bytes.len()).sum();
    for (usage, ranges) in usages.values().zip(used.into_values()) {
        assert_eq!(usage.referenced as usize, length(&ranges));
        assert!(usage.live as usize <= length(&coalesce(ranges)), "{usage:?}");
    }
    let grades = usages.iter().filter_map(|(id, usage)| Some((usage.grade()?, *id)));
    let all = (Grade::FREE, StripeId(0))..=(Grade(u8::MAX), LAST_STRIPE);
    let graded = view.scan::<Graded>(all, ALL)?;
    assert!(graded.into_iter().map(|(key, _)| key).eq(grades.collect::<BTreeSet<_>>()));
    Ok(usages)
}
