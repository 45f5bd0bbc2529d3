//! Finds a file's content in a snapshot. Each byte is in the first layer that covers it, from that
//! snapshot's on, and otherwise in the live file.

use std::ops::{Range, RangeInclusive};

use super::covered::{Layer, gaps};
use crate::error::Result;
use crate::meta::{Inode, InodeId, Moment, Saved, SnapshotId, View};
use crate::volume::data::{Mapped, overlapping};
use crate::volume::fs::Kind;

/// How many of an inode's bytes can be read by a path.
pub(super) fn visible_bytes(inode: &Inode) -> u64 {
    if inode.links > 0 && inode.kind() == Kind::File { inode.size } else { 0 }
}

/// Whether a file may have extents past its visible bytes, which are yet to be removed. Only then
/// can an earlier snapshot read bytes of the live file that this one does not.
pub(super) fn has_hidden_extents(inode: &Inode) -> bool {
    inode.links == 0 || inode.trimming
}

/// The layers that a file may have for these snapshots, oldest first.
pub(super) fn layers(
    view: &View<'_>,
    file: InodeId,
    snapshots: RangeInclusive<SnapshotId>,
) -> Result<Vec<Layer>> {
    let keys = (file, *snapshots.start())..=(file, *snapshots.end());
    let saved = view.scan::<Saved<Inode>>(keys, usize::MAX)?;
    Ok(saved.into_iter().map(|((_, snapshot), _)| Layer { file, snapshot }).collect())
}

/// Walks forward through a file in a snapshot, and tells under which number its extents are.
pub(super) struct Holders {
    file: InodeId,
    /// Each with the last of its ranges that was looked up, or `None` once there are no more.
    layers: Vec<(Layer, Option<Range<u64>>)>,
}

impl Holders {
    pub(super) fn of(view: &View<'_>, file: InodeId, snapshot: SnapshotId) -> Result<Self> {
        let layers = layers(view, file, snapshot..=SnapshotId::END)?;
        Ok(Self { file, layers: layers.into_iter().map(|layer| (layer, Some(0..0))).collect() })
    }

    /// What holds the start of a range, and how far into the range it goes on doing so.
    pub(super) fn next(&mut self, view: &View<'_>, range: Range<u64>) -> Result<(InodeId, u64)> {
        let mut end = range.end;
        for (layer, covered) in &mut self.layers {
            if covered.as_ref().is_some_and(|covered| covered.end <= range.start) {
                *covered = layer.after(view, range.start, 1)?.pop();
            }
            match covered {
                Some(covered) if covered.start <= range.start => {
                    return Ok((layer.holder(), end.min(covered.end)));
                }
                Some(covered) => end = end.min(covered.start),
                None => {}
            }
        }
        Ok((self.file, end))
    }
}

/// Like `overlapping`, for a file as the view shows it, which may be in a snapshot. The range must
/// lie within the file's size.
pub(in crate::volume) fn file_extents(
    view: &View<'_>,
    file: InodeId,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    let Some(moment) = view.moment() else { return overlapping(view, file, range, limit) };
    let (mut holders, mut found) = (Holders::of(view, file, moment.snapshot)?, Vec::new());
    let mut at = range.start;
    while at < range.end && found.len() < limit {
        let (holder, end) = holders.next(view, at..range.end)?;
        let extents = overlapping(view, holder, &(at..end), limit - found.len())?;
        found.extend(extents.into_iter().filter_map(|mapped| mapped.within(&(at..end))));
        at = end;
    }
    Ok(found)
}

/// What a snapshot reads of one extent.
pub(super) struct Reach {
    /// Ranges of the file, ascending.
    pub(super) ranges: Vec<Range<u64>>,
    /// No earlier snapshot reads any other part of it.
    pub(super) is_final: bool,
}

/// `holder` is the number that the extent is stored under: that of a live file, or of a layer of
/// this snapshot or a later one.
pub(super) fn reach(
    view: &View<'_>,
    moment: Moment,
    holder: InodeId,
    mapped: Mapped,
) -> Result<Reach> {
    let (own, file) = holder.split();
    let Some(inode) = view.as_of(Some(moment)).get::<Inode>(&file)? else {
        return Ok(Reach { ranges: Vec::new(), is_final: true });
    };
    let mut ranges = gaps(&(mapped.start..mapped.end().min(visible_bytes(&inode))), &[]);
    let last = if holder.is_live() { SnapshotId::END } else { own.previous() };
    for layer in layers(view, file, moment.snapshot..=last)? {
        for range in std::mem::take(&mut ranges) {
            ranges.extend(gaps(&range, &layer.near(view, &range, usize::MAX)?));
        }
    }
    Ok(Reach { ranges, is_final: !has_hidden_extents(&inode) })
}
