//! The largest geometries that the code takes.

/// A set of nodes fits in a `u64`.
pub(super) const MAX_NODES: usize = 64;
/// Keeps symbols long enough to read from a disk, and plans quick to compile.
pub(super) const MAX_DATA_SYMBOLS: usize = 4096;
