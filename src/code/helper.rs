//! The helper's side of a repair: a basis of its Ξ projection.
//!
//! A helper is built from its own number and the failed nodes, and from nothing else.
//!
//! The columns of Ξ^f are the products ψ_f ∧ e_J, so the projection for several nodes spans every
//! product with a factor in the span of their rows. Reduce those rows in the helper's frame. The
//! reduced echelon basis then has one vector for each label that holds a pivot: that label, plus
//! what remains of it modulo the failed rows. Where nothing remains, the helper sends a stored
//! symbol as it is.

use super::basis::{Basis, Combination};
use super::echelon::Echelon;
use super::program::Program;
use super::sets::NodeSet;

/// What one node reads and sends to repair some others.
pub(crate) struct Helper {
    node: usize,
    reads: Vec<usize>,
    /// For each sent symbol, its *lead*: a stored symbol that is a term of it and of no other sent
    /// symbol. Ascending.
    leads: Vec<usize>,
    program: Program,
}

impl Helper {
    pub(super) fn new(basis: &Basis, node: usize, failed: &[usize]) -> Helper {
        let mut span = Echelon::new(basis.geometry.n());
        for &failed in failed {
            span.insert(basis.coordinates(node, failed));
        }
        let pivots: NodeSet = span.pivots().collect();
        let remainders: Vec<_> = (0..basis.geometry.n())
            .map(|member| span.remainder(basis.coordinates(node, member)))
            .collect();

        let mut leads = Vec::new();
        let mut sent: Vec<Combination> = Vec::new();
        for (symbol, label) in basis.labels(node).iter().enumerate() {
            if !label.and(pivots).is_empty() {
                let reduced = label.and(pivots).iter().map(|pivot| &remainders[pivot]);
                let mut combination = basis.wedge(node, label.minus(pivots), reduced);
                combination.push((symbol, 1));
                leads.push(symbol);
                sent.push(combination);
            }
        }

        let mut reads: Vec<_> = sent.iter().flatten().map(|&(symbol, _)| symbol).collect();
        reads.sort_unstable();
        reads.dedup();
        reads.shrink_to_fit();
        let input = |(symbol, factor)| (reads.partition_point(|&read| read < symbol), factor);
        let mut program = Program::new(reads.len(), sent.len());
        for (index, combination) in sent.into_iter().enumerate() {
            program.set_output(index, combination.into_iter().map(input).collect());
        }
        Helper { node, reads, leads, program }
    }

    pub(crate) fn node(&self) -> usize {
        self.node
    }

    /// The stored symbols it must read, ascending.
    pub(crate) fn reads(&self) -> &[usize] {
        &self.reads
    }

    /// How many symbols it sends.
    pub(crate) fn sends(&self) -> usize {
        self.leads.len()
    }

    /// Whether it sends just what it reads, in that order, so that `project` may be skipped.
    pub(crate) fn is_selection(&self) -> bool {
        self.reads == self.leads
    }

    /// Overwrites `sent` with the projection of the symbols that `reads` names.
    pub(crate) fn project(&self, read: &[&[u8]], sent: &mut [&mut [u8]]) {
        self.program.run(read, sent);
    }

    /// The sent symbol whose lead is the stored `symbol`, if any. To write a sum of stored symbols
    /// that lies in the projection's span in terms of the sent ones, replace each lead by its sent
    /// symbol and drop the other terms.
    pub(super) fn led_by(&self, symbol: usize) -> Option<usize> {
        self.leads.binary_search(&symbol).ok()
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of::<Helper>()
            + size_of_val(&*self.reads)
            + size_of_val(&*self.leads)
            + self.program.size_bytes()
    }
}
