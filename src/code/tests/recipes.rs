//! Decoding single symbols, judged against the rank of the code's generator matrix.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{SYMBOL_BYTES, Slot, Stripe, in_both_layouts, small_geometries};
use crate::gf;

impl Stripe {
    /// Decodes `wanted` and returns how many symbols that read, if there is a recipe.
    pub(super) fn decode(&self, wanted: Slot, lost: &BTreeSet<Slot>) -> Option<usize> {
        let recipe = self.code.recipe(wanted, lost)?;
        assert!(!recipe.inputs().iter().any(|slot| lost.contains(slot)));
        let inputs: Vec<_> = recipe.inputs().iter().map(|&slot| self.symbol(slot)).collect();
        let mut output = [0xA5; SYMBOL_BYTES];
        recipe.apply(&inputs, &mut output);
        assert_eq!(output, self.symbol(wanted), "{:?}: {wanted:?} of {lost:?}", self.code);
        Some(inputs.len())
    }

    /// The most symbols read to decode any one symbol of these lost nodes.
    fn widest_recipe(&self, nodes: &[usize]) -> usize {
        let lost: BTreeSet<_> = self.slots(nodes.iter().copied()).into_iter().collect();
        lost.iter().map(|&slot| self.decode(slot, &lost).unwrap()).max().unwrap()
    }

    /// Which lost slots the others determine, by plain elimination on the generator matrix.
    fn determined(&self, lost: &BTreeSet<Slot>) -> BTreeSet<Slot> {
        let width = self.code.geometry().data_symbols();
        let identity: Vec<_> =
            (0..width * width).map(|at| u8::from(at % (width + 1) == 0)).collect();
        let generator = self.code.encode(&identity).unwrap().concat();
        let slots = self.slots(0..self.shards.len());
        let mut rows: Vec<_> =
            slots.into_iter().zip(generator.chunks(width).map(<[u8]>::to_vec)).collect();
        for column in 0..width {
            let pivot = rows.iter().find(|(slot, row)| !lost.contains(slot) && row[column] != 0);
            let Some((_, pivot)) = pivot.cloned() else {
                continue;
            };
            for (_, row) in &mut rows {
                let factor = gf::divide(row[column], pivot[column]);
                row.iter_mut()
                    .zip(&pivot)
                    .for_each(|(entry, &by)| *entry ^= gf::multiply(factor, by));
            }
        }
        rows.retain(|(slot, row)| lost.contains(slot) && row.iter().all(|&entry| entry == 0));
        rows.into_iter().map(|(slot, _)| slot).collect()
    }
}

#[test]
fn a_recipe_exists_exactly_when_the_symbol_is_determined() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut decoded, mut refused) = (0, 0);
    let sizes = small_geometries(7).chain([(8, 4, 2), (9, 5, 2), (8, 6, 3)]);
    for ((n, ..), stripe) in in_both_layouts(sizes) {
        for _ in 0..30 {
            let (whole_nodes, scattered) = (random.f32() * 0.5, random.f32() * 0.6);
            let gone = stripe.slots((0..n).filter(|_| random.f32() < whole_nodes));
            let rotten = stripe.slots(0..n).into_iter().filter(|_| random.f32() < scattered);
            let lost: BTreeSet<_> = rotten.chain(gone).collect();
            let found = lost.iter().copied().filter(|&slot| stripe.decode(slot, &lost).is_some());
            let found: BTreeSet<_> = found.collect();
            assert_eq!(found, stripe.determined(&lost), "{:?}: {lost:?}", stripe.code);
            decoded += found.len();
            refused += lost.len() - found.len();
        }
    }
    assert!(decoded > 1000 && refused > 1000, "{decoded} decoded, {refused} refused");
}

#[test]
fn one_lost_core_node_reads_only_its_groups() {
    for (n, d, m) in [(6, 4, 2), (8, 6, 3), (12, 10, 3)] {
        let stripe = Stripe::new(n, d, m);
        for node in 0..=d {
            assert_eq!(stripe.widest_recipe(&[node]), m);
        }
    }
}

#[test]
fn two_lost_core_nodes_read_a_few_groups() {
    for (n, d, m) in [(6, 4, 2), (8, 6, 3), (12, 10, 3)] {
        let stripe = Stripe::new(n, d, m);
        // One symbol from each of d nodes, and d − m more from those whose frame lacks the label.
        assert_eq!(stripe.widest_recipe(&[1, d]), d + m * (d - m));
    }
    assert_eq!(Stripe::new(6, 4, 2).widest_recipe(&[0, 1]), 8);
    assert_eq!(Stripe::new(6, 4, 4).widest_recipe(&[0, 1]), 4);
}

#[test]
fn rot_on_every_node_of_the_largest_stripe_is_decoded() {
    let stripe = Stripe::new(20, 14, 3);
    let mut random = fastrand::Rng::with_seed(2);
    let rotten = stripe.slots(0..20).into_iter().filter(|_| random.u8(..100) < 20);
    let lost: BTreeSet<_> = rotten.chain(stripe.slots([0, 7])).collect();
    for &slot in lost.iter().step_by(7) {
        assert!(stripe.decode(slot, &lost).is_some(), "{slot:?}");
    }
}

#[test]
fn a_recipe_is_compiled_once() {
    let stripe = Stripe::new(6, 4, 2);
    let lost: BTreeSet<_> = stripe.slots([0, 1]).into_iter().collect();
    let recipe = || stripe.code.recipe(Slot { node: 0, symbol: 0 }, &lost).unwrap();
    assert!(Arc::ptr_eq(&recipe(), &recipe()));
}
