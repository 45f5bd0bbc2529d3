//! The determinant code through its public interface.

use detfs::code::{Code, Error, Geometry, Layout};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

struct Stripe {
    code: Code,
    symbol_bytes: usize,
    data: Vec<u8>,
    shards: Vec<Vec<u8>>,
}

impl Stripe {
    fn new(geometry: Geometry, symbol_bytes: usize, seed: u64) -> Stripe {
        let code = Code::new(geometry);
        let mut data = vec![0; geometry.data_symbols() * symbol_bytes];
        fastrand::Rng::with_seed(seed).fill(&mut data);
        let shards = code.encode(&data).unwrap();
        Stripe { code, symbol_bytes, data, shards }
    }

    fn project(&self, helper: usize, failed: &[usize]) -> (usize, Vec<u8>) {
        let sent = self.code.project(helper, &self.shards[helper], failed).unwrap();
        let symbols = self.code.geometry().joint_symbols(failed.len());
        assert_eq!(sent.len(), symbols * self.symbol_bytes);
        (helper, sent)
    }

    fn check_recovery(&self, nodes: &[usize]) {
        let shards: Vec<_> = nodes.iter().map(|&node| (node, &self.shards[node])).collect();
        assert!(self.code.recover(&shards).unwrap() == self.data, "{:?} from {nodes:?}", self.code);
    }

    fn check_rebuilt(&self, rebuilt: &[Vec<u8>], failed: &[usize], helpers: &[usize]) {
        let lost = failed.iter().map(|&node| &self.shards[node]);
        assert!(rebuilt.iter().eq(lost), "{:?}: {failed:?} from {helpers:?}", self.code);
    }

    /// Returns the bytes that each helper sent.
    fn check_joint(&self, failed: &[usize], helpers: &[usize]) -> usize {
        let sent: Vec<_> = helpers.iter().map(|&helper| self.project(helper, failed)).collect();
        self.check_rebuilt(&self.code.repair_joint(failed, &sent).unwrap(), failed, helpers);
        if let [only] = failed {
            self.check_rebuilt(&[self.code.repair(*only, &sent).unwrap()], failed, helpers);
        }
        sent[0].1.len()
    }

    /// Returns the bytes that all helpers sent.
    fn check_sequential(&self, failed: &[usize], helpers: &[usize]) -> usize {
        let sent: Vec<_> = (helpers.iter().enumerate())
            .map(|(place, &helper)| self.project(helper, &failed[..failed.len().min(place + 1)]))
            .collect();
        self.check_rebuilt(&self.code.repair_sequential(failed, &sent).unwrap(), failed, helpers);
        let total = sent.iter().map(|(_, projection)| projection.len()).sum();
        let symbols = self.code.geometry().sequential_symbols(failed.len());
        assert_eq!(total, symbols * self.symbol_bytes);
        total
    }
}

fn geometry(n: usize, d: usize, m: usize) -> Geometry {
    Geometry::new(n, d, m).unwrap()
}

/// The geometry in each layout that takes it.
fn layouts(geometry: Geometry) -> impl Iterator<Item = Geometry> {
    [Layout::Core, Layout::Ring].into_iter().flat_map(move |layout| geometry.with_layout(layout))
}

fn members(set: u32) -> Vec<usize> {
    (0..32).filter(|node| set >> node & 1 == 1).collect()
}

#[test]
fn every_failure_set_is_repaired_by_every_helper_set_up_to_seven_nodes() {
    let mut random = fastrand::Rng::with_seed(1);
    for (n, d) in (2..=7).flat_map(|n| (1..n).map(move |d| (n, d))) {
        for geometry in (1..=d).flat_map(|m| layouts(geometry(n, d, m))) {
            let stripe = Stripe::new(geometry, 3, random.u64(..));
            for helper_set in (0..1u32 << n).filter(|set| set.count_ones() as usize == d) {
                let mut helpers = members(helper_set);
                stripe.check_recovery(&helpers);
                for failed_set in (1..1u32 << n).filter(|set| set & helper_set == 0) {
                    let mut failed = members(failed_set);
                    random.shuffle(&mut failed);
                    random.shuffle(&mut helpers);
                    stripe.check_joint(&failed, &helpers);
                    stripe.check_sequential(&failed, &helpers);
                }
            }
        }
    }
}

#[test]
fn repair_data_has_the_lengths_in_the_paper() {
    let joint = [36, 64, 85, 100, 110, 116, 119, 120, 120, 120, 120, 120];
    let sequential = [360, 612, 780, 885, 945, 975, 987, 990, 990, 990, 990, 990];
    let stripe = Stripe::new(geometry(22, 10, 3), 1, 2);
    let mut nodes: Vec<_> = (0..22).collect();
    fastrand::Rng::with_seed(3).shuffle(&mut nodes);
    let (helpers, failed) = nodes.split_at(10);
    for e in 1..=12 {
        assert_eq!(stripe.check_joint(&failed[..e], helpers), joint[e - 1]);
        assert_eq!(stripe.check_sequential(&failed[..e], helpers), sequential[e - 1]);
    }
}

#[test]
fn symbols_may_have_any_length() {
    for geometry in
        [geometry(6, 4, 2), geometry(9, 5, 2), geometry(5, 4, 4)].map(layouts).into_iter().flatten()
    {
        let (n, d) = (geometry.n(), geometry.d());
        for symbol_bytes in [0, 1, 31, 32, 129, 4096, 70_001] {
            let stripe = Stripe::new(geometry, symbol_bytes, 4);
            let nodes: Vec<_> = (0..n).collect();
            let (failed, helpers) = nodes.split_at(n - d);
            stripe.check_recovery(helpers);
            stripe.check_recovery(&nodes);
            stripe.check_sequential(failed, helpers);
        }
    }
}

#[test]
fn the_largest_geometries_survive_their_worst_loss() {
    for (d, m) in [(1, 1), (14, 3), (23, 2), (20, 18), (44, 43), (63, 1), (63, 62), (32, 32)] {
        let stripe = Stripe::new(geometry(64, d, m), 1, 5);
        let nodes: Vec<_> = (0..64).collect();
        let (failed, helpers) = nodes.split_at(64 - d);
        stripe.check_recovery(helpers);
        stripe.check_sequential(failed, helpers);
    }
}

#[test]
fn the_largest_rings_survive_their_worst_loss() {
    for (n, d, m) in
        [(18, 14, 3), (27, 23, 2), (64, 60, 1), (64, 16, 1), (32, 16, 15), (48, 24, 24)]
    {
        let stripe = Stripe::new(geometry(n, d, m).with_layout(Layout::Ring).unwrap(), 1, 5);
        let nodes: Vec<_> = (0..n).collect();
        let (failed, helpers) = nodes.split_at(n - d);
        stripe.check_recovery(helpers);
        stripe.check_sequential(failed, helpers);
    }
}

#[test]
fn the_ring_layout_is_refused_only_for_large_stripes_of_high_parity() {
    let ring = |n, d, m| geometry(n, d, m).with_layout(Layout::Ring);
    assert!(ring(18, 14, 3).is_ok() && ring(64, 16, 1).is_ok());
    assert_eq!(ring(19, 14, 3), Err(Error::TooLargeForRing { n: 19, parity: 5, m: 3 }));
    assert_eq!(ring(61, 17, 1), Err(Error::TooLargeForRing { n: 61, parity: 44, m: 1 }));
    assert_eq!(ring(19, 14, 1).unwrap().with_mode(3), ring(19, 14, 3));
    assert_eq!(ring(6, 4, 2).unwrap().with_mode(3).unwrap().to_string(), "(6,4,3) ring");
}

#[test]
fn the_ring_layout_stores_the_bytes_of_an_independent_implementation() {
    let cases: Vec<serde_json::Value> =
        serde_json::from_str(include_str!("data/ring-vectors.json")).unwrap();
    assert_eq!(cases.len(), 11);
    let bytes = |hex: &serde_json::Value| -> Vec<u8> {
        let hex = hex.as_str().unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len()).step_by(2).map(byte).collect()
    };
    for case in cases {
        let [n, d, m] = ["n", "d", "m"].map(|key| case[key].as_u64().unwrap() as usize);
        let code = Code::new(geometry(n, d, m).with_layout(Layout::Ring).unwrap());
        let stored: Vec<_> = case["stored"].as_array().unwrap().iter().map(bytes).collect();
        assert_eq!(code.encode(&bytes(&case["data"])).unwrap(), stored, "{code:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(6),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn larger_geometries_recover_and_repair(
        geometry in (5..=20usize, 1..=8usize)
            .prop_flat_map(|(d, parity)| (Just(d + parity), Just(d), 1..=d))
            .prop_filter_map("too many symbols", |(n, d, m)| Geometry::new(n, d, m).ok()),
        symbol_bytes in 1..200usize,
        seed: u64,
    ) {
        for geometry in layouts(geometry) {
            let stripe = Stripe::new(geometry, symbol_bytes, seed);
            let mut random = fastrand::Rng::with_seed(seed);
            let mut nodes: Vec<_> = (0..geometry.n()).collect();
            random.shuffle(&mut nodes);
            let (helpers, others) = nodes.split_at(geometry.d());
            let failed = &others[..random.usize(1..=others.len())];
            stripe.check_recovery(helpers);
            stripe.check_joint(&failed[..1], helpers);
            stripe.check_joint(failed, helpers);
            stripe.check_sequential(failed, helpers);
        }
    }
}

#[test]
fn a_projection_does_not_depend_on_the_order_of_failures() {
    let stripe = Stripe::new(geometry(9, 5, 2), 8, 7);
    for helper in [0, 5, 7] {
        assert_eq!(stripe.project(helper, &[1, 6, 8]), stripe.project(helper, &[8, 1, 6]));
    }
}

#[test]
fn geometries_have_the_documented_costs() {
    let row = |n, d, m| {
        let geometry = geometry(n, d, m);
        let sizes = (geometry.alpha(), geometry.beta(), geometry.data_symbols());
        let (space, read) = (geometry.space_factor(), geometry.read_per_lost_byte());
        format!("{geometry} {sizes:?} {space:.2} {read:.2}")
    };
    assert_eq!(row(6, 4, 2), "(6,4,2) (6, 3, 20) 1.80 2.33");
    assert_eq!(row(6, 4, 3), "(6,4,3) (4, 3, 15) 1.60 3.17");
    assert_eq!(row(6, 4, 4), "(6,4,4) (1, 1, 4) 1.50 4.00");
    assert_eq!(row(8, 6, 3), "(8,6,3) (20, 10, 105) 1.52 3.38");
    assert_eq!(row(12, 10, 3), "(12,10,3) (120, 36, 990) 1.45 3.58");
    let small = geometry(6, 4, 2);
    assert_eq!([0, usize::MAX].map(|e| small.joint_symbols(e)), [0, 6]);
    assert_eq!([0, usize::MAX].map(|e| small.sequential_symbols(e)), [0, 20]);
}

#[test]
fn exactly_the_geometries_within_the_limits_are_accepted() {
    let mut pascal = vec![vec![0u128; 70]; 70];
    for n in 0..70 {
        pascal[n][0] = 1;
        for k in 1..=n {
            pascal[n][k] = pascal[n - 1][k - 1] + pascal[n - 1][k];
        }
    }
    let values = || (0..=66).chain([257, usize::MAX]);
    for (n, d) in values().flat_map(|n| values().map(move |d| (n, d))) {
        for m in values() {
            let ordered = 1 <= m && m <= d && d < n && n <= 64;
            let valid = ordered && m as u128 * pascal[d + 1][m + 1] <= 4096;
            let result = Geometry::new(n, d, m);
            assert_eq!(result.is_ok(), valid, "({n},{d},{m})");
            if let Err(Error::TooManySymbols { nearest, .. }) = result {
                assert!(Geometry::new(n, d, nearest).is_ok());
            }
        }
    }
    assert_eq!(
        Geometry::new(20, 16, 4).unwrap_err().to_string(),
        "mode 4 with d = 16 cuts a stripe into more than 4096 symbols; choose mode 2, or a smaller d"
    );
}

#[test]
fn bad_arguments_are_refused() {
    use Error::*;
    let code = Code::new(geometry(6, 4, 2));
    let parts = |parts: &[(usize, usize)]| -> Vec<_> {
        parts.iter().map(|&(node, bytes)| (node, vec![0; bytes])).collect()
    };
    assert_eq!(code.encode(&[0; 21]), Err(UnevenLength { bytes: 21, symbols: 20 }));
    assert_eq!(code.encode_into(&[0; 20], &mut []), Err(WrongLength { bytes: 0, expected: 16 }));

    let recover = |shards: &[_]| code.recover(&parts(shards)).unwrap_err();
    assert_eq!(recover(&[]), TooFewShards { given: 0, d: 4 });
    assert_eq!(recover(&[(0, 6), (1, 6), (2, 6)]), TooFewShards { given: 3, d: 4 });
    assert_eq!(recover(&[(0, 6), (1, 6), (2, 6), (2, 6)]), RepeatedNode { node: 2 });
    assert_eq!(recover(&[(0, 6), (1, 6), (2, 6), (64, 6)]), NoSuchNode { node: 64, n: 6 });
    assert_eq!(recover(&[(0, 7), (1, 7), (2, 7), (3, 7)]), UnevenLength { bytes: 7, symbols: 6 });
    assert_eq!(recover(&[(0, 6), (1, 6), (2, 6), (3, 0)]), WrongLength { bytes: 0, expected: 6 });

    assert_eq!(code.project(6, &[0; 6], &[1]), Err(NoSuchNode { node: 6, n: 6 }));
    assert_eq!(code.project(1, &[0; 6], &[1]), Err(RepeatedNode { node: 1 }));
    assert_eq!(code.project(0, &[0; 6], &[]), Err(FailureCount { given: 0, parity: 2 }));
    assert_eq!(code.project(0, &[0; 6], &[1, 2, 3]), Err(FailureCount { given: 3, parity: 2 }));
    assert_eq!(code.project(0, &[0; 5], &[1]), Err(UnevenLength { bytes: 5, symbols: 6 }));

    let single = parts(&[(0, 3), (1, 3), (2, 3), (3, 3)]);
    assert_eq!(code.repair(3, &single), Err(RepeatedNode { node: 3 }));
    assert_eq!(code.repair(5, &single[..3]), Err(HelperCount { given: 3, d: 4 }));
    assert_eq!(code.repair_joint(&[], &single), Err(FailureCount { given: 0, parity: 2 }));
    assert_eq!(code.repair_joint(&[4, 5], &single), Err(UnevenLength { bytes: 3, symbols: 5 }));
    assert_eq!(
        code.repair_sequential(&[4, 5], &single),
        Err(WrongLength { bytes: 3, expected: 5 })
    );
}
