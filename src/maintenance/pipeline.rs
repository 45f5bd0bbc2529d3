//! Keeps the disks busy with the next stripes while one is worked on.

use std::collections::VecDeque;

/// How many stripes are being read or worked on at once. This bounds the memory of repair and scrub.
const IN_FLIGHT: usize = 3;

/// Yields the items of `starting` in order, but takes them from it a few ahead. Taking an item
/// should start its reads, and not wait for them.
pub(super) fn started_ahead<T>(starting: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let (mut starting, mut started) = (starting.fuse(), VecDeque::new());
    std::iter::from_fn(move || {
        started.extend(starting.by_ref().take(IN_FLIGHT - started.len()));
        started.pop_front()
    })
}
