//! Sets of nodes, and their orders.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

/// A set of numbers below 64. Sets of one size compare lexicographically.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct NodeSet(u64);

impl NodeSet {
    pub(crate) fn contains(self, node: usize) -> bool {
        self.0 >> node & 1 == 1
    }

    pub(crate) fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(crate) fn insert(&mut self, node: usize) {
        *self = self.with(node);
    }

    pub(crate) fn remove(&mut self, node: usize) {
        *self = self.without(node);
    }

    pub(crate) fn union(self, other: NodeSet) -> NodeSet {
        NodeSet(self.0 | other.0)
    }

    pub(super) fn with(self, node: usize) -> NodeSet {
        NodeSet(self.0 | 1 << node)
    }

    pub(super) fn without(self, node: usize) -> NodeSet {
        NodeSet(self.0 & !(1 << node))
    }

    pub(super) fn and(self, other: NodeSet) -> NodeSet {
        NodeSet(self.0 & other.0)
    }

    pub(super) fn minus(self, other: NodeSet) -> NodeSet {
        NodeSet(self.0 & !other.0)
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its place in the reflected binary Gray code, where place i holds the bits i xor i/2.
    pub(super) fn gray_place(self) -> u64 {
        [1, 2, 4, 8, 16, 32].iter().fold(self.0, |place, shift| place ^ place >> shift)
    }

    /// A number that orders sets of one size lexicographically.
    pub(super) fn lexicographic_place(self) -> u64 {
        !self.0.reverse_bits()
    }

    /// The members, ascending.
    pub(crate) fn iter(self) -> impl Iterator<Item = usize> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let lowest = (rest != 0).then(|| rest.trailing_zeros() as usize)?;
            rest &= rest - 1;
            Some(lowest)
        })
    }

    /// Every subset with `size` members, in lexicographic order.
    pub(super) fn subsets(self, size: usize) -> Vec<NodeSet> {
        let mut subsets = Vec::new();
        NodeSet::default().extend_from(self, size, &mut subsets);
        subsets
    }

    fn extend_from(self, mut pool: NodeSet, missing: usize, subsets: &mut Vec<NodeSet>) {
        if missing == 0 {
            return subsets.push(self);
        }
        let choices = (pool.count() + 1).saturating_sub(missing);
        for next in pool.iter().take(choices) {
            pool = pool.without(next);
            self.with(next).extend_from(pool, missing - 1, subsets);
        }
    }
}

impl FromIterator<usize> for NodeSet {
    fn from_iter<I: IntoIterator<Item = usize>>(nodes: I) -> NodeSet {
        nodes.into_iter().fold(NodeSet::default(), NodeSet::with)
    }
}

impl Ord for NodeSet {
    /// The set that holds the smallest member not in both comes first.
    fn cmp(&self, other: &NodeSet) -> Ordering {
        let difference = self.0 ^ other.0;
        let lowest = difference & difference.wrapping_neg();
        (other.0 & lowest).cmp(&(self.0 & lowest))
    }
}

impl PartialOrd for NodeSet {
    fn partial_cmp(&self, other: &NodeSet) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
