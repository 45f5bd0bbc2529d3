//! Arithmetic in GF(2^8), on single bytes and on runs of bytes.
//!
//! Every kernel gives the same bytes as its twin in `scalar`, at any length and alignment. The
//! processor decides only how fast they come.

mod field;
mod kernel;
mod scalar;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;

pub(crate) use field::{divide, multiply};
pub(crate) use kernel::Kernel;

/// A run of bytes and the factor it is multiplied by.
#[derive(Clone, Copy, Default)]
pub(crate) struct Term<'a> {
    pub(crate) source: &'a [u8],
    pub(crate) factor: u8,
}
