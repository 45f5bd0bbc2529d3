//! The interface that the stripe layer uses. The public one is tested in `tests/code.rs`.
mod recipes;
mod repairs;
mod ring;
mod vectors;

use super::cache::Cache;
use super::{Code, Content, Geometry, Layout, Slot};

const SYMBOL_BYTES: usize = 5;

/// An encoded stripe of random data.
struct Stripe {
    code: Code,
    shards: Vec<Vec<u8>>,
}

impl Stripe {
    fn new(n: usize, d: usize, m: usize) -> Stripe {
        Stripe::in_layout((n, d, m), Layout::Core)
    }

    fn in_layout((n, d, m): (usize, usize, usize), layout: Layout) -> Stripe {
        let code = Code::new(Geometry::new(n, d, m).unwrap().with_layout(layout).unwrap());
        let mut data = vec![0; code.geometry().data_symbols() * SYMBOL_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut data);
        Stripe { shards: code.encode(&data).unwrap(), code }
    }

    fn symbol(&self, slot: Slot) -> &[u8] {
        &self.shards[slot.node][slot.symbol * SYMBOL_BYTES..][..SYMBOL_BYTES]
    }

    fn slots(&self, nodes: impl IntoIterator<Item = usize>) -> Vec<Slot> {
        let alpha = self.code.geometry().alpha();
        let shard = |node| (0..alpha).map(move |symbol| Slot { node, symbol });
        nodes.into_iter().flat_map(shard).collect()
    }
}

fn small_geometries(most_nodes: usize) -> impl Iterator<Item = (usize, usize, usize)> {
    (2..=most_nodes).flat_map(|n| (1..n).flat_map(move |d| (1..=d).map(move |m| (n, d, m))))
}

/// A stripe of each of these in the core layout, and then of each in the ring layout.
fn in_both_layouts(
    sizes: impl IntoIterator<Item = (usize, usize, usize)>,
) -> impl Iterator<Item = ((usize, usize, usize), Stripe)> {
    let sizes: Vec<_> = sizes.into_iter().collect();
    Layout::ALL.into_iter().flat_map(move |layout| {
        sizes.clone().into_iter().map(move |sizes| (sizes, Stripe::in_layout(sizes, layout)))
    })
}

#[test]
fn every_slot_holds_one_user_symbol_or_the_next_parity_symbol() {
    for ((n, ..), stripe) in in_both_layouts(small_geometries(7)) {
        let (mut data, mut parity) = (0, 0);
        for slot in stripe.slots(0..n) {
            match stripe.code.content(slot) {
                Content::Data(index) => {
                    assert_eq!(stripe.code.data_slot(index), slot);
                    data += 1;
                }
                Content::Parity(index) => {
                    assert_eq!(index, parity);
                    parity += 1;
                }
            }
        }
        let geometry = stripe.code.geometry();
        assert_eq!((data, parity), (geometry.data_symbols(), geometry.parity_symbols()));
    }
}

#[test]
fn a_large_stripe_encodes_as_its_byte_positions_do_alone() {
    for (n, d, m, length) in [(6, 4, 2, 1 << 19), (13, 10, 3, 20_033), (5, 4, 2, 40_001)] {
        let code = Code::new(Geometry::new(n, d, m).unwrap());
        let mut data = vec![0; code.geometry().data_symbols() * length];
        fastrand::Rng::with_seed(2).fill(&mut data);
        let parity_bytes = code.geometry().parity_symbols() * length;
        let mut parity = vec![0xA5; parity_bytes + 64];
        let aligned = parity.as_ptr().addr().wrapping_neg() % 64;
        let parity = &mut parity[aligned..][..parity_bytes];
        code.encode_into(&data, parity).unwrap();
        for at in (0..length).step_by(1021).chain([length - 1]) {
            let column =
                |symbols: &[u8]| symbols[at..].iter().step_by(length).copied().collect::<Vec<_>>();
            let mut expected = vec![0; code.geometry().parity_symbols()];
            code.encode_into(&column(&data), &mut expected).unwrap();
            assert_eq!(column(parity), expected, "{code:?} at {at}");
        }
    }
}

#[test]
fn a_shared_code_has_the_geometry_asked_for() {
    for (n, d, m) in small_geometries(5) {
        let geometry = Geometry::new(n, d, m).unwrap();
        for geometry in Layout::ALL.map(|layout| geometry.with_layout(layout).unwrap()) {
            assert_eq!(Code::shared(geometry).geometry(), geometry);
        }
    }
}

#[test]
fn a_cache_drops_the_least_recently_used_to_keep_its_budget() {
    let cache = Cache::new(25_000);
    let held = |keys: [char; 3]| keys.map(|key| cache.get(&key).is_some());
    cache.insert('a', 10_000, ());
    cache.insert('b', 10_000, ());
    cache.insert('b', 10_000, ());
    assert!(cache.get(&'a').is_some());
    cache.insert('c', 10_000, ());
    assert_eq!(held(['a', 'b', 'c']), [true, false, true]);
    cache.insert('d', 90_000, ());
    assert_eq!(held(['a', 'c', 'd']), [false, false, true]);
}
