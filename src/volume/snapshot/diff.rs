//! Tells how two states of the tree differ, an inode at a time.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use rustix::io::Errno;

use super::browse::enter;
use super::catalog::named;
use super::changed::changed;
use super::layers::{file_extents, layers};
use crate::error::{Error, Result};
use crate::meta::{Cookie, Inode, InodeId, Link, Listing, Moment, Name, Part, SnapshotId, View};
use crate::volume::data::{BATCH, Mapped};
use crate::volume::fs::{Kind, path_in, xattr_parts};
use crate::volume::handle::Volume;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum DifferenceKind {
    Added,
    Removed,
    /// Its content, owner, mode or attributes differ, or its time of modification unless it is a
    /// directory. Or it is a new file in the place of one that is gone, as editors leave.
    Changed,
    /// What is inside a renamed directory is not listed as renamed.
    Renamed {
        from: PathBuf,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Difference {
    /// From the root, with a slash first. It is the new path, unless the file was removed.
    pub(crate) path: PathBuf,
    pub(crate) kind: DifferenceKind,
    pub(crate) is_directory: bool,
}

/// A directory, and a name in it.
type Place = (InodeId, Vec<u8>);

/// The old state and the new.
struct Pair<'a> {
    old: View<'a>,
    new: View<'a>,
}

fn named_inode(view: &View<'_>, id: InodeId) -> Result<Option<Inode>> {
    Ok(view.get::<Inode>(&id)?.filter(|inode| inode.links > 0))
}

fn places(view: &View<'_>, id: InodeId) -> Result<BTreeSet<Place>> {
    let all = (id, InodeId(0), Cookie(0))..=(id, InodeId::MAX, Cookie::MAX);
    let mut places = BTreeSet::new();
    for ((_, parent, cookie), _) in view.scan::<Link>(all, usize::MAX)? {
        places.extend(view.get::<Listing>(&(parent, cookie))?.map(|entry| (parent, entry.name)));
    }
    Ok(places)
}

fn path(view: &View<'_>, (parent, name): &Place) -> Result<PathBuf> {
    Ok(OsString::from_vec([&path_in(view, *parent)?, b"/".as_slice(), name].concat()).into())
}

/// The extents from `start` to `end`, with those joined that run into each other.
fn runs(extents: Vec<Mapped>, start: u64, end: u64) -> Vec<Mapped> {
    let mut runs: Vec<Mapped> =
        extents.into_iter().filter_map(|mapped| mapped.within(&(start..end))).collect();
    runs.dedup_by(|next, run| {
        let joins = run.runs_into(*next);
        run.extent.length += if joins { next.extent.length } else { 0 };
        joins
    });
    runs
}

impl Pair<'_> {
    /// The older state, unless both are the live one, and the newer.
    fn in_order(&self) -> Option<(Moment, Option<Moment>)> {
        match (self.old.moment(), self.new.moment()) {
            (Some(old), Some(new)) if new.snapshot < old.snapshot => Some((new, Some(old))),
            (Some(old), new) => Some((old, new)),
            (None, new) => new.map(|new| (new, None)),
        }
    }

    /// Whether a file has changed. `None` if only its extents can tell.
    fn has_changed(&self, id: InodeId, old: &Inode, new: &Inode) -> Result<Option<bool>> {
        let facts = |inode: &Inode| {
            let content = (inode.kind() != Kind::Directory).then_some((inode.size, inode.modified));
            (inode.mode, inode.uid, inode.gid, inode.xattr_cost, content)
        };
        let parts = |view: &View<'_>| view.scan::<Part>(xattr_parts::all_keys(id), usize::MAX);
        if facts(old) != facts(new)
            || (old.xattr_cost > 0 && parts(&self.old)? != parts(&self.new)?)
        {
            return Ok(Some(true));
        }
        let Some((older, newer)) = self.in_order() else { return Ok(Some(false)) };
        let last = newer.map_or(SnapshotId::END, |newer| newer.snapshot.previous());
        for layer in layers(&self.old, id, older.snapshot..=last)? {
            if !layer.after(&self.old, 0, 1)?.is_empty() {
                return Ok(None);
            }
        }
        Ok(Some(false))
    }

    /// Compares a batch of a file's extents. Returns where it ends, or `None` if they differ.
    fn compare_extents(&self, id: InodeId, start: u64, size: u64) -> Result<Option<u64>> {
        let old = file_extents(&self.old, id, &(start..size), BATCH + 1)?;
        let new = file_extents(&self.new, id, &(start..size), BATCH + 1)?;
        let cuts = [&old, &new].into_iter().filter_map(|extents| extents.get(BATCH));
        let end = cuts.map(|next| next.start).min().unwrap_or(size);
        Ok((runs(old, start, end) == runs(new, start, end)).then_some(end))
    }

    /// Whether a name has gone from a file that is no more to one that is new.
    fn is_replaced(&self, place: &Place) -> Result<bool> {
        for (own, other) in [(&self.old, &self.new), (&self.new, &self.old)] {
            let Some(Name { inode: id, .. }) = own.get(place)? else { return Ok(false) };
            if named_inode(own, id)?.is_none_or(|inode| inode.kind() == Kind::Directory)
                || named_inode(other, id)?.is_some()
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn differences(&self, id: InodeId, has_changed: bool) -> Result<Vec<Difference>> {
        let inode = named_inode(&self.new, id)?.or(named_inode(&self.old, id)?);
        let is_directory = inode.is_some_and(|inode| inode.kind() == Kind::Directory);
        let (old, new, mut found) = (places(&self.old, id)?, places(&self.new, id)?, Vec::new());
        let mut note = |path, kind| found.push(Difference { path, kind, is_directory });
        if id == InodeId::ROOT && has_changed {
            note("/".into(), DifferenceKind::Changed);
        }
        let mut lost = old.difference(&new);
        for place in &new {
            if !old.contains(place) {
                let kind = match lost.next() {
                    Some(from) => DifferenceKind::Renamed { from: path(&self.old, from)? },
                    None if self.is_replaced(place)? => DifferenceKind::Changed,
                    None => DifferenceKind::Added,
                };
                let is_same_file = matches!(kind, DifferenceKind::Renamed { .. });
                note(path(&self.new, place)?, kind);
                if !is_same_file {
                    continue;
                }
            }
            if has_changed {
                note(path(&self.new, place)?, DifferenceKind::Changed);
            }
        }
        for place in lost {
            if !self.is_replaced(place)? {
                note(path(&self.old, place)?, DifferenceKind::Removed);
            }
        }
        Ok(found)
    }
}

impl Volume {
    /// Gives `visit` the differences between a snapshot and another, or the live files, in the order
    /// in which the files were made. No lock is held during a visit, and an error from it ends the
    /// walk. A live file is taken as it is when its turn comes.
    pub(crate) fn diff_snapshots(
        &self,
        old: &str,
        new: Option<&str>,
        visit: &mut dyn FnMut(Difference) -> Result<()>,
    ) -> Result<()> {
        let states = self.meta.read(|view| {
            let id = |name| named(view, name).map(|snapshot| snapshot.moment.snapshot);
            Ok([id(old)?, new.map_or(Ok(SnapshotId::LIVE), id)?])
        })?;
        let (batch, mut next) = (self.settings.limits.snapshot_batch, Some(InodeId::ROOT));
        while let Some(from) = next {
            let some = self.with_pair(states, |pair| {
                pair.in_order().map(|states| changed(&pair.old, states, from, batch)).transpose()
            })?;
            let Some(some) = some else { break };
            for id in some.inodes {
                let has_changed = self.has_file_changed(states, id)?;
                let found = self.with_pair(states, |pair| pair.differences(id, has_changed))?;
                found.into_iter().try_for_each(&mut *visit)?;
            }
            next = some.next;
        }
        Ok(())
    }

    fn with_pair<T>(
        &self,
        states: [SnapshotId; 2],
        look: impl FnOnce(&Pair<'_>) -> Result<T>,
    ) -> Result<T> {
        self.meta.read(|view| {
            let [old, new] = states.map(|id| match enter(view, InodeId::ROOT.in_snapshot(id)) {
                Err(Error::Posix(Errno::STALE)) => {
                    Err(Error::Refused("the snapshot was deleted while it was compared".into()))
                }
                other => other.map(|(view, _)| view),
            });
            look(&Pair { old: old?, new: new? })
        })
    }

    /// False for a file that only one of the states has. A file that was written and given back its
    /// old time has changed, and one that a rollback has restored has not.
    fn has_file_changed(&self, states: [SnapshotId; 2], id: InodeId) -> Result<bool> {
        let (verdict, size) = self.with_pair(states, |pair| {
            match named_inode(&pair.old, id)?.zip(named_inode(&pair.new, id)?) {
                Some((old, new)) => Ok((pair.has_changed(id, &old, &new)?, old.size)),
                None => Ok((Some(false), 0)),
            }
        })?;
        let mut at = 0;
        while verdict.is_none() && at < size {
            match self.with_pair(states, |pair| pair.compare_extents(id, at, size))? {
                Some(end) => at = end,
                None => return Ok(true),
            }
        }
        Ok(verdict == Some(true))
    }
}
