//! How to compute one lost symbol from others, and the ways that need no elimination.
//!
//! A recipe never names a lost slot, names no slot twice, and lists its inputs in ascending order.

use std::collections::BTreeSet;

use super::basis::Basis;
use super::symbol_map::{Slot, SymbolMap};
use super::{Layout, ring};
use crate::gf::{self, Kernel, Term};

/// One symbol as a weighted sum of others.
pub(crate) struct Recipe {
    inputs: Vec<Slot>,
    factors: Vec<u8>,
}

impl Recipe {
    /// Terms for the same slot are added up.
    pub(super) fn new(mut terms: Vec<(Slot, u8)>) -> Recipe {
        terms.sort_unstable();
        let (inputs, factors) = (terms.chunk_by(|a, b| a.0 == b.0))
            .map(|alike| (alike[0].0, alike.iter().fold(0, |total, term| total ^ term.1)))
            .filter(|&(_, factor)| factor != 0)
            .unzip();
        Recipe { inputs, factors }
    }

    /// The XOR of the rest of `wanted`'s XOR group, if it has one and they are all there.
    pub(super) fn from_group(
        basis: &Basis,
        symbol_map: &SymbolMap,
        wanted: Slot,
        lost: &BTreeSet<Slot>,
    ) -> Option<Recipe> {
        if basis.geometry.layout() != Layout::Core || !basis.core.contains(wanted.node) {
            return None;
        }
        let group = symbol_map.group(basis.group(wanted.node, wanted.symbol));
        let others = group.iter().filter(|&&slot| slot != wanted);
        let terms = others.map(|&slot| (!lost.contains(&slot)).then_some((slot, 1)));
        terms.collect::<Option<_>>().map(Recipe::new)
    }

    /// In the ring layout, the rest of the check of `wanted`'s group, if all of that is there.
    pub(super) fn from_check(basis: &Basis, wanted: Slot, lost: &BTreeSet<Slot>) -> Option<Recipe> {
        // In mode d a column reads as little, and prefers the nodes with user data, which a stream
        // reads anyway.
        if basis.geometry.layout() != Layout::Ring || basis.geometry.m() == basis.geometry.d() {
            return None;
        }
        let terms = ring::rest_of_check(basis, wanted);
        terms.iter().all(|(slot, _)| !lost.contains(slot)).then(|| Recipe::new(terms))
    }

    /// Reed-Solomon decoding of one column of Ψ·D, from the d nodes that can give their entry with
    /// the fewest symbols. It always works while d nodes are whole.
    pub(super) fn from_column(
        basis: &Basis,
        wanted: Slot,
        lost: &BTreeSet<Slot>,
    ) -> Option<Recipe> {
        let label = basis.labels(wanted.node)[wanted.symbol];
        let mut entries: Vec<_> = (0..basis.geometry.n())
            .filter(|&node| node != wanted.node)
            .map(|node| (node, basis.express(node, label)))
            .filter(|&(node, ref entry)| {
                entry.iter().all(|&(symbol, _)| !lost.contains(&Slot { node, symbol }))
            })
            .collect();
        entries.sort_by_key(|(_, entry)| entry.len());
        let entries = entries.get(..basis.geometry.d())?;

        let nodes: Vec<_> = entries.iter().map(|&(node, _)| node).collect();
        let weights = basis.weights(&nodes, [wanted.node]).concat();
        let mut terms = Vec::new();
        for (&(node, ref entry), weight) in entries.iter().zip(weights) {
            let term = |&(symbol, factor)| (Slot { node, symbol }, gf::multiply(factor, weight));
            terms.extend(entry.iter().map(term));
        }
        Some(Recipe::new(terms))
    }

    pub(crate) fn inputs(&self) -> &[Slot] {
        &self.inputs
    }

    /// Overwrites `output`, given the same range of each of the symbols that `inputs` names.
    pub(crate) fn apply(&self, inputs: &[&[u8]], output: &mut [u8]) {
        assert_eq!(inputs.len(), self.inputs.len());
        let terms = inputs.iter().zip(&self.factors);
        Kernel::best().sum(output, terms.map(|(source, &factor)| Term { source, factor }));
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.inputs.capacity() * size_of::<Slot>() + self.factors.capacity()
    }
}
