//! Taking, listing and deleting snapshots. Taking and deleting each write three records.

use super::names::{check_snapshot_name, is_taken, name_by_time};
use crate::error::{Error, Result};
use crate::meta::{Moment, Period, Snapshot, SnapshotId, SnapshotName, Totals, Transaction, View};
use crate::volume::admission::Growth;
use crate::volume::counts::subtract;
use crate::volume::handle::Volume;

pub(crate) const SNAPSHOTS_MAX: u32 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SnapshotTotals {
    pub(crate) count: u32,
    /// The bytes that were overwritten or deleted and are kept for snapshots. Shared extents count
    /// in each file, so deleting all snapshots frees at most this.
    pub(crate) held_bytes: u64,
    /// The space of deleted snapshots is yet to be freed.
    pub(crate) is_freeing: bool,
    pub(crate) is_rolling_back: bool,
}

pub(super) fn record(view: &View<'_>, id: SnapshotId) -> Result<Snapshot> {
    view.get(&id)?.ok_or(Error::Miscount("a snapshot without a record"))
}

pub(super) fn named(view: &View<'_>, name: &str) -> Result<Snapshot> {
    check_snapshot_name(name)?;
    match view.get(&name.into())? {
        Some(SnapshotName(id)) => record(view, id),
        None => Err(Error::Invalid(format!(
            "there is no snapshot {name:?}: `detfs snapshot list` shows those there are"
        ))),
    }
}

/// The first `limit` snapshots from a number on that pass a test.
pub(super) fn snapshots_where(
    view: &View<'_>,
    mut from: SnapshotId,
    limit: usize,
    test: impl Fn(&Snapshot) -> bool,
) -> Result<Vec<Snapshot>> {
    let mut found = Vec::new();
    while found.len() < limit {
        let some = view.scan::<Snapshot>(from..=SnapshotId::END, limit - found.len())?;
        let Some((last, _)) = some.last() else { break };
        from = last.next();
        found.extend(some.into_iter().map(|(_, snapshot)| snapshot).filter(&test));
    }
    Ok(found)
}

impl Volume {
    /// Takes a snapshot, which the next commit makes durable. Without a name it is named by the
    /// time, after its period if it has one.
    pub(crate) fn take_snapshot(
        &self,
        name: Option<&str>,
        period: Option<Period>,
    ) -> Result<Snapshot> {
        let prefix = match period {
            None => "",
            Some(Period::Hourly) => "hourly-",
            Some(Period::Daily) => "daily-",
            Some(Period::Weekly) => "weekly-",
            Some(Period::Monthly) => "monthly-",
        };
        self.between_writes(|transaction| self.add_snapshot(transaction, name, prefix, period))
    }

    /// A transaction that finds the access times saved, and no write half done.
    pub(super) fn between_writes<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.finish_rollback()?;
        self.admit(Growth::Neutral)?;
        if self.gauge.is_reserve_spent() {
            self.make_room(0)?;
        }
        let _turn = self.appender.lock();
        self.update(change)
    }

    pub(super) fn add_snapshot(
        &self,
        transaction: &mut Transaction<'_>,
        name: Option<&str>,
        prefix: &str,
        period: Option<Period>,
    ) -> Result<Snapshot> {
        let (view, taken) = (transaction.view(), self.now());
        let name =
            name.map_or_else(|| name_by_time(&view, prefix, taken), |name| Ok(name.into()))?;
        check_snapshot_name(&name)?;
        let (timeline, totals) = (view.timeline()?, view.get::<Totals>(&())?.unwrap_or_default());
        let id = timeline.last.next();
        if is_taken(&view, &name)? {
            return Err(Error::Refused(format!(
                "there is a snapshot {name:?} already: choose another name, or delete that one"
            )));
        } else if timeline.count >= SNAPSHOTS_MAX {
            return Err(Error::Refused(format!(
                "the pool has {SNAPSHOTS_MAX} snapshots, which is the limit: delete one first"
            )));
        } else if id == SnapshotId::END || !totals.last_inode.is_live() {
            return Err(Error::Refused(
                "the pool has run out of numbers for snapshots: copy its files to a new pool"
                    .into(),
            ));
        } else if self.gauge.is_reserve_spent() {
            return Err(Error::NoSpace);
        }
        let moment = Moment { snapshot: id, last_inode: totals.last_inode, born: self.mount };
        let snapshot = Snapshot { moment, name, taken, period, deleted: false };
        transaction.put(&id, &snapshot);
        transaction.put(&snapshot.name.clone().into_bytes(), &SnapshotName(id));
        transaction.edit_timeline(|timeline| {
            (timeline.last, timeline.newest, timeline.edited) = (id, Some(moment), taken);
            timeline.count += 1;
        })?;
        Ok(snapshot)
    }

    /// Deletes all of these snapshots, or none. Folding frees their space afterwards.
    pub(crate) fn delete_snapshots(&self, names: &[&str]) -> Result<()> {
        self.maintain(|transaction| {
            let find = |name: &&str| named(&transaction.view(), name);
            let mut snapshots = names.iter().map(find).collect::<Result<Vec<_>>>()?;
            snapshots.sort_by_key(|snapshot| snapshot.moment.snapshot);
            snapshots.dedup();
            let rollback = transaction.view().timeline()?.rollback;
            for snapshot in snapshots {
                if rollback.is_some_and(|it| [it.target, it.kept].contains(&snapshot.moment)) {
                    return Err(Error::Refused(format!(
                        "a rollback that is not finished needs the snapshot {:?}: it goes on by itself while the pool is mounted and has room",
                        snapshot.name
                    )));
                }
                let (id, now) = (snapshot.moment.snapshot, self.now());
                transaction.delete::<SnapshotName>(&snapshot.name.clone().into_bytes());
                transaction.put(&id, &Snapshot { deleted: true, ..snapshot });
                transaction.edit_timeline(|timeline| {
                    let first = timeline.first_deleted.map_or(id, |first| first.min(id));
                    (timeline.first_deleted, timeline.edited) = (Some(first), now);
                    subtract(&mut timeline.count, 1, "the count of snapshots")
                })??;
            }
            Ok(())
        })
    }

    /// Oldest first.
    pub(crate) fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.meta.read(|view| {
            let count = view.timeline()?.count as usize;
            snapshots_where(view, SnapshotId::LIVE, count, |snapshot| !snapshot.deleted)
        })
    }

    /// It needs no drive.
    pub(crate) fn snapshot_totals(&self) -> Result<SnapshotTotals> {
        let timeline = self.meta.read(|view| view.timeline())?;
        Ok(SnapshotTotals {
            count: timeline.count,
            held_bytes: timeline.held,
            is_freeing: timeline.first_deleted.is_some(),
            is_rolling_back: timeline.rollback.is_some(),
        })
    }

    /// Whether a user has changed anything since a snapshot was taken. Access times do not count.
    /// It needs no drive.
    pub(crate) fn has_changed_since(&self, snapshot: SnapshotId) -> Result<bool> {
        self.meta.read(|view| Ok(view.timeline()?.changed_after >= snapshot))
    }
}
