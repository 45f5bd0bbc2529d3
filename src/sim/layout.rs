//! Gives half of all pools and conversions the ring layout.

use fastrand::Rng;

use crate::code::{Geometry, Layout};

/// Draws from a stream of its own, and leaves `random` as it is.
pub(super) fn in_either_layout(geometry: Geometry, random: &Rng) -> Geometry {
    let mut apart = Rng::with_seed(random.get_seed().rotate_left(17));
    let layout = Layout::ALL[apart.usize(..Layout::ALL.len())];
    geometry.with_layout(layout).expect("the simulator's geometries fit both layouts")
}
