//! What each stored symbol means.
//!
//! Write W_h(S) for node h's row of Ψ·D applied to the wedge product of the rows of Ψ that a set S
//! of m nodes names. W_h is linear in ψ_h and in each of those rows. Any d rows are a basis, and
//! each node has a *frame* of d other nodes:
//!
//! - In the core layout, the core is nodes 0..=d. A core node's frame is the rest of the core, and
//!   an extra node's is 0..d.
//! - In the ring layout, it is the d nodes before it, where the last node comes before node 0.
//!
//! Node h stores W_h(S) for every m-subset S of its frame. S is the symbol's *label*, and S ∪ {h}
//! its *group*. Decoding and repair are changes of frame.

use std::collections::BTreeMap;

use super::echelon::Echelon;
use super::sets::NodeSet;
use super::{Geometry, Layout};
use crate::gf::{self, Kernel};

/// A weighted sum of one node's symbols, by ascending symbol, with no factor zero.
pub(super) type Combination = Vec<(usize, u8)>;

struct Frame {
    members: NodeSet,
    /// In the order stored.
    labels: Vec<NodeSet>,
    /// Each node's row of Ψ in this frame: a weight for each node, zero for those outside it.
    coordinates: Vec<Vec<u8>>,
}

pub(super) struct Basis {
    pub(super) geometry: Geometry,
    pub(super) core: NodeSet,
    /// The rows of Ψ.
    psi: Vec<Vec<u8>>,
    /// One for each node.
    frames: Vec<Frame>,
}

impl Basis {
    pub(super) fn new(geometry: Geometry) -> Basis {
        let (n, d) = (geometry.n(), geometry.d());
        let entry = |row: usize, column: usize| match row < d {
            true => u8::from(row == column),
            false => gf::divide((d ^ column) as u8, (row ^ column) as u8),
        };
        let psi = (0..n).map(|row| (0..d).map(|column| entry(row, column)).collect()).collect();
        let mut basis = Basis { geometry, core: (0..=d).collect(), psi, frames: Vec::new() };
        basis.frames = (0..n).map(|holder| basis.make_frame(holder)).collect();
        basis
    }

    fn make_frame(&self, holder: usize) -> Frame {
        let (n, d) = (self.geometry.n(), self.geometry.d());
        let members: NodeSet = match self.geometry.layout() {
            Layout::Core => self.core.without(holder.min(d)),
            Layout::Ring => (1..=d).map(|back| (holder + n - back) % n).collect(),
        };
        let mut labels = members.subsets(self.geometry.m());
        labels.sort_by_key(|label| self.place(label.with(holder)));
        let nodes: Vec<_> = members.iter().collect();
        let by_node = |weights: Vec<u8>| {
            let mut row = vec![0; n];
            nodes.iter().zip(weights).for_each(|(&node, weight)| row[node] = weight);
            row
        };
        let coordinates = self.weights(&nodes, 0..n).into_iter().map(by_node).collect();
        Frame { members, labels, coordinates }
    }

    /// Orders groups, and so the symbols of each node and the user data. In the ring layout's order
    /// a node's parity comes first, and each of its labels differs from the last in one member, so
    /// that those which hold any one node lie in the fewest runs.
    pub(super) fn place(&self, group: NodeSet) -> u64 {
        match self.geometry.layout() {
            Layout::Core => group.lexicographic_place(),
            Layout::Ring => group.gray_place(),
        }
    }

    pub(super) fn frame(&self, holder: usize) -> NodeSet {
        self.frames[holder].members
    }

    pub(super) fn labels(&self, holder: usize) -> &[NodeSet] {
        &self.frames[holder].labels
    }

    pub(super) fn group(&self, holder: usize, symbol: usize) -> NodeSet {
        self.labels(holder)[symbol].with(holder)
    }

    pub(super) fn symbol(&self, holder: usize, label: NodeSet) -> usize {
        let place = |label: &NodeSet| self.place(label.with(holder));
        let found = self.labels(holder).binary_search_by_key(&place(&label), place);
        found.expect("a label is an m-subset of its holder's frame")
    }

    /// `ψ[node][column]`, taken as zero in column d.
    pub(super) fn psi(&self, node: usize, column: usize) -> u8 {
        self.psi[node].get(column).copied().unwrap_or(0)
    }

    /// ψ_node in `holder`'s frame: a weight for each node, zero for those outside the frame.
    pub(super) fn coordinates(&self, holder: usize, node: usize) -> &[u8] {
        &self.frames[holder].coordinates[node]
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
        let mut vectors: Vec<_> = vectors.map(|vector| vector.as_ref().to_vec()).collect();
        make_triangular(&mut vectors, self.frame(holder).minus(members));
        let mut product = BTreeMap::from([(members, 1)]);
        // With the sparsest first, no partial product has more terms than a node has symbols.
        for vector in vectors.iter().rev() {
            for (label, factor) in std::mem::take(&mut product) {
                for node in self.frame(holder).minus(label).iter() {
                    let term = gf::multiply(factor, vector[node]);
                    if term != 0 {
                        *product.entry(label.with(node)).or_insert(0) ^= term;
                    }
                }
            }
        }
        let terms = product.into_iter().filter(|&(_, factor)| factor != 0);
        let mut terms: Combination =
            terms.map(|(label, factor)| (self.symbol(holder, label), factor)).collect();
        terms.sort_unstable();
        terms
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

/// Makes each vector zero in one of `columns` for each vector before it, by adding multiples of
/// those. That leaves their wedge product as it is.
fn make_triangular(mut vectors: &mut [Vec<u8>], columns: NodeSet) {
    while let [first, rest @ ..] = vectors {
        if let Some(pivot) = columns.iter().find(|&column| first[column] != 0) {
            for vector in rest.iter_mut() {
                let factor = gf::divide(vector[pivot], first[pivot]);
                Kernel::best().add(vector, first, factor);
            }
        }
        vectors = rest;
    }
}
