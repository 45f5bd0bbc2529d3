//! Folds a deleted snapshot into the one before it, its *heir*. What was saved for it goes to the
//! heir if that reads it, and is dropped otherwise. No snapshot's files change by any step of this.

use super::catalog::{record, snapshots_where};
use super::covered::Layer;
use super::keep::{bounded_vacating, vacate};
use crate::error::Result;
use crate::meta::{Inode, Moment, RecordKey, SavedFor, Snapshot, SnapshotId, Transaction};
use crate::volume::handle::Volume;

/// About how many changes it takes to fold a saved record, with an extent if it is an inode.
const CHANGES_PER_RECORD: usize = 10;
/// About how much memory a change takes until the next checkpoint.
const CHANGE_BYTES: usize = 200;

/// Folds the start of a layer. Returns whether that was all of it.
fn fold_layer(
    transaction: &mut Transaction<'_>,
    layer: Layer,
    heir: Option<Moment>,
    batch: usize,
) -> Result<bool> {
    let mut ranges = layer.after(&transaction.view(), 0, batch)?;
    let Some((first, last)) = ranges.first().zip(ranges.last()) else { return Ok(true) };
    let all = first.start..last.end;
    let end = bounded_vacating(&transaction.view(), layer.holder(), heir, all.clone())?.end;
    let is_all = ranges.len() < batch && end == all.end;
    ranges.retain(|range| range.start < end);
    for range in &mut ranges {
        layer.uncover(transaction, range, end);
        range.end = range.end.min(end);
    }
    vacate(transaction, layer.holder(), heir, &ranges).map(|_| is_all)
}

fn fold_some(transaction: &mut Transaction<'_>, id: SnapshotId, batch: usize) -> Result<()> {
    let view = transaction.view();
    let heir = view.last::<Snapshot>(SnapshotId::LIVE..=id.previous())?;
    let heir = heir.map(|(_, heir)| heir.moment);
    let saved = view.scan::<SavedFor>((id, RecordKey::FIRST)..=(id, RecordKey::end()), batch)?;
    let is_last_batch = saved.len() < batch;
    for ((_, key), _) in saved {
        if transaction.count_changes() > CHANGES_PER_RECORD * batch {
            return Ok(());
        }
        // A layer is found by its saved inode, which must therefore go last.
        if let Some(file) = key.decode::<Inode>()
            && !fold_layer(transaction, Layer { file, snapshot: id }, heir, batch)?
        {
            return Ok(());
        }
        transaction.pass_on(&key, id, heir)?;
    }
    if is_last_batch {
        let (view, moment) = (transaction.view(), record(&transaction.view(), id)?.moment);
        let next = snapshots_where(&view, id.next(), 1, |snapshot| snapshot.deleted)?.pop();
        transaction.delete::<Snapshot>(&id);
        transaction.edit_timeline(|timeline| {
            timeline.first_deleted = next.map(|next| next.moment.snapshot);
            timeline.newest = timeline.newest.filter(|newest| *newest != moment).or(heir);
        })?;
    }
    Ok(())
}

impl Volume {
    /// Does one bounded step on the oldest deleted snapshot. Returns whether there was one.
    pub(crate) fn fold_snapshots(&self) -> Result<bool> {
        if self.meta.read(|view| view.timeline())?.first_deleted.is_none() {
            return Ok(false);
        }
        self.maintain(|transaction| {
            let Some(id) = transaction.view().timeline()?.first_deleted else { return Ok(false) };
            // On small disks a checkpoint has room for few changes.
            let affordable = self.gauge.overlay_limit() / (CHANGES_PER_RECORD * CHANGE_BYTES);
            let batch = self.settings.limits.snapshot_batch.min(affordable).max(2);
            fold_some(transaction, id, batch).map(|()| true)
        })
    }
}
