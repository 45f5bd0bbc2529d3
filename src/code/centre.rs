//! The centre's side of a repair: from projections to the lost shards.
//!
//! Its inputs are the symbols that helpers sent, and nothing else. For a failed node f it follows
//! the paper, in f's own frame so that the result is what f stores:
//!
//! 1. restore each helper's column J of Ψ_h·D·Ξ^f, which is W_h(J ∪ {f}), from the basis it sent;
//! 2. multiply by the inverse of the helpers' rows of Ψ, which gives the repair space R;
//! 3. add up: the symbol labelled I is the sum of `R[x, I ∖ {x}]` over x in I.
//!
//! Only the entries that step 3 needs are computed.

use super::basis::Basis;
use super::helper::Helper;
use super::program::{Program, Sum};
use crate::gf;

/// Who helps with the second failure and those after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Procedure {
    /// Theorem 2: the same d helpers each time.
    Joint,
    /// Theorem 3: each repaired node takes the place of one more helper.
    Sequential,
}

impl Procedure {
    /// The failures that the helper in `place` projects for.
    pub(super) fn served(self, place: usize, failed: &[usize]) -> &[usize] {
        match self {
            Procedure::Joint => failed,
            Procedure::Sequential => &failed[..failed.len().min(place + 1)],
        }
    }
}

/// One of the d nodes that a failure is repaired from.
struct Source<'a> {
    node: usize,
    /// The program's value for its first symbol.
    first: usize,
    /// `None` for a repaired node, whose whole shard is at the centre.
    helper: Option<&'a Helper>,
}

impl Source<'_> {
    fn value(&self, symbol: usize) -> Option<usize> {
        let offset = self.helper.map_or(Some(symbol), |helper| helper.led_by(symbol))?;
        Some(self.first + offset)
    }
}

/// Repairs the nodes of `order` one after another. The outputs are the shards of `failed`, which
/// names the same nodes.
pub(super) fn compile(
    basis: &Basis,
    procedure: Procedure,
    helpers: &[Helper],
    order: &[usize],
    failed: &[usize],
) -> Program {
    let alpha = basis.geometry.alpha();
    let mut sources = Vec::new();
    let mut collected = 0;
    for helper in helpers {
        sources.push(Source { node: helper.node(), first: collected, helper: Some(helper) });
        collected += helper.sends();
    }
    let mut program = Program::new(collected, failed.len() * alpha);
    for (turn, &node) in order.iter().enumerate() {
        let first_output = alpha * failed.iter().take_while(|&&other| other != node).count();
        for (symbol, sum) in repair(basis, &sources, node, &mut program).into_iter().enumerate() {
            program.set_output(first_output + symbol, sum);
        }
        program.release_scratch();
        if procedure == Procedure::Sequential && turn < sources.len() {
            sources[turn] = Source { node, first: program.output(first_output), helper: None };
        }
    }
    program
}

/// The sum that gives each stored symbol of `failed`.
fn repair(basis: &Basis, sources: &[Source], failed: usize, program: &mut Program) -> Vec<Sum> {
    let nodes: Vec<_> = sources.iter().map(|source| source.node).collect();
    let inverse = basis.weights(&nodes, 0..basis.geometry.n());
    let frame = basis.frame(failed);
    let mut symbols = vec![Sum::new(); basis.geometry.alpha()];
    for column in frame.subsets(basis.geometry.m() - 1) {
        for (place, source) in sources.iter().enumerate() {
            let rows = frame.minus(column).iter().filter(|&row| inverse[row][place] != 0);
            let uses = rows.clone().count();
            if uses == 0 {
                continue;
            }
            let stored = basis.express(source.node, column.with(failed)).into_iter();
            let mut entry: Sum = stored
                .filter_map(|(symbol, factor)| Some((source.value(symbol)?, factor)))
                .collect();
            // Keep the entry in scratch only if reusing it saves more work than storing it costs.
            if entry.len() * uses > entry.len() + uses + 2 {
                entry = vec![(program.keep(entry), 1)];
            }
            for row in rows {
                let scale = |&(value, factor)| (value, gf::multiply(factor, inverse[row][place]));
                symbols[basis.symbol(failed, column.with(row))].extend(entry.iter().map(scale));
            }
        }
    }
    symbols
}
