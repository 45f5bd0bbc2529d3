//! Decoding of last resort, for any pattern of lost symbols.
//!
//! An *equation* is a sum of symbols that is zero. A symbol is determined exactly when its unknowns
//! are in the span of those of the equations.
//!
//! In the core layout, one member of each XOR group is the XOR of the rest: take a lost one where
//! there is one. The other F core symbols are *free*, and those of them that are lost are the
//! unknowns. Each surviving symbol of an extra node is one equation in the free symbols.
//!
//! In the ring layout every lost symbol is an unknown, and each parity symbol's check an equation.

use std::collections::{BTreeMap, BTreeSet};

use super::basis::Basis;
use super::echelon::Echelon;
use super::recipe::Recipe;
use super::symbol_map::{Slot, SymbolMap};
use super::{Layout, ring};
use crate::gf;

/// The solved equations of one pattern of losses.
pub(super) struct Elimination {
    /// The column of each unknown.
    unknowns: BTreeMap<Slot, usize>,
    /// The parity symbol behind each row that `rows` accepted.
    equations: Vec<Slot>,
    rows: Echelon,
}

/// A stripe with some symbols lost.
#[derive(Clone, Copy)]
pub(super) struct Damage<'a> {
    pub(super) basis: &'a Basis,
    pub(super) symbol_map: &'a SymbolMap,
    pub(super) lost: &'a BTreeSet<Slot>,
}

impl Damage<'_> {
    fn is_ring(self) -> bool {
        self.basis.geometry.layout() == Layout::Ring
    }

    fn unknowns(self) -> Vec<Slot> {
        if self.is_ring() {
            return self.lost.iter().copied().collect();
        }
        let groups = self.symbol_map.groups();
        let free =
            groups.flat_map(|group| group.iter().filter(|it| self.lost.contains(it)).skip(1));
        free.copied().collect()
    }

    fn has_equation(self, parity: Slot) -> bool {
        self.is_ring() || !(self.basis.core.contains(parity.node) || self.lost.contains(&parity))
    }

    fn equation(self, parity: Slot) -> Vec<(Slot, u8)> {
        let mut terms = match self.is_ring() {
            true => ring::rest_of_check(self.basis, parity),
            false => self.expand(parity),
        };
        terms.push((parity, 1));
        terms
    }

    /// The member of `group` that is not free.
    fn dependent(self, group: &[Slot]) -> Slot {
        let lost = group.iter().find(|slot| self.lost.contains(slot));
        *lost.unwrap_or(&group[group.len() - 1])
    }

    /// Any symbol of the core layout as a weighted sum of distinct free symbols.
    fn expand(self, slot: Slot) -> Vec<(Slot, u8)> {
        let Damage { basis, symbol_map, .. } = self;
        let label = basis.labels(slot.node)[slot.symbol];
        let mut terms = Vec::new();
        let mut add_group = |last: usize, factor: &dyn Fn(Slot) -> u8| {
            let group = symbol_map.group(label.with(last));
            let folded = factor(self.dependent(group));
            terms.extend(group.iter().map(|&member| (member, factor(member) ^ folded)));
        };
        if basis.core.contains(slot.node) {
            add_group(slot.node, &|member| u8::from(member == slot));
        } else {
            for last in basis.core.minus(label).iter() {
                add_group(last, &|member| basis.psi(slot.node, member.node));
            }
        }
        terms.retain(|&(_, factor)| factor != 0);
        terms
    }
}

impl Elimination {
    pub(super) fn new(damage: Damage) -> Elimination {
        let unknowns: BTreeMap<_, _> = damage.unknowns().into_iter().zip(0..).collect();
        let rows = Echelon::new(unknowns.len());
        let mut solved = Elimination { unknowns, equations: Vec::new(), rows };

        // Equations with few unknowns go first, which keeps rows and recipes sparse.
        let mut candidates: Vec<_> = (damage.symbol_map.parity_slots())
            .filter(|&slot| damage.has_equation(slot))
            .map(|slot| (slot, solved.unknown_part(&damage.equation(slot))))
            .filter(|(_, part)| !part.is_empty())
            .collect();
        candidates.sort_by_key(|(slot, part)| (part.len(), slot.symbol));
        for (slot, part) in candidates {
            if solved.rows.is_full() {
                break;
            }
            if solved.rows.insert(&solved.row(&part)) {
                solved.equations.push(slot);
            }
        }
        solved
    }

    /// `damage` must be the one this was built from.
    pub(super) fn recipe(&self, damage: Damage, wanted: Slot) -> Option<Recipe> {
        let mut terms = if damage.is_ring() { vec![(wanted, 1)] } else { damage.expand(wanted) };
        let weights = self.rows.solve(&self.row(&self.unknown_part(&terms)))?;
        // Adding these multiples of zero cancels the unknowns.
        for (&equation, weight) in self.equations.iter().zip(weights) {
            if weight != 0 {
                let zero = damage.equation(equation).into_iter();
                terms.extend(zero.map(|(slot, factor)| (slot, gf::multiply(factor, weight))));
            }
        }
        Some(Recipe::new(terms))
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.rows.size_bytes()
            + (2 * self.unknowns.len() + self.equations.len()) * size_of::<Slot>()
    }

    fn unknown_part(&self, terms: &[(Slot, u8)]) -> Vec<(usize, u8)> {
        let column = |(slot, factor): &(Slot, u8)| Some((*self.unknowns.get(slot)?, *factor));
        terms.iter().filter_map(column).collect()
    }

    fn row(&self, part: &[(usize, u8)]) -> Vec<u8> {
        let mut row = vec![0; self.unknowns.len()];
        for &(column, factor) in part {
            row[column] = factor;
        }
        row
    }
}
