//! The kernels, written once over a `Vector` and a `Factor` that each instruction set supplies.
//!
//! A kernel stops short of a ragged end and returns how far it got. Everything here is inlined into
//! the entry points, as only they are compiled with the instructions enabled.

/// Declares the kernels' entry points for one instruction set. `$block` is how many vectors of each
/// run `group_sums` takes at once: whole cache lines, and as many as leave all else in registers.
macro_rules! entry_points {
    ($feature:literal, $factor:ty, $block:literal) => {
        /// # Safety
        /// The processor has these instructions, and every source is as long as `output`.
        #[target_feature(enable = $feature)]
        pub(in crate::gf) unsafe fn sum(
            output: &mut [u8],
            terms: &[crate::gf::Term],
            keep: bool,
        ) -> usize {
            // SAFETY: the caller's promise is the one needed.
            unsafe { crate::gf::simd::sum::<$factor>(output, terms, keep) }
        }

        /// # Safety
        /// The processor has these instructions, and every run has the same length.
        #[target_feature(enable = $feature)]
        pub(in crate::gf) unsafe fn group_sums(sums: &mut crate::gf::GroupSums) -> usize {
            // SAFETY: the caller's promise is the one needed.
            unsafe { crate::gf::simd::group::sums::<$factor, $block>(sums) }
        }
    };
}

#[cfg(target_arch = "x86_64")]
pub(super) mod avx2;
#[cfg(target_arch = "x86_64")]
pub(super) mod avx512;
mod factor;
#[cfg(target_arch = "x86_64")]
pub(super) mod gfni;
mod group;
#[cfg(target_arch = "aarch64")]
pub(super) mod neon;
#[cfg(target_arch = "x86_64")]
pub(super) mod ssse3;
mod vector;

use super::Term;
use factor::Factor;
use vector::Vector;

/// # Safety
/// The processor has `F`'s instructions, and every source is as long as `output`.
#[inline(always)]
unsafe fn sum<F: Factor>(output: &mut [u8], terms: &[Term], keep: bool) -> usize {
    let mut at = 0;
    // SAFETY: each block ends within `output`, and so within every source.
    unsafe {
        while at + 4 * F::Vector::BYTES <= output.len() {
            sum_block::<F, 4>(output, terms, keep, at);
            at += 4 * F::Vector::BYTES;
        }
        while at + F::Vector::BYTES <= output.len() {
            sum_block::<F, 1>(output, terms, keep, at);
            at += F::Vector::BYTES;
        }
    }
    at
}

/// # Safety
/// The processor has `F`'s instructions, and every slice holds `N` vectors from `at` on.
#[inline(always)]
unsafe fn sum_block<F: Factor, const N: usize>(
    output: &mut [u8],
    terms: &[Term],
    keep: bool,
    at: usize,
) {
    // SAFETY: only the `N` vectors from `at` on are touched.
    unsafe {
        let mut sums = if keep { load(output, at) } else { [F::Vector::zero(); N] };
        for term in terms {
            add::<F, N>(&mut sums, load(term.source, at), term.factor);
        }
        store(sums, output, at);
    }
}

/// # Safety
/// The processor has `F`'s instructions.
#[inline(always)]
unsafe fn add<F: Factor, const N: usize>(
    sums: &mut [F::Vector; N],
    block: [F::Vector; N],
    factor: u8,
) {
    // SAFETY: the instructions are there, and no pointer is involved.
    unsafe {
        if factor == 1 && !F::CHEAP {
            for lane in 0..N {
                sums[lane] = sums[lane].xor(block[lane]);
            }
        } else {
            let factor = F::new(factor);
            for lane in 0..N {
                sums[lane] = sums[lane].xor(factor.times(block[lane]));
            }
        }
    }
}

/// # Safety
/// The processor has `V`'s instructions, and `from` holds `N` vectors from `at` on.
#[inline(always)]
unsafe fn load<V: Vector, const N: usize>(from: &[u8], at: usize) -> [V; N] {
    // SAFETY: only the `N` vectors from `at` on are read.
    unsafe {
        let mut block = [V::zero(); N];
        for (lane, vector) in block.iter_mut().enumerate() {
            *vector = V::load(from.as_ptr().add(at + lane * V::BYTES));
        }
        block
    }
}

/// # Safety
/// The processor has `V`'s instructions, and `to` holds `N` vectors from `at` on.
#[inline(always)]
unsafe fn store<V: Vector, const N: usize>(block: [V; N], to: &mut [u8], at: usize) {
    for (lane, vector) in block.iter().enumerate() {
        // SAFETY: only the `N` vectors from `at` on are written.
        unsafe { vector.store(to.as_mut_ptr().add(at + lane * V::BYTES)) };
    }
}
