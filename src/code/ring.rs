//! The ring layout's parity checks, and its encoder.
//!
//! Every group T of m + 1 nodes has a *check*: the sum of W_h(T ∖ {h}) over its members h is zero.
//! A node holds parity in the groups in which it is the last member. The checks of those groups
//! give each parity symbol from symbols of lower nodes, and there are no other relations.

use super::basis::Basis;
use super::program::Program;
use super::symbol_map::{Content, Slot, SymbolMap};

/// `slot` as a weighted sum of distinct symbols of the other members of its group.
pub(super) fn rest_of_check(basis: &Basis, slot: Slot) -> Vec<(Slot, u8)> {
    let group = basis.group(slot.node, slot.symbol);
    let terms_of = |node| {
        let terms = basis.express(node, group.without(node)).into_iter();
        terms.map(move |(symbol, factor)| (Slot { node, symbol }, factor))
    };
    group.without(slot.node).iter().flat_map(terms_of).collect()
}

/// The program that computes the parity symbols from the user symbols.
pub(super) fn encoder(basis: &Basis, symbol_map: &SymbolMap) -> Program {
    let geometry = basis.geometry;
    let mut program = Program::new(geometry.data_symbols(), geometry.parity_symbols());
    // Parity is numbered node by node, so each sum reads only parity that is already written.
    for (index, slot) in symbol_map.parity_slots().enumerate() {
        let value = |(slot, factor)| match symbol_map.content(slot) {
            Content::Data(index) => (index, factor),
            Content::Parity(index) => (program.output(index), factor),
        };
        let sum = rest_of_check(basis, slot).into_iter().map(value).collect();
        program.set_output(index, sum);
    }
    program
}
