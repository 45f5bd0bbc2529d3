//! Puts helpers and centre together, and chooses the arrangement that reads least from disk.
//!
//! A helper reads only what it sends while every failure it serves is in its frame. Otherwise it
//! reads its whole shard. In the core layout, a core helper's frame holds every other core node,
//! and an extra helper's lacks node d. The choices below follow from that.

use super::basis::Basis;
use super::centre::{self, Procedure};
use super::helper::Helper;
use super::program::Program;
use super::sets::NodeSet;
use super::{Geometry, Layout};

/// A compiled repair of some nodes from d helpers.
pub(crate) struct RepairPlan {
    helpers: Vec<Helper>,
    centre: Program,
}

impl RepairPlan {
    /// `order` is `failed` in the order of repair. `helpers` are d other nodes, in their places.
    pub(super) fn new(
        basis: &Basis,
        procedure: Procedure,
        helpers: &[usize],
        order: &[usize],
        failed: &[usize],
    ) -> RepairPlan {
        let helpers: Vec<_> = (helpers.iter().enumerate())
            .map(|(place, &node)| Helper::new(basis, node, procedure.served(place, order)))
            .collect();
        let centre = centre::compile(basis, procedure, &helpers, order, failed);
        RepairPlan { helpers, centre }
    }

    pub(crate) fn helpers(&self) -> &[Helper] {
        &self.helpers
    }

    /// Overwrites `rebuilt` with α stored symbols for each failed node, in the caller's order.
    /// `collected` is what every helper sent, in the order of `helpers`.
    pub(crate) fn rebuild(&self, collected: &[&[u8]], rebuilt: &mut [&mut [u8]]) {
        self.centre.run(collected, rebuilt);
    }

    pub(super) fn size_bytes(&self) -> usize {
        self.centre.size_bytes() + self.helpers.iter().map(Helper::size_bytes).sum::<usize>()
    }
}

/// Who does what in a sequential repair.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Arrangement {
    /// The failed nodes in the order of repair.
    pub(super) order: Vec<usize>,
    /// A helper's *place* is its position here, which decides how many failures it serves.
    pub(super) helpers: Vec<usize>,
}

/// The arrangement that reads least, or `None` if there are fewer than d survivors. `rotation`
/// shifts the helpers among the places, as far as that adds no reads.
pub(super) fn cheapest(
    basis: &Basis,
    failed: NodeSet,
    survivors: NodeSet,
    rotation: usize,
) -> Option<Arrangement> {
    if survivors.count() < basis.geometry.d() {
        return None;
    }
    let ascending: Vec<_> = failed.iter().collect();
    match basis.geometry.layout() {
        // The lowest nodes are in the most frames, so they come first.
        Layout::Core => {
            let helpers = core_helpers(basis.geometry, &ascending, survivors, rotation);
            Some(Arrangement { order: ascending, helpers })
        }
        // Neighbours are in the same frames, so go round the ring, either way and from each failure.
        Layout::Ring => {
            let orders = (0..ascending.len().max(1)).flat_map(|first| {
                let forward = [&ascending[first..], &ascending[..first]].concat();
                let backward = forward.iter().rev().copied().collect();
                [forward, backward]
            });
            let arranged = orders.map(|order| arrange_ring(basis, order, survivors, rotation));
            arranged.min_by_key(|&(reads, _)| reads).map(|(_, arrangement)| arrangement)
        }
    }
}

/// The helpers that read least in a repair of `order`, and how many symbols they read.
fn arrange_ring(
    basis: &Basis,
    order: Vec<usize>,
    survivors: NodeSet,
    rotation: usize,
) -> (usize, Arrangement) {
    let geometry = basis.geometry;
    // How many failures a node can serve by reading only what it sends.
    let reach = |node| order.iter().take_while(|&&lost| basis.frame(node).contains(lost)).count();
    let mut idle: Vec<_> = survivors.iter().collect();
    idle.rotate_left(rotation % survivors.count());
    idle.sort_by_key(|&node| reach(node));
    // The first places have the most to save. Each takes the helper that has just enough reach.
    let (mut helpers, mut reads) = (Vec::new(), 0);
    for place in 0..geometry.d() {
        let served = Procedure::Sequential.served(place, &order).len();
        let suited = idle.iter().position(|&node| reach(node) >= served);
        reads += suited.map_or(geometry.alpha(), |_| geometry.joint_symbols(served));
        helpers.push(idle.remove(suited.unwrap_or(0)));
    }
    (reads, Arrangement { order, helpers })
}

/// The d survivors that read least in a repair of `order` in the core layout, in their places.
fn core_helpers(
    geometry: Geometry,
    order: &[usize],
    survivors: NodeSet,
    rotation: usize,
) -> Vec<usize> {
    let d = geometry.d();
    let chosen: Vec<_> = survivors.iter().take(d).collect();
    // How many more symbols an extra helper would read in a place than a core helper.
    let surcharge = |place: usize| {
        let served = Procedure::Sequential.served(place, order);
        match served.last() == Some(&d) && chosen[d - 1] > d {
            true => geometry.alpha() - geometry.joint_symbols(served.len()),
            false => 0,
        }
    };
    let mut places: Vec<_> = (0..d).collect();
    places.rotate_right(rotation % d);
    // Extra helpers are the last of `chosen`, so the places that suit them must come last.
    places.sort_by_key(|&place| std::cmp::Reverse(surcharge(place)));
    let mut helpers = vec![0; d];
    for (place, node) in places.into_iter().zip(chosen) {
        helpers[place] = node;
    }
    helpers
}
