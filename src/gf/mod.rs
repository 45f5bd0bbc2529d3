//! Arithmetic in GF(2^8), on single bytes and on runs of bytes.
//!
//! Every kernel gives the same bytes as its twin in `scalar`, at any length and alignment. The
//! processor decides only how fast they come.

mod field;
mod kernel;
mod scalar;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
#[cfg(test)]
mod tests;

pub(crate) use field::{divide, multiply};
pub(crate) use kernel::Kernel;

/// The two sums that encoding takes of a group, so that one pass over its data can give both.
#[cfg_attr(
    not(any(target_arch = "x86_64", target_arch = "aarch64")),
    expect(dead_code, reason = "only the SIMD kernels take the hints")
)]
pub(crate) struct GroupSums<'a> {
    pub(crate) terms: &'a [Term<'a>],
    /// Added to `weighted` only.
    pub(crate) addends: &'a [&'a [u8]],
    /// Overwritten with the XOR of the terms' sources.
    pub(crate) plain: &'a mut [u8],
    /// Overwritten with the sum of the terms and the addends.
    pub(crate) weighted: &'a mut [u8],
    pub(crate) bypass: Bypass,
    /// A hint: the sources of the next call, whose first bytes are fetched as this one ends.
    pub(crate) upcoming: &'a [&'a [u8]],
}

/// A hint: which sums would leave the cache before they are read, and so should bypass it.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Bypass {
    Neither,
    Plain,
    Both,
}

/// A run of bytes and the factor it is multiplied by.
#[derive(Clone, Copy, Default)]
pub(crate) struct Term<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) factor: u8,
}
