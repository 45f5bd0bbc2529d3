//! Decoding of last resort, for any pattern of lost symbols.
//!
//! In each group one member is the XOR of the rest: take a lost one where there is one. The other F
//! core symbols are *free*, and those of them that are lost are the unknowns. Each surviving symbol
//! of an extra node is one equation in the free symbols. There are no other relations, so a symbol
//! is determined exactly when its unknowns are in the span of the equations.

use std::collections::{BTreeMap, BTreeSet};

use super::basis::Basis;
use super::echelon::Echelon;
use super::recipe::Recipe;
use super::symbol_map::{Slot, SymbolMap};
use crate::gf;

/// The solved equations of one pattern of losses.
pub(super) struct Elimination {
    /// The column of each unknown.
    unknowns: BTreeMap<Slot, usize>,
    /// The extra symbol behind each row that `rows` accepted.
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
    /// The member of `group` that is not free.
    fn dependent(self, group: &[Slot]) -> Slot {
        let lost = group.iter().find(|slot| self.lost.contains(slot));
        *lost.unwrap_or(&group[group.len() - 1])
    }

    /// Any symbol as a weighted sum of distinct free symbols.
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
        let geometry = damage.basis.geometry;
        let mut unknowns = BTreeMap::new();
        for group in damage.symbol_map.groups() {
            for &slot in group.iter().filter(|slot| damage.lost.contains(slot)).skip(1) {
                unknowns.insert(slot, unknowns.len());
            }
        }
        let rows = Echelon::new(unknowns.len());
        let mut solved = Elimination { unknowns, equations: Vec::new(), rows };

        // Equations with few unknowns go first, which keeps rows and recipes sparse.
        let mut candidates: Vec<_> = (geometry.d() + 1..geometry.n())
            .flat_map(|node| (0..geometry.alpha()).map(move |symbol| Slot { node, symbol }))
            .filter(|slot| !damage.lost.contains(slot))
            .map(|slot| (slot, solved.unknown_part(&damage.expand(slot))))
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
        let mut terms = damage.expand(wanted);
        let weights = self.rows.solve(&self.row(&self.unknown_part(&terms)))?;
        // A symbol plus its expansion is zero. Adding these multiples of zero cancels the unknowns.
        for (&equation, weight) in self.equations.iter().zip(weights) {
            if weight != 0 {
                let expansion = damage.expand(equation).into_iter();
                terms.extend(expansion.map(|(slot, factor)| (slot, gf::multiply(factor, weight))));
                terms.push((equation, weight));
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
