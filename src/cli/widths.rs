//! Compares what disks of given sizes hold in different geometries.

use crate::code::Geometry;
use crate::service::Shape;
use crate::stripe::stripe_capacity;

/// Wider stripes must take a lower mode, and so hold no more.
const WIDTH_MAX: usize = 16;
/// A geometry is worth a warning if it holds this many times as much as the present one.
const WORTH_A_WARNING: f64 = 1.05;

/// The bytes of data that fit, before the reserves.
pub(super) fn usable(sizes: &[u64], geometry: Geometry) -> u64 {
    (stripe_capacity(sizes, geometry.n()) as f64 / geometry.space_factor()) as u64
}

/// `chosen` and the other widths of its parity and layout, each in `mode` or else its default mode.
/// The one that holds the most is first, and `chosen` is before any that holds about the same.
pub(super) fn ranked(sizes: &[u64], chosen: Geometry, mode: Option<usize>) -> Vec<Geometry> {
    let (parity, layout) = (Some(chosen.parity()), Some(chosen.layout()));
    let at_width = |width| {
        let shape = Shape { width: Some(width), parity, mode, layout };
        shape
            .for_disks(sizes.len())
            .or_else(|_| Shape { mode: None, ..shape }.for_disks(sizes.len()))
            .ok()
    };
    let widths = (2..=sizes.len().min(WIDTH_MAX)).filter(|width| *width != chosen.n());
    let mut all: Vec<Geometry> = [chosen].into_iter().chain(widths.filter_map(at_width)).collect();
    all.sort_by_key(|geometry| {
        let bytes = usable(sizes, *geometry);
        std::cmp::Reverse(bytes.saturating_add(if *geometry == chosen { bytes / 200 } else { 0 }))
    });
    all
}

/// A geometry of the same parity that holds notably more, and how many times as much.
pub(super) fn better(
    sizes: &[u64],
    present: Geometry,
    mode: Option<usize>,
) -> Option<(Geometry, f64)> {
    let (parity, layout) = (Some(present.parity()), Some(present.layout()));
    let same_width = Shape { width: Some(present.n()), parity, mode, layout };
    let best =
        *ranked(sizes, same_width.for_disks(sizes.len()).unwrap_or(present), mode).first()?;
    let gain = usable(sizes, best) as f64 / usable(sizes, present) as f64;
    (gain.is_finite() && gain >= WORTH_A_WARNING).then_some((best, gain))
}

/// The flags that give a new pool of `count` disks this width, parity and mode, without those that
/// go unsaid.
pub(super) fn init_flags(geometry: Geometry, count: usize) -> String {
    let gives_it = |shape: Shape| shape.for_disks(count).is_ok_and(|given| given == geometry);
    let (width, parity, mode) = (Some(geometry.n()), Some(geometry.parity()), Some(geometry.m()));
    let layout = Some(geometry.layout());
    let mode = mode.filter(|_| !gives_it(Shape { width, parity, mode: None, layout }));
    let parity = parity.filter(|_| !gives_it(Shape { width, parity: None, mode, layout }));
    let flags = [("width", width), ("parity", parity), ("mode", mode)];
    let given = flags.iter().filter_map(|(name, value)| Some(format!("--{name} {}", (*value)?)));
    given.collect::<Vec<_>>().join(" ")
}

/// The command that gives a pool this width and mode. `point` is quoted for the shell.
pub(super) fn convert_command(geometry: Geometry, point: &str) -> String {
    format!("detfs convert --width {} --mode {} {point}", geometry.n(), geometry.m())
}
