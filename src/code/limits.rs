//! The largest geometries that the code takes.

/// A set of nodes fits in a `u64`.
pub(super) const MAX_NODES: usize = 64;
/// Keeps symbols long enough to read from a disk, and plans quick to compile.
pub(super) const MAX_DATA_SYMBOLS: usize = 4096;
/// The ring layout's sums grow quickly with the parity. Up to this one, it takes every geometry.
pub(super) const RING_ANY_SIZE_PARITY: usize = 4;
/// At a higher parity, it takes stripes of at most this many stored symbols.
pub(super) const RING_MAX_STORED_SYMBOLS: usize = 1024;
