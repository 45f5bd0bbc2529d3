//! GFNI: a product in one instruction, on the vectors of AVX2 or of AVX-512.
//!
//! GFNI's own multiplication is in the field of AES, which is not ours. But in any field, to
//! multiply by a constant is a linear map of a byte's bits, and GFNI applies any such map.

use std::arch::x86_64::*;

use super::factor::Factor;
use crate::gf::field::PRODUCTS;

pub(in crate::gf) mod avx2 {
    entry_points!("gfni,avx2", super::Matrix<super::__m256i>, 4);
}

pub(in crate::gf) mod avx512 {
    entry_points!("gfni,avx512f,avx512bw", super::Matrix<super::__m512i>, 4);
}

/// For each factor, its 8 by 8 matrix of bits as GFNI takes it: byte 7 − i marks the bits of the
/// input whose XOR is bit i of the product.
static MATRICES: [i64; 256] = {
    let mut table = [0; 256];
    let mut entry = 0;
    while entry < 256 * 64 {
        let (factor, row, column) = (entry / 64, entry / 8 % 8, entry % 8);
        let bit = (PRODUCTS[factor][1 << column] >> row) & 1;
        table[factor] |= (bit as i64) << (8 * (7 - row) + column);
        entry += 1;
    }
    table
};

/// A factor's matrix, repeated to fill a vector.
#[derive(Clone, Copy)]
struct Matrix<V>(V);

impl Factor for Matrix<__m256i> {
    type Vector = __m256i;
    const CHEAP: bool = true;

    #[inline(always)]
    unsafe fn new(factor: u8) -> Self {
        // SAFETY: the caller promises AVX2.
        Matrix(unsafe { _mm256_set1_epi64x(MATRICES[usize::from(factor)]) })
    }

    #[inline(always)]
    unsafe fn times(self, bytes: __m256i) -> __m256i {
        // SAFETY: the caller promises GFNI and AVX2.
        unsafe { _mm256_gf2p8affine_epi64_epi8(bytes, self.0, 0) }
    }
}

impl Factor for Matrix<__m512i> {
    type Vector = __m512i;
    const CHEAP: bool = true;

    #[inline(always)]
    unsafe fn new(factor: u8) -> Self {
        // SAFETY: the caller promises AVX-512.
        Matrix(unsafe { _mm512_set1_epi64(MATRICES[usize::from(factor)]) })
    }

    #[inline(always)]
    unsafe fn times(self, bytes: __m512i) -> __m512i {
        // SAFETY: the caller promises GFNI and AVX-512.
        unsafe { _mm512_gf2p8affine_epi64_epi8(bytes, self.0, 0) }
    }
}
