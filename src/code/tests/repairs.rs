//! Repair plans: exact, and as cheap as any other arrangement.

use std::sync::Arc;

use super::{SYMBOL_BYTES, Slot, Stripe, in_both_layouts, small_geometries};
use crate::code::centre::Procedure;
use crate::code::{Helper, RepairPlan};

impl Stripe {
    pub(super) fn plan(&self, failed: &[usize], rotation: usize) -> Arc<RepairPlan> {
        let survivors: Vec<_> =
            (0..self.shards.len()).filter(|node| !failed.contains(node)).collect();
        self.code.repair_plan(failed, &survivors, rotation).unwrap()
    }

    /// Runs `plan` as the stripe layer does, and returns the symbols read and collected.
    pub(super) fn repair(&self, plan: &RepairPlan, failed: &[usize]) -> (usize, usize) {
        let (mut reads, mut collected) = (0, Vec::new());
        for helper in plan.helpers() {
            let node = helper.node();
            assert!(!failed.contains(&node) && helper.reads().is_sorted_by(|a, b| a < b));
            let read: Vec<_> =
                helper.reads().iter().map(|&symbol| self.symbol(Slot { node, symbol })).collect();
            let mut sent = vec![0xA5; helper.sends() * SYMBOL_BYTES];
            helper.project(&read, &mut sent.chunks_mut(SYMBOL_BYTES).collect::<Vec<_>>());
            assert_eq!(helper.is_selection(), sent == read.concat());
            reads += read.len();
            collected.extend(sent);
        }
        let collected: Vec<_> = collected.chunks(SYMBOL_BYTES).collect();
        let lost: Vec<_> = failed.iter().flat_map(|&node| self.shards[node].clone()).collect();
        let mut rebuilt = vec![0xA5; lost.len()];
        plan.rebuild(&collected, &mut rebuilt.chunks_mut(SYMBOL_BYTES).collect::<Vec<_>>());
        assert!(rebuilt == lost, "{:?}: {failed:?}", self.code);
        (reads, collected.len())
    }

    /// The fewest symbols that any order of failures and any helpers in any places would read.
    fn least_reads(&self, failed: &[usize], survivors: &[usize]) -> usize {
        let d = self.code.geometry().d();
        let cheapest = |order: &Vec<usize>| {
            let reads = |place, node| {
                let served = Procedure::Sequential.served(place, order);
                Helper::new(&self.code.basis, node, served).reads().len()
            };
            let table: Vec<Vec<_>> = (0..d)
                .map(|place| survivors.iter().map(|&node| reads(place, node)).collect())
                .collect();
            let total =
                |chosen: &Vec<usize>| chosen.iter().zip(&table).map(|(&at, row)| row[at]).sum();
            arrangements(&(0..survivors.len()).collect::<Vec<_>>(), d).iter().map(total).min()
        };
        arrangements(failed, failed.len()).iter().filter_map(cheapest).min().unwrap()
    }
}

/// Every ordered choice of `count` items.
fn arrangements(items: &[usize], count: usize) -> Vec<Vec<usize>> {
    let extend = |start: Vec<usize>| -> Vec<_> {
        let unused = items.iter().filter(|item| !start.contains(item));
        unused.map(|&item| [&start[..], &[item]].concat()).collect()
    };
    (0..count).fold(vec![Vec::new()], |starts, _| starts.into_iter().flat_map(extend).collect())
}

#[test]
fn every_plan_is_exact_and_reads_the_least_possible() {
    let mut random = fastrand::Rng::with_seed(1);
    for ((n, d, _), stripe) in in_both_layouts(small_geometries(6).chain([(7, 4, 2)])) {
        // Each node has failed, survives, or is out of reach.
        for fates in 0..3_usize.pow(n as u32) {
            let with_fate = |fate| -> Vec<_> {
                (0..n).filter(|&node| fates / 3_usize.pow(node as u32) % 3 == fate).collect()
            };
            let (mut failed, mut survivors) = (with_fate(0), with_fate(1));
            random.shuffle(&mut failed);
            random.shuffle(&mut survivors);
            let plan = stripe.code.repair_plan(&failed, &survivors, random.usize(..));
            assert_eq!(plan.is_some(), survivors.len() >= d);
            let Some(plan) = plan else { continue };
            assert!(plan.helpers().iter().all(|helper| survivors.contains(&helper.node())));
            let least = stripe.least_reads(&failed, &survivors);
            let collected = stripe.code.geometry().sequential_symbols(failed.len());
            assert_eq!(
                stripe.repair(&plan, &failed),
                (least, collected),
                "{:?}: {failed:?} from {survivors:?}",
                stripe.code
            );
        }
    }
}

#[test]
fn single_losses_read_what_the_geometry_says() {
    let sizes = [(6, 4, 2), (6, 4, 3), (8, 6, 3), (12, 10, 3), (9, 5, 2), (5, 4, 2)];
    for ((n, ..), stripe) in in_both_layouts(sizes) {
        let geometry = stripe.code.geometry();
        let reads: usize =
            (0..n).map(|node| stripe.repair(&stripe.plan(&[node], node), &[node]).0).sum();
        let measured = reads as f64 / (n * geometry.alpha()) as f64;
        assert!((measured - geometry.read_per_lost_byte()).abs() < 1e-9, "{geometry}");
    }
}

#[test]
fn a_core_node_is_repaired_by_plain_xors_of_stored_symbols() {
    for (n, d, m) in [(6, 4, 2), (12, 10, 3)] {
        let stripe = Stripe::new(n, d, m);
        let geometry = stripe.code.geometry();
        for node in 0..=d {
            let plan = stripe.plan(&[node], node);
            assert!(plan.helpers().iter().all(Helper::is_selection));
            // With the identity matrix as input, each output lists its own factors.
            let width = d * geometry.beta();
            let identity: Vec<_> =
                (0..width * width).map(|at| u8::from(at % (width + 1) == 0)).collect();
            let mut factors = vec![0; geometry.alpha() * width];
            let collected: Vec<_> = identity.chunks(width).collect();
            plan.rebuild(&collected, &mut factors.chunks_mut(width).collect::<Vec<_>>());
            for row in factors.chunks(width) {
                let used: Vec<_> = row.iter().copied().filter(|&factor| factor != 0).collect();
                assert_eq!(used, vec![1; m]);
            }
        }
    }
}

#[test]
fn rotation_shares_the_traffic_equally() {
    let stripe = Stripe::new(6, 4, 2);
    let mut sent = [0; 6];
    for rotation in 0..4 {
        for helper in stripe.plan(&[2, 0], rotation).helpers() {
            sent[helper.node()] += helper.sends();
        }
    }
    assert_eq!(sent, [0, 18, 0, 18, 18, 18]);
    assert!(Arc::ptr_eq(&stripe.plan(&[2, 0], 1), &stripe.plan(&[2, 0], 5)));
}

#[test]
fn impossible_lists_have_no_plan() {
    let code = Stripe::new(6, 4, 2).code;
    assert!(code.repair_plan(&[0], &[0, 1, 2, 3], 0).is_none());
    assert!(code.repair_plan(&[0], &[1, 1, 2, 3], 0).is_none());
    assert!(code.repair_plan(&[0], &[1, 2, 3, 64], 0).is_none());
    assert!(code.repair_plan(&[0, 0], &[1, 2, 3, 4], 0).is_none());
    assert!(code.repair_plan(&[6], &[1, 2, 3, 4], 0).is_none());
}
