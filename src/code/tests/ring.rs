//! What the ring layout promises beyond being the same code: its reads, runs and sums.

use std::collections::BTreeSet;

use super::{Stripe, small_geometries};
use crate::code::codec::Encoding;
use crate::code::{Content, Helper, Layout, Slot};

const USUAL: [(usize, usize, usize); 4] = [(6, 4, 2), (8, 6, 3), (9, 6, 3), (12, 10, 3)];

fn ring(sizes: (usize, usize, usize)) -> Stripe {
    Stripe::in_layout(sizes, Layout::Ring)
}

fn encoding_terms(stripe: &Stripe) -> usize {
    let Encoding::Ring(program) = &stripe.code.encoding else { panic!("not the ring layout") };
    program.term_count()
}

#[test]
fn any_one_node_is_repaired_by_reading_the_papers_bound_in_the_fewest_runs() {
    for (n, d, m) in small_geometries(8).chain(USUAL).chain([(13, 10, 3)]) {
        let stripe = ring((n, d, m));
        let geometry = stripe.code.geometry();
        let mut runs = 0;
        for node in 0..n {
            let plan = stripe.plan(&[node], node);
            assert!(plan.helpers().iter().all(Helper::is_selection));
            let (read, collected) = stripe.repair(&plan, &[node]);
            assert_eq!(read * (d + 1), geometry.data_symbols() * (m + 1), "{geometry}");
            assert_eq!(read, collected);
            let runs_of = |helper: &Helper| helper.reads().chunk_by(|a, b| a + 1 == *b).count();
            runs += plan.helpers().iter().map(runs_of).sum::<usize>();
        }
        // In any order, a node's first symbol starts m runs and each later one at least one.
        assert_eq!(runs, n * (m + geometry.alpha() - 1), "{geometry}");
    }
}

#[test]
fn a_shard_is_its_parity_and_then_its_user_data_in_order() {
    for (n, d, m) in small_geometries(8).chain(USUAL) {
        let (ring, core) = (ring((n, d, m)), Stripe::new(n, d, m));
        let user_symbols = |stripe: &Stripe, node| -> Vec<_> {
            let index = |slot| match stripe.code.content(slot) {
                Content::Data(index) => Some(index),
                Content::Parity(_) => None,
            };
            stripe.slots([node]).into_iter().map(index).collect()
        };
        for node in 0..n {
            assert!(user_symbols(&ring, node).is_sorted());
            let held = |stripe| user_symbols(stripe, node).into_iter().flatten().count();
            assert_eq!(held(&ring), held(&core));
        }
    }
}

#[test]
fn the_usual_geometries_have_the_documented_costs() {
    let row = |sizes: (usize, usize, usize)| {
        let (stripe, n) = (ring(sizes), sizes.0);
        let data = stripe.code.geometry().data_symbols();
        let pairs = (0..n).flat_map(|last| (0..last).map(move |first| [first, last]));
        let two_lost: usize = pairs.map(|two| stripe.repair(&stripe.plan(&two, 0), &two).0).sum();
        let inputs = |slot: Slot| {
            let lost: BTreeSet<_> = stripe.slots([slot.node]).into_iter().collect();
            stripe.decode(slot, &lost).unwrap()
        };
        let decoding: usize = (0..data).map(|index| inputs(stripe.code.data_slot(index))).sum();
        let [two_lost, encoding, decoding] = [
            two_lost as f64 / (n * (n - 1) / 2) as f64,
            encoding_terms(&stripe) as f64,
            decoding as f64,
        ]
        .map(|total| total / data as f64);
        format!("{two_lost:.2} {encoding:.1} {decoding:.1}")
    };
    assert_eq!(USUAL.map(row), ["0.93 3.4 3.8", "0.88 4.1 7.3", "0.90 9.5 12.1", "0.66 4.7 8.9"]);
}

#[test]
fn at_parity_one_a_node_repairs_and_encodes_as_in_the_core_layout() {
    for (n, d, m) in small_geometries(8).filter(|(n, d, _)| n - d == 1) {
        let (ring, core) = (ring((n, d, m)), Stripe::new(n, d, m));
        assert!((0..n).all(|node| ring.code.basis.frame(node) == core.code.basis.frame(node)));
        assert_eq!(encoding_terms(&ring), ring.code.geometry().data_symbols());
    }
}

#[test]
fn in_mode_d_user_data_is_decoded_from_the_rest_of_it_and_one_parity_symbol() {
    let stripe = ring((7, 4, 4));
    let lost = BTreeSet::from([Slot { node: 0, symbol: 0 }]);
    let recipe = stripe.code.recipe(Slot { node: 0, symbol: 0 }, &lost).unwrap();
    assert_eq!(recipe.inputs(), stripe.slots(1..=4));
}

#[test]
fn rot_on_every_node_of_a_large_stripe_is_decoded() {
    let stripe = ring((13, 10, 3));
    let mut random = fastrand::Rng::with_seed(2);
    let rotten = stripe.slots(0..13).into_iter().filter(|_| random.u8(..100) < 10);
    let lost: BTreeSet<_> = rotten.chain(stripe.slots([7])).collect();
    for &slot in lost.iter().step_by(7) {
        assert!(stripe.decode(slot, &lost).is_some(), "{slot:?}");
    }
}
