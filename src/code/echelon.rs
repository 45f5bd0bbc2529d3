//! Gaussian elimination, one row at a time.
//!
//! Each kept row starts with a 1 at its pivot and is zero at the pivots of the rows before it.

use crate::gf::{self, Kernel};

struct Row {
    pivot: usize,
    /// The row's `width` entries, then the weights that make it from the rows accepted up to it.
    entries: Vec<u8>,
}

/// The span of the rows inserted so far.
pub(super) struct Echelon {
    width: usize,
    rows: Vec<Row>,
}

impl Echelon {
    pub(super) fn new(width: usize) -> Echelon {
        Echelon { width, rows: Vec::new() }
    }

    /// Accepts `row` if it is outside the span, and says whether it was.
    pub(super) fn insert(&mut self, row: &[u8]) -> bool {
        let mut reduced = self.reduce(row);
        let Some(pivot) = reduced[..self.width].iter().position(|&entry| entry != 0) else {
            return false;
        };
        reduced.push(1);
        let mut entries = vec![0; reduced.len()];
        Kernel::best().add(&mut entries, &reduced, gf::divide(1, reduced[pivot]));
        self.rows.push(Row { pivot, entries });
        true
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows.len() == self.width
    }

    /// The columns in which a vector of the span can have its first entry.
    pub(super) fn pivots(&self) -> impl Iterator<Item = usize> {
        self.rows.iter().map(|row| row.pivot)
    }

    /// The one vector that is zero at every pivot and differs from `row` by a vector of the span.
    pub(super) fn remainder(&self, row: &[u8]) -> Vec<u8> {
        let mut reduced = self.reduce(row);
        reduced.truncate(self.width);
        reduced
    }

    /// The weights that give `row` from the accepted rows, if it is in their span.
    pub(super) fn solve(&self, row: &[u8]) -> Option<Vec<u8>> {
        let reduced = self.reduce(row);
        let (remainder, weights) = reduced.split_at(self.width);
        remainder.iter().all(|&entry| entry == 0).then(|| weights.to_vec())
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.rows.iter().map(|row| size_of::<Row>() + row.entries.len()).sum()
    }

    fn reduce(&self, row: &[u8]) -> Vec<u8> {
        let kernel = Kernel::best();
        let mut reduced = row.to_vec();
        reduced.resize(self.width + self.rows.len(), 0);
        for Row { pivot, entries } in &self.rows {
            let factor = reduced[*pivot];
            if factor != 0 {
                kernel.add(&mut reduced[*pivot..entries.len()], &entries[*pivot..], factor);
            }
        }
        reduced
    }
}
