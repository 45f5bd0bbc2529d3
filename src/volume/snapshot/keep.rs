//! Removes extents, and keeps those that a snapshot reads.
//!
//! A kept extent moves to a layer, and is there an extent like any other: it has a back reference,
//! is counted in its stripe, and is moved by compaction. So no byte gains a reference by a snapshot.

use std::ops::Range;

use super::catalog::record;
use super::covered::Layer;
use super::layers::{has_hidden_extents, visible_bytes};
use crate::error::Result;
use crate::meta::{Inode, InodeId, Moment, Saved, SnapshotId, Transaction, View};
use crate::volume::counts::subtract;
use crate::volume::data::{BATCH, bounded, cut, join, release};

/// The layers that are to keep the parts of a range of a file, in the order of those parts. That is
/// the layer of `newest` alone, unless that snapshot found the file half deleted or truncated.
fn keepers(
    view: &View<'_>,
    file: InodeId,
    newest: Option<Moment>,
    mut range: Range<u64>,
) -> Result<Vec<(Layer, Range<u64>)>> {
    let (mut keepers, mut next) = (Vec::new(), newest);
    while let Some(moment) = next.filter(|moment| file <= moment.last_inode)
        && let Some(inode) = view.as_of(next).get::<Inode>(&file)?
    {
        let end = visible_bytes(&inode).min(range.end);
        if range.start < end {
            keepers.push((Layer { file, snapshot: moment.snapshot }, range.start..end));
            range.start = end;
        }
        if range.is_empty() || !has_hidden_extents(&inode) {
            break;
        }
        let earlier = (file, SnapshotId::LIVE)..=(file, moment.snapshot.previous());
        next = match view.last::<Saved<Inode>>(earlier)? {
            Some(((_, snapshot), _)) => Some(record(view, snapshot)?.moment),
            None => None,
        };
    }
    Ok(keepers)
}

/// As much of the start of a range as one call of `vacate` should take on.
pub(super) fn bounded_vacating(
    view: &View<'_>,
    holder: InodeId,
    newest: Option<Moment>,
    range: Range<u64>,
) -> Result<Range<u64>> {
    let range = bounded(view, holder, range)?;
    for (layer, part) in keepers(view, holder.split().1, newest, range.clone())? {
        if let Some(next) = layer.near(view, &part, BATCH + 1)?.get(BATCH) {
            return Ok(range.start..next.start);
        }
    }
    Ok(range)
}

/// Removes the extents of a live file or a layer in some ranges, which ascend and have no extent
/// between them. What `newest` and the snapshots before it read there is kept for them. Returns
/// how many bytes it removed.
pub(super) fn vacate(
    transaction: &mut Transaction<'_>,
    holder: InodeId,
    newest: Option<Moment>,
    ranges: &[Range<u64>],
) -> Result<u64> {
    let span = ranges.first().zip(ranges.last()).map(|(first, last)| first.start..last.end);
    let Some(span) = span.filter(|span| !span.is_empty()) else { return Ok(0) };
    let mut wanted: Vec<(Layer, Range<u64>)> = Vec::new();
    for (layer, part) in keepers(&transaction.view(), holder.split().1, newest, span.clone())? {
        transaction.save_inode(layer.file, layer.snapshot)?;
        for range in ranges {
            let range = range.start.max(part.start)..range.end.min(part.end);
            if !range.is_empty() {
                wanted
                    .extend(layer.cover(transaction, &range)?.into_iter().map(|new| (layer, new)));
            }
        }
    }
    let (mut removed, mut kept) = (0, 0);
    for gone in cut(transaction, holder, &span)? {
        let (mut unwanted, first) =
            (gone.extent.length, wanted.partition_point(|(_, range)| range.end <= gone.start));
        for (layer, range) in &wanted[first..] {
            let Some(part) = gone.within(range) else { break };
            join(transaction, layer.holder(), part)?;
            unwanted -= part.extent.length;
        }
        if unwanted > 0 {
            release(transaction, gone.extent.stripe, unwanted)?;
        }
        removed += u64::from(gone.extent.length);
        kept += u64::from(gone.extent.length - unwanted);
    }
    transaction.edit_timeline(|timeline| {
        timeline.held = timeline.held.saturating_add(kept);
        let left_layer = if holder.is_live() { 0 } else { removed };
        subtract(&mut timeline.held, left_layer, "the total that snapshots hold")
    })??;
    Ok(removed)
}

/// As much of the start of a range of a live file as one transaction should change.
pub(in crate::volume) fn bounded_change(
    view: &View<'_>,
    id: InodeId,
    range: Range<u64>,
) -> Result<Range<u64>> {
    bounded_vacating(view, id, view.timeline()?.keeper(), range)
}

/// Makes a range of a live file a hole, and returns how many stored bytes that removed.
pub(super) fn punch_live(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    range: &Range<u64>,
) -> Result<u64> {
    let keeper = transaction.view().timeline()?.keeper();
    vacate(transaction, id, keeper, std::slice::from_ref(range))
}

/// Makes a range of a live file a hole, and takes what that removed off the file's count. The
/// caller stores the inode afterwards, and must not have done so earlier in the transaction.
pub(in crate::volume) fn punch_file(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    range: &Range<u64>,
) -> Result<()> {
    subtract(&mut inode.stored, punch_live(transaction, id, range)?, "the count of a file's bytes")
}
