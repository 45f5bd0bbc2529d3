//! Where user data and parity lie among the nodes.
//!
//! A symbol is parity if its node is the last member of its group, and otherwise user data. User
//! data fills group after group. Parity is numbered node by node, then symbol by symbol.
//!
//! In the core layout, a group of m + 1 core nodes is an *XOR group*: each member stores a symbol
//! for it, and the last holds the XOR of the others.

use super::Layout;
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
    /// The XOR groups. The ring layout has none.
    groups: Vec<NodeSet>,
    /// The m + 1 slots of each of those in turn.
    members: Vec<Slot>,
    /// The slot of each user symbol.
    data: Vec<Slot>,
    /// Node by node, then symbol by symbol.
    contents: Vec<Content>,
}

impl SymbolMap {
    pub(super) fn new(basis: &Basis) -> SymbolMap {
        let (n, m, alpha) = (basis.geometry.n(), basis.geometry.m(), basis.geometry.alpha());
        let group_of = |slot: &Slot| basis.group(slot.node, slot.symbol);
        let slots = (0..n).flat_map(|node| (0..alpha).map(move |symbol| Slot { node, symbol }));
        let (mut data, parity): (Vec<_>, Vec<_>) =
            slots.partition(|slot| group_of(slot).iter().any(|member| member > slot.node));
        data.sort_by_key(|slot| (basis.place(group_of(slot)), slot.node));
        let mut contents = vec![Content::Parity(0); n * alpha];
        for (index, slot) in data.iter().enumerate() {
            contents[slot.node * alpha + slot.symbol] = Content::Data(index);
        }
        for (index, slot) in parity.iter().enumerate() {
            contents[slot.node * alpha + slot.symbol] = Content::Parity(index);
        }

        let groups = match basis.geometry.layout() {
            Layout::Core => basis.core.subsets(m + 1),
            Layout::Ring => Vec::new(),
        };
        let slots_of = |&group: &NodeSet| {
            let slot = move |node| Slot { node, symbol: basis.symbol(node, group.without(node)) };
            group.iter().map(slot)
        };
        let members = groups.iter().flat_map(slots_of).collect();
        SymbolMap { alpha, m, groups, members, data, contents }
    }

    pub(super) fn data_slot(&self, user_symbol: usize) -> Slot {
        self.data[user_symbol]
    }

    /// The slots of the parity symbols, in order.
    pub(super) fn parity_slots(&self) -> impl Iterator<Item = Slot> {
        let slot = |at| Slot { node: at / self.alpha, symbol: at % self.alpha };
        let slots = (0..self.contents.len()).map(slot);
        slots.filter(|&slot| matches!(self.content(slot), Content::Parity(_)))
    }

    pub(super) fn content(&self, slot: Slot) -> Content {
        assert!(slot.symbol < self.alpha);
        self.contents[slot.node * self.alpha + slot.symbol]
    }

    /// The slots of every XOR group, in group order.
    pub(super) fn groups(&self) -> impl Iterator<Item = &[Slot]> {
        self.members.chunks(self.m + 1)
    }

    /// The slots of the XOR group that these m + 1 core nodes form.
    pub(super) fn group(&self, nodes: NodeSet) -> &[Slot] {
        let index = self.groups.binary_search(&nodes).expect("m + 1 core nodes are a group");
        &self.members[index * (self.m + 1)..][..self.m + 1]
    }
}
