//! Where user data and parity lie among the nodes.
//!
//! A group is a set of m + 1 core nodes, each of which stores one symbol for it. The first m hold
//! user data and the last their XOR. User data fills group after group. Parity, which is those XORs
//! and all that extra nodes store, is numbered node by node, then symbol by symbol.

use super::basis::Basis;
use super::sets::NodeSet;

/// One stored symbol of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Slot {
    pub(crate) node: usize,
    /// In `0..alpha`, as stored.
    pub(crate) symbol: usize,
}

/// What a slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    /// One of the F symbols of user data.
    Data(usize),
    /// One of the nα − F computed symbols.
    Parity(usize),
}

pub(super) struct SymbolMap {
    alpha: usize,
    m: usize,
    groups: Vec<NodeSet>,
    /// The m + 1 slots of each group in turn.
    members: Vec<Slot>,
    /// Node by node, then symbol by symbol.
    contents: Vec<Content>,
}

impl SymbolMap {
    pub(super) fn new(basis: &Basis) -> SymbolMap {
        let (n, m, alpha) = (basis.geometry.n(), basis.geometry.m(), basis.geometry.alpha());
        let groups = basis.core.subsets(m + 1);
        let mut members = Vec::new();
        let mut contents = vec![Content::Parity(0); n * alpha];
        for (index, group) in groups.iter().enumerate() {
            for (place, node) in group.iter().enumerate() {
                let symbol = basis.symbol(node, group.without(node));
                members.push(Slot { node, symbol });
                if place < m {
                    contents[node * alpha + symbol] = Content::Data(index * m + place);
                }
            }
        }
        let parity = contents.iter_mut().filter(|content| matches!(content, Content::Parity(_)));
        for (index, content) in parity.enumerate() {
            *content = Content::Parity(index);
        }
        SymbolMap { alpha, m, groups, members, contents }
    }

    pub(super) fn data_slot(&self, user_symbol: usize) -> Slot {
        self.members[user_symbol + user_symbol / self.m]
    }

    pub(super) fn content(&self, slot: Slot) -> Content {
        assert!(slot.symbol < self.alpha);
        self.contents[slot.node * self.alpha + slot.symbol]
    }

    /// The slots of every group, in group order.
    pub(super) fn groups(&self) -> impl Iterator<Item = &[Slot]> {
        self.members.chunks(self.m + 1)
    }

    /// The slots of the group that these m + 1 core nodes form.
    pub(super) fn group(&self, nodes: NodeSet) -> &[Slot] {
        let index = self.groups.binary_search(&nodes).expect("m + 1 core nodes are a group");
        &self.members[index * (self.m + 1)..][..self.m + 1]
    }
}
