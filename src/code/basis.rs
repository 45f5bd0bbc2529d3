//! What each stored symbol means.
//!
//! Write W_h(S) for node h's row of Ψ·D applied to the wedge product of the rows of Ψ that a set S
//! of m nodes names. W_h is linear in ψ_h and in each of those rows. The rows of the core, nodes
//! 0..=d, add up to zero, so any d of them are a basis: a *frame*. A core node's frame is the rest
//! of the core, and an extra node's is 0..d.
//!
//! Node h stores W_h(S) for every m-subset S of its frame, in lexicographic order. S is the
//! symbol's *label*. Decoding and repair are changes of frame.

use std::collections::BTreeMap;

use super::Geometry;
use super::echelon::Echelon;
use super::sets::NodeSet;
use crate::gf;

/// A weighted sum of one node's symbols, by ascending symbol, with no factor zero.
pub(super) type Combination = Vec<(usize, u8)>;

pub(super) struct Basis {
    pub(super) geometry: Geometry,
    pub(super) core: NodeSet,
    /// The rows of Ψ.
    psi: Vec<Vec<u8>>,
    /// The labels of each core node. Extra nodes share those of node d.
    labels: Vec<Vec<NodeSet>>,
}

impl Basis {
    pub(super) fn new(geometry: Geometry) -> Basis {
        let d = geometry.d();
        let entry = |row: usize, column: usize| match row < d {
            true => u8::from(row == column),
            false => gf::divide((d ^ column) as u8, (row ^ column) as u8),
        };
        let psi = (0..geometry.n()).map(|row| (0..d).map(|column| entry(row, column)).collect());
        let core: NodeSet = (0..=d).collect();
        let labels = (0..=d).map(|node| core.without(node).subsets(geometry.m()));
        Basis { geometry, core, psi: psi.collect(), labels: labels.collect() }
    }

    /// The one core node that is not in `holder`'s frame.
    fn omitted(&self, holder: usize) -> usize {
        holder.min(self.geometry.d())
    }

    pub(super) fn frame(&self, holder: usize) -> NodeSet {
        self.core.without(self.omitted(holder))
    }

    pub(super) fn labels(&self, holder: usize) -> &[NodeSet] {
        &self.labels[self.omitted(holder)]
    }

    pub(super) fn symbol(&self, holder: usize, label: NodeSet) -> usize {
        let found = self.labels(holder).binary_search(&label);
        found.expect("a label is an m-subset of its holder's frame")
    }

    /// `ψ[node][column]`, taken as zero in column d.
    pub(super) fn psi(&self, node: usize, column: usize) -> u8 {
        self.psi[node].get(column).copied().unwrap_or(0)
    }

    /// ψ_node in `holder`'s frame: a weight for each core node, zero for the one outside the frame.
    pub(super) fn coordinates(&self, holder: usize, node: usize) -> Vec<u8> {
        let shift = self.psi(node, self.omitted(holder));
        (0..=self.geometry.d()).map(|column| self.psi(node, column) ^ shift).collect()
    }

    /// W_holder(`nodes`) in terms of what `holder` stores, for any m nodes.
    pub(super) fn express(&self, holder: usize, nodes: NodeSet) -> Combination {
        let frame = self.frame(holder);
        let outside = nodes.minus(frame).iter();
        self.wedge(holder, nodes.and(frame), outside.map(|node| self.coordinates(holder, node)))
    }

    /// W_holder of the wedge product of some members of its frame and some vectors of coordinates,
    /// m in all.
    pub(super) fn wedge(
        &self,
        holder: usize,
        members: NodeSet,
        vectors: impl Iterator<Item = impl AsRef<[u8]>>,
    ) -> Combination {
        let mut product = BTreeMap::from([(members, 1)]);
        for vector in vectors {
            for (label, factor) in std::mem::take(&mut product) {
                for node in self.frame(holder).minus(label).iter() {
                    let term = gf::multiply(factor, vector.as_ref()[node]);
                    if term != 0 {
                        *product.entry(label.with(node)).or_insert(0) ^= term;
                    }
                }
            }
        }
        let terms = product.into_iter().filter(|&(_, factor)| factor != 0);
        terms.map(|(label, factor)| (self.symbol(holder, label), factor)).collect()
    }

    /// For each of `targets`, the weights that give its row of Ψ from those of d distinct `nodes`.
    pub(super) fn weights(
        &self,
        nodes: &[usize],
        targets: impl IntoIterator<Item = usize>,
    ) -> Vec<Vec<u8>> {
        let mut rows = Echelon::new(self.geometry.d());
        for &node in nodes {
            rows.insert(&self.psi[node]);
        }
        let solve = |target: usize| rows.solve(&self.psi[target]);
        let weights: Option<_> = targets.into_iter().map(solve).collect();
        weights.expect("any d rows of Ψ are independent")
    }
}
