//! The commands on snapshots, and the background work that follows them.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::rc::Rc;

use super::fault::{Hit, Phase};
use super::model::Nodes;
use super::operation::Operation;
use super::run::{Run, Step};
use crate::error::{Error, Result};
use crate::meta::InodeId;
use crate::volume::{Commit, Difference, DifferenceKind, Kind, Volume};

/// Each name in a tree: its inode, directory and own name, and then its path.
type Names = Vec<((InodeId, InodeId, Vec<u8>), PathBuf)>;

fn names(nodes: &Nodes) -> Names {
    let (mut names, mut waiting) = (Vec::new(), vec![(InodeId::ROOT, PathBuf::from("/"))]);
    while let Some((parent, above)) = waiting.pop() {
        for (name, id) in &nodes[&parent].entries {
            let path = above.join(OsStr::from_bytes(name));
            names.push(((*id, parent, name.clone()), path.clone()));
            waiting.push((*id, path));
        }
    }
    names
}

/// Demands that a diff accounts for every name that came or went and every file that differs, and
/// that it lists nothing which no operation has touched.
pub(super) fn check_diff(old: &Nodes, new: &Nodes, found: &[Difference]) {
    let (before, after) = (names(old), names(new));
    let only_in = |own: &Names, other: &Names| -> BTreeSet<PathBuf> {
        let alone = own.iter().filter(|(name, _)| other.iter().all(|(theirs, _)| theirs != name));
        alone.map(|(_, path)| path.clone()).collect()
    };
    let (mut gone, mut come) = (only_in(&before, &after), only_in(&after, &before));
    let at = |names: &Names, path: &PathBuf| {
        let found = names.iter().find(|(_, own)| own == path);
        found.map_or((InodeId::ROOT, InodeId::ROOT, Vec::new()), |(name, _)| name.clone())
    };
    let mut changed = BTreeSet::new();
    for Difference { path, kind, is_directory } in found {
        let (id, parent, name) = at(&after, path);
        let node = match kind {
            DifferenceKind::Removed => &old[&at(&before, path).0],
            _ => &new[&id],
        };
        assert_eq!(*is_directory, node.kind() == Kind::Directory);
        let is_right = match kind {
            DifferenceKind::Added => come.remove(path),
            DifferenceKind::Removed => gone.remove(path),
            DifferenceKind::Renamed { from } => {
                at(&before, from).0 == id && gone.remove(from) && come.remove(path)
            }
            DifferenceKind::Changed => match old.get(&id) {
                Some(was) => !Rc::ptr_eq(was, node) && changed.insert(path.clone()),
                None => {
                    let was = before.iter().find(|(own, _)| (own.1, &own.2) == (parent, &name));
                    was.is_some_and(|(_, was)| gone.remove(was)) && come.remove(path)
                }
            },
        };
        assert!(is_right, "{path:?} is not {kind:?}");
    }
    assert!(gone.is_empty() && come.is_empty(), "the diff lacks {gone:?} and {come:?}");
    for (name, path) in after.iter().filter(|(name, _)| before.iter().any(|(own, _)| own == name)) {
        let (was, is) = (&old[&name.0], &new[&name.0]);
        let is_same = (was.uid, &was.content, &was.xattrs) == (is.uid, &is.content, &is.xattrs);
        assert!(is_same || changed.contains(path), "the diff lacks the change of {path:?}");
    }
}

impl Run {
    /// Takes, deletes or returns to a snapshot, and perhaps compares two.
    pub(super) fn use_snapshots(&mut self) -> Step {
        let operation = Operation::on_snapshots(&mut self.random, self.history.now());
        if self.operate(operation.clone())? {
            match operation {
                Operation::DeleteSnapshot(_) => {
                    self.work_off(Phase::Fold, Volume::fold_snapshots)?
                }
                Operation::RollBack(..) => {
                    self.work_off(Phase::RollBack, Volume::continue_rollback)?
                }
                _ if self.random.bool() => self.sync()?,
                _ => {}
            }
        }
        self.compare_snapshots()
    }

    /// Does some steps of work with a commit before each, so that a crash can fall between any two.
    fn work_off(&mut self, phase: Phase, step: fn(&Volume) -> Result<bool>) -> Step {
        self.trouble(2);
        for _ in 0..self.random.u8(..12) {
            let committed = self.call(phase, |service| service.volume().commit(Commit::Sync))?;
            self.acknowledge(committed, "commit");
            let stepped = self.call(phase, |service| step(&service.volume()))?;
            if (self.last.pinched && matches!(stepped, Err(Error::NoSpace)))
                || self.demand(stepped, "fold or roll back") != Some(true)
            {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn compare_snapshots(&mut self) -> Step {
        let tree = self.history.now().closed();
        let Some((old, frozen)) = self.random.choice(&tree.snapshots) else { return Ok(()) };
        let new = self.random.choice(&tree.snapshots).filter(|_| self.random.bool());
        let mut found = Vec::new();
        let compared = self.call(Phase::Request, |service| {
            let mut note = |difference| {
                found.push(difference);
                Ok(())
            };
            service.diff_snapshots(old, new.map(|(name, _)| name.as_str()), &mut note)?;
            let snapshot = service.snapshots()?.into_iter().find(|it| it.name == *old);
            service.has_changed_since(&snapshot.expect("the snapshot is listed"))
        })?;
        if let Some(has_changed) = self.demand(compared, "compare snapshots") {
            check_diff(&frozen.nodes, new.map_or(&tree.nodes, |(_, new)| &new.nodes), &found);
            assert!(has_changed || frozen.nodes == tree.nodes, "a change went unnoticed");
            self.hit(if has_changed { Hit::SnapshotsCompared } else { Hit::NothingChanged });
        }
        Ok(())
    }
}
