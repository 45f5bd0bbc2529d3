//! The trees that a crash may leave, and reading a volume to see which one it has.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use super::model::{Node, Nodes, Tree};
use super::operation::Operation;
use crate::error::{Error, Result};
use crate::meta::{Cookie, FileOffset, InodeId};
use crate::volume::{Kind, Volume};

/// A change is durable after this many rounds of the commit loop, which make five seconds.
const DURABLE_AFTER_TICKS: u32 = 20;

#[derive(Clone)]
struct Moment {
    tree: Tree,
    /// The operation that led here, if a commit may have taken only the start of it.
    divisible: Option<Operation>,
    ticks: u32,
}

/// From the last tree that was acknowledged to the present one.
#[derive(Clone)]
pub(super) struct History(VecDeque<Moment>);

/// All that a volume showed.
pub(super) struct Seen {
    /// As `Tree::with_snapshots` has them.
    pub(super) nodes: Nodes,
    pub(super) unreadable: BTreeMap<InodeId, Error>,
}

impl Seen {
    /// Fails if the metadata cannot be read.
    pub(super) fn read(volume: &Volume, held: &BTreeSet<InodeId>) -> Result<Self> {
        let (mut nodes, mut unreadable) = (Nodes::new(), BTreeMap::new());
        let mut waiting: Vec<InodeId> =
            held.iter().copied().chain([InodeId::SNAPSHOTS, InodeId::ROOT]).collect();
        while let Some(id) = waiting.pop() {
            if nodes.contains_key(&id) {
                continue;
            }
            let inode = volume.attributes(id)?.inode;
            let mut node =
                Node { mode: inode.mode, uid: inode.uid, names: inode.links, ..Node::default() };
            for name in volume.xattr_names(id)? {
                node.xattrs.insert(name.clone(), volume.xattr(id, &name)?);
            }
            match inode.kind() {
                Kind::Directory => {
                    let mut links = 2;
                    for (_, entry) in volume.list(id, Cookie(2), usize::MAX)? {
                        let child = volume.lookup(id, &entry.name)?;
                        volume.forget(child.id, 1);
                        assert_eq!(child.id, entry.inode);
                        links += u32::from(child.inode.kind() == Kind::Directory);
                        waiting.push(child.id);
                        let own =
                            if id == InodeId::SNAPSHOTS { child.id } else { child.id.split().1 };
                        assert!(node.entries.insert(entry.name, own).is_none());
                    }
                    assert_eq!((inode.links, inode.size), (links, node.entries.len() as u64));
                    node.names = 1;
                }
                Kind::Symlink => node.content = Rc::new(volume.link_target(id)?),
                Kind::CharacterDevice => assert_eq!(inode.device, 0, "it is not a whiteout"),
                _ => match volume.read(id, FileOffset(0), inode.size as usize + 1) {
                    Ok(bytes) => node.content = Rc::new(bytes.to_vec()),
                    Err(error) => {
                        node.content = Rc::new(vec![0; inode.size as usize]);
                        unreadable.insert(id, error);
                    }
                },
            }
            nodes.insert(id, Rc::new(node));
        }
        Ok(Self { nodes, unreadable })
    }

    /// The first inode that differs from `tree`. For an unreadable file, everything but the content
    /// is compared.
    pub(super) fn difference(&self, tree: &Tree) -> Option<InodeId> {
        let nodes = tree.with_snapshots();
        let same = |id: &InodeId| match (self.nodes.get(id), nodes.get(id)) {
            (Some(seen), Some(node)) if self.unreadable.contains_key(id) => {
                let blanked =
                    Node { content: Rc::new(vec![0; node.content.len()]), ..Node::clone(node) };
                **seen == blanked
            }
            (seen, node) => seen == node,
        };
        let mut ids = self.nodes.keys().chain(nodes.keys());
        ids.find(|id| !same(id)).copied()
    }

    /// The tree that results if a write or punch on `before` was done only as far as this volume
    /// shows. Empty for other operations.
    fn parts_of(&self, operation: &Operation, before: &Tree) -> Vec<Tree> {
        let (id, offset, wanted) = match operation {
            Operation::Write(id, offset, data) => (id, *offset, data.0.clone()),
            Operation::Punch(id, offset, length) => (id, *offset, vec![0; *length]),
            _ => return Vec::new(),
        };
        let seen = self.nodes.get(id);
        let seen = seen.and_then(|node| node.content.get(offset..));
        let pairs = seen.unwrap_or_default().iter().zip(&wanted);
        let done = pairs.take_while(|(seen, wanted)| seen == wanted).count();
        before.after(operation, done as u64).into_iter().collect()
    }
}

impl History {
    pub(super) fn new(tree: Tree) -> Self {
        let mut history = Self(VecDeque::new());
        history.push(tree, None);
        history
    }

    pub(super) fn now(&self) -> &Tree {
        &self.0[self.0.len() - 1].tree
    }

    pub(super) fn push(&mut self, tree: Tree, divisible: Option<Operation>) {
        self.0.push_back(Moment { tree, divisible, ticks: 0 });
    }

    /// Nothing before the present may be seen again.
    pub(super) fn acknowledge(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    /// Notes a round of the commit loop. Returns whether that has made more durable.
    pub(super) fn tick(&mut self, worked: bool) -> bool {
        for moment in &mut self.0 {
            moment.ticks = if worked { moment.ticks + 1 } else { 0 };
        }
        let old = |moment: &Moment| moment.ticks >= DURABLE_AFTER_TICKS;
        let last_old = self.0.iter().rposition(old).unwrap_or(0);
        self.0.drain(..last_old);
        last_old > 0
    }

    /// Whether a crash could leave part of an operation.
    pub(super) fn has_divisible(&self) -> bool {
        self.0.iter().any(|moment| moment.divisible.is_some())
    }

    /// The tree that was seen after a crash, and whether it is older than the last.
    pub(super) fn find(&self, seen: &Seen) -> Option<(Tree, bool)> {
        for (at, moment) in self.0.iter().enumerate().rev() {
            let mut trees = vec![moment.tree.clone()];
            if let Some(operation) = moment.divisible.as_ref().filter(|_| at > 0) {
                trees.extend(seen.parts_of(operation, &self.0[at - 1].tree));
            }
            let mut closed = trees.iter().map(Tree::closed);
            if let Some(tree) = closed.find(|tree| seen.difference(tree).is_none()) {
                return Some((tree, at + 1 < self.0.len()));
            }
        }
        None
    }

    /// Like `find`, and demands that there is such a tree.
    pub(super) fn identify(&self, seen: &Seen) -> (Tree, bool) {
        self.find(seen).unwrap_or_else(|| panic!(
            "the tree is none of the {} since the last acknowledgement: it differs from the first in {:?}",
            self.0.len(),
            seen.difference(&self.0[0].tree.closed())
        ))
    }
}
