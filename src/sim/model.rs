//! The reference: a tree of files in plain maps, and what each operation does to it.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use rustix::io::Errno;

use super::operation::{Operation, Place};
use crate::meta::{InodeId, SnapshotId};
use crate::volume::{Kind, Replace};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Node {
    pub(super) mode: u32,
    pub(super) uid: u32,
    /// How many names it has.
    pub(super) names: u32,
    /// A file's bytes, or a link's target.
    pub(super) content: Rc<Vec<u8>>,
    pub(super) entries: BTreeMap<Vec<u8>, InodeId>,
    pub(super) xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Node {
    pub(super) fn kind(&self) -> Kind {
        Kind::of(self.mode)
    }
}

pub(super) type Nodes = BTreeMap<InodeId, Rc<Node>>;

/// A snapshot.
#[derive(Debug)]
pub(super) struct Frozen {
    pub(super) id: SnapshotId,
    pub(super) nodes: Nodes,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tree {
    pub(super) nodes: Nodes,
    pub(super) snapshots: BTreeMap<String, Rc<Frozen>>,
    /// The open files, which outlive their names but not the process.
    pub(super) held: BTreeSet<InodeId>,
}

impl Tree {
    pub(super) fn new() -> Self {
        let root = Node {
            mode: libc::S_IFDIR | 0o755,
            uid: rustix::process::geteuid().as_raw(),
            names: 1,
            ..Node::default()
        };
        Self { nodes: [(InodeId::ROOT, Rc::new(root))].into(), ..Self::default() }
    }

    pub(super) fn of_kind(&self, kind: Kind) -> Vec<InodeId> {
        let nodes = self.nodes.iter().filter(|(_, node)| node.kind() == kind);
        nodes.map(|(id, _)| *id).collect()
    }

    /// What is left of it once its process has ended.
    pub(super) fn closed(&self) -> Self {
        let mut tree = self.clone();
        tree.held.clear();
        tree.nodes.retain(|_, node| node.names > 0);
        tree
    }

    /// All that users can see, by the numbers that they know. Only the directory of snapshots has
    /// such numbers in its entries.
    pub(super) fn with_snapshots(&self) -> Nodes {
        let (mut nodes, uid) = (self.nodes.clone(), self.nodes[&InodeId::ROOT].uid);
        let mut directory = Node { mode: libc::S_IFDIR | 0o755, uid, names: 1, ..Node::default() };
        for (name, frozen) in &self.snapshots {
            directory.entries.insert(name.clone().into(), InodeId::ROOT.in_snapshot(frozen.id));
            let own = frozen.nodes.iter();
            nodes.extend(own.map(|(id, node)| (id.in_snapshot(frozen.id), Rc::clone(node))));
        }
        nodes.insert(InodeId::SNAPSHOTS, Rc::new(directory));
        nodes
    }

    fn take_snapshot(&mut self, name: &str, id: u64) {
        let frozen = Frozen { id: SnapshotId(id as u32), nodes: self.closed().nodes };
        assert!(self.snapshots.values().all(|other| other.id < frozen.id));
        self.snapshots.insert(name.into(), Rc::new(frozen));
    }

    fn node(&mut self, id: InodeId) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&id).expect("operations name live nodes"))
    }

    fn content(&mut self, id: InodeId) -> &mut Vec<u8> {
        Rc::make_mut(&mut self.node(id).content)
    }

    fn find(&self, (parent, name): &Place) -> Option<InodeId> {
        self.nodes[parent].entries.get(name).copied()
    }

    fn contains(&self, above: InodeId, id: InodeId) -> bool {
        let mut children = self.nodes[&above].entries.values();
        above == id || children.any(|child| self.contains(*child, id))
    }

    fn set_entry(&mut self, (parent, name): &Place, child: Option<InodeId>) {
        let entries = &mut self.node(*parent).entries;
        let old = match child {
            Some(child) => entries.insert(name.clone(), child),
            None => entries.remove(name),
        };
        child.into_iter().for_each(|id| self.node(id).names += 1);
        old.into_iter().for_each(|id| self.node(id).names -= 1);
    }

    fn may_unlink(&self, id: InodeId, as_directory: bool) -> Result<(), Errno> {
        match (self.nodes[&id].kind() == Kind::Directory, as_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ if !self.nodes[&id].entries.is_empty() => Err(Errno::NOTEMPTY),
            _ => Ok(()),
        }
    }

    fn rename(&mut self, from: &Place, to: &Place, replace: Replace) -> Result<(), Errno> {
        let (source, target) = (self.find(from).ok_or(Errno::NOENT)?, self.find(to));
        match (target, replace) {
            (Some(_), Replace::No) => return Err(Errno::EXIST),
            (None, Replace::Exchange) => return Err(Errno::NOENT),
            _ if target == Some(source) => return Ok(()),
            _ if self.contains(source, to.0) => return Err(Errno::INVAL),
            (Some(id), Replace::Exchange) if self.contains(id, from.0) => return Err(Errno::INVAL),
            (Some(id), _) if self.contains(id, from.0) => return Err(Errno::NOTEMPTY),
            (Some(id), Replace::Yes) => {
                self.may_unlink(id, self.nodes[&source].kind() == Kind::Directory)?
            }
            _ => {}
        }
        self.set_entry(from, target.filter(|_| replace == Replace::Exchange));
        self.set_entry(to, Some(source));
        Ok(())
    }

    fn write(&mut self, id: InodeId, offset: usize, bytes: &[u8]) {
        let (content, end) = (self.content(id), offset + bytes.len());
        if !bytes.is_empty() {
            content.resize(content.len().max(end), 0);
            content[offset..end].copy_from_slice(bytes);
        }
    }

    /// The tree after an operation. `answer` is the number of the inode or snapshot that it made,
    /// or how many bytes it was done for.
    pub(super) fn after(&self, operation: &Operation, answer: u64) -> Result<Self, Errno> {
        let (mut tree, count) = (self.clone(), answer as usize);
        match operation {
            Operation::Make(place, ..) | Operation::Link(_, place)
                if self.find(place).is_some() =>
            {
                return Err(Errno::EXIST);
            }
            Operation::Make(place, mode, target) => {
                let node =
                    Node { mode: *mode, content: Rc::new(target.clone()), ..Node::default() };
                let old = tree.nodes.insert(InodeId(answer), Rc::new(node));
                assert!(old.is_none(), "inode {answer} is given out twice");
                tree.set_entry(place, Some(InodeId(answer)));
            }
            Operation::Link(id, place) => tree.set_entry(place, Some(*id)),
            Operation::Remove(place, as_directory) => {
                self.may_unlink(self.find(place).ok_or(Errno::NOENT)?, *as_directory)?;
                tree.set_entry(place, None);
            }
            Operation::Rename(from, to, replace) => tree.rename(from, to, *replace)?,
            Operation::Whiteout(from, to, replace) => {
                tree.rename(from, to, *replace)?;
                if tree.find(from).is_none() {
                    let whiteout = Operation::Make(from.clone(), libc::S_IFCHR, Vec::new());
                    return tree.after(&whiteout, answer);
                }
            }
            Operation::Write(id, offset, data) => {
                tree.write(*id, *offset, &data.0[..count.min(data.0.len())])
            }
            Operation::Truncate(id, size) => tree.content(*id).resize(*size, 0),
            Operation::Punch(id, offset, length) => {
                let content = tree.content(*id);
                let end = content.len().min(offset + count.min(*length));
                content[end.min(*offset)..end].fill(0);
            }
            Operation::Share((source, start), (id, offset), length) => {
                let source = &self.with_snapshots()[source];
                let bytes = source.content.get(*start..).unwrap_or_default();
                let most = bytes.len().min(*length);
                assert!(count > 0 || most == 0, "nothing was shared");
                tree.write(*id, *offset, &bytes[..count.min(most)]);
            }
            Operation::SetOwner(id, uid) => tree.node(*id).uid = *uid,
            Operation::SetXattr(id, name, Some(value)) => {
                tree.node(*id).xattrs.insert(name.clone(), value.0.clone());
            }
            Operation::SetXattr(id, name, None) => {
                tree.node(*id).xattrs.remove(name).ok_or(Errno::NODATA)?;
            }
            Operation::TakeSnapshot(name) => tree.take_snapshot(name, answer),
            Operation::DeleteSnapshot(name) => drop(tree.snapshots.remove(name)),
            Operation::RollBack(name, keep_as) => {
                tree.take_snapshot(keep_as, answer);
                tree.nodes = self.snapshots[name].nodes.clone();
            }
            Operation::Open(id) => drop(tree.held.insert(*id)),
            Operation::Release(id) => drop(tree.held.remove(id)),
        }
        let held = &tree.held;
        tree.nodes.retain(|id, node| node.names > 0 || held.contains(id));
        Ok(tree)
    }
}
