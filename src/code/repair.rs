//! Puts helpers and centre together, and chooses the arrangement that reads least from disk.
//!
//! A helper reads only what it sends while every failure it serves is in its frame. Otherwise it
//! reads its whole shard. A core helper's frame holds every other core node; an extra helper's
//! lacks node d. The choices below follow from that.

use super::Geometry;
use super::basis::Basis;
use super::centre::{self, Procedure};
use super::helper::Helper;
use super::program::Program;
use super::sets::NodeSet;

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

/// The failures in the order that reads least: ascending, so that those in most frames come first.
pub(super) fn cheapest_order(failed: &[usize]) -> Vec<usize> {
    let mut order = failed.to_vec();
    order.sort_unstable();
    order
}

/// The d survivors that read least in a sequential repair of `order`, in their places. A helper's
/// *place* is its position in that list, which decides how many failures it serves. `rotation`
/// shifts them among the places, as far as that adds no reads.
pub(super) fn cheapest_helpers(
    geometry: Geometry,
    order: &[usize],
    survivors: NodeSet,
    rotation: usize,
) -> Option<Vec<usize>> {
    let d = geometry.d();
    let chosen: Vec<_> = survivors.iter().take(d).collect();
    if chosen.len() < d {
        return None;
    }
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
    Some(helpers)
}
