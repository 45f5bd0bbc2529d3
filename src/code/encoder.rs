//! Computes a stripe's parity.

use super::basis::Basis;
use super::layout::{Content, Layout, Slot};
use super::program::Program;

pub(super) struct Encoder(Program);

impl Encoder {
    pub(super) fn new(basis: &Basis, layout: &Layout) -> Encoder {
        let geometry = basis.geometry;
        let (d, m) = (geometry.d(), geometry.m());
        let index = |slot| match layout.content(slot) {
            Content::Data(index) | Content::Parity(index) => index,
        };
        let mut program = Program::new(geometry.data_symbols(), geometry.parity_symbols());
        for group in layout.groups() {
            let data = group[..m].iter().map(|&slot| (index(slot), 1));
            program.set_output(index(group[m]), data.collect());
        }
        for node in d + 1..geometry.n() {
            for (symbol, label) in basis.labels(node).iter().enumerate() {
                let mut sum = Vec::new();
                for other in basis.core.minus(*label).members() {
                    let group = layout.group(label.with(other));
                    let folded = basis.psi(node, group[m].node);
                    let term = |&slot: &Slot| (index(slot), basis.psi(node, slot.node) ^ folded);
                    sum.extend(group[..m].iter().map(term));
                }
                program.set_output(index(Slot { node, symbol }), sum);
            }
        }
        Encoder(program)
    }

    pub(super) fn run(&self, data: &[&[u8]], parity: &mut [&mut [u8]]) {
        self.0.run(data, parity);
    }
}
