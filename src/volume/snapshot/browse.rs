//! How snapshots appear among the files: as the subdirectories of one directory in the root, which
//! no listing shows and nothing can change. It comes with the first snapshot, and a real entry of
//! its name hides it.

use rustix::io::Errno;

use super::catalog::snapshots_where;
use crate::disk::Generation;
use crate::error::Result;
use crate::meta::{
    Cookie, Inode, InodeId, Listing, Name, Snapshot, SnapshotId, SnapshotName, View,
};
use crate::volume::fs::{DOTS, check_name, inode};
use crate::volume::handle::Volume;

/// The view in which to find an inode that users know by this number, and its number there.
pub(in crate::volume) fn enter<'a>(view: &View<'a>, id: InodeId) -> Result<(View<'a>, InodeId)> {
    let (snapshot, own) = id.split();
    let moment = if snapshot == SnapshotId::LIVE {
        view.timeline()?.rollback.map(|rollback| rollback.target)
    } else {
        let snapshot = view.get::<Snapshot>(&snapshot)?.filter(|snapshot| !snapshot.deleted);
        Some(snapshot.ok_or(Errno::STALE)?.moment)
    };
    Ok((view.as_of(moment), own))
}

/// Finds a name in the directory of snapshots.
pub(in crate::volume) fn find_root(view: &View<'_>, name: &[u8]) -> Result<InodeId> {
    check_name(name)?;
    let SnapshotName(snapshot) = view.get(&name.to_vec())?.ok_or(Errno::NOENT)?;
    Ok(InodeId::ROOT.in_snapshot(snapshot))
}

fn cookie_of(snapshot: SnapshotId) -> Cookie {
    Cookie(DOTS.0 + u64::from(snapshot.0))
}

/// Lists the directory of snapshots, without `.` and `..`.
pub(in crate::volume) fn list_roots(
    view: &View<'_>,
    after: Cookie,
    limit: usize,
) -> Result<Vec<(Cookie, Listing)>> {
    let after = u32::try_from(after.0.saturating_sub(DOTS.0)).map_or(SnapshotId::END, SnapshotId);
    let entry = |Snapshot { moment, name, .. }| {
        let root = InodeId::ROOT.in_snapshot(moment.snapshot);
        (cookie_of(moment.snapshot), Listing::of_directory(root, name.as_bytes()))
    };
    let snapshots = snapshots_where(view, after.next(), limit, |snapshot| !snapshot.deleted)?;
    Ok(snapshots.into_iter().map(entry).collect())
}

impl Volume {
    /// Looks at the records of an inode that is live or in a snapshot, as `enter` gives them.
    pub(in crate::volume) fn look<T>(
        &self,
        id: InodeId,
        look: impl FnOnce(&View<'_>, InodeId) -> Result<T>,
    ) -> Result<T> {
        self.meta.read(|view| enter(view, id).and_then(|(view, own)| look(&view, own)))
    }

    /// An inode as users see it, by the number that they know.
    pub(in crate::volume) fn shown_inode(&self, view: &View<'_>, id: InodeId) -> Result<Inode> {
        if id == InodeId::SNAPSHOTS {
            let (root, timeline) = (self.shown_inode(view, InodeId::ROOT)?, view.timeline()?);
            let time =
                if timeline.last == SnapshotId::LIVE { root.changed } else { timeline.edited };
            return Ok(Inode {
                mode: libc::S_IFDIR | 0o755,
                links: 2 + timeline.count,
                size: timeline.count.into(),
                accessed: time,
                modified: time,
                changed: time,
                born: Generation::default(),
                last_cookie: cookie_of(timeline.last),
                xattr_cost: 0,
                ..root
            });
        }
        let (view, own) = enter(view, id)?;
        let stored = inode(&view, own)?;
        Ok(match view.moment().filter(|_| !id.is_live()) {
            Some(moment) => Inode { born: moment.born, ..stored },
            None => self.unsaved_accesses.apply(id, stored),
        })
    }

    /// Whether a name in a directory stands for the directory of snapshots.
    pub(in crate::volume) fn names_snapshots(
        &self,
        view: &View<'_>,
        parent: InodeId,
        name: &[u8],
    ) -> Result<bool> {
        Ok(parent == InodeId::ROOT
            && name == self.settings.snapshot_directory.as_bytes()
            && view.timeline()?.last != SnapshotId::LIVE
            && view.get::<Name>(&(parent, name.to_vec()))?.is_none())
    }

    /// Every operation that changes files begins with this, given the inodes that it changes.
    pub(in crate::volume) fn begin_change(&self, inodes: &[InodeId]) -> Result<()> {
        if !inodes.iter().all(|id| id.is_live()) {
            return Err(Errno::ROFS.into());
        }
        // Nobody is refused by an old measure.
        if self.gauge.is_reserve_spent() && self.snapshot_totals()?.count > 0 {
            self.gauge.measure();
        }
        self.finish_rollback()
    }
}
