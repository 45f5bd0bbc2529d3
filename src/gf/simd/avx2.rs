//! AVX2: 32 bytes at a time.

use std::arch::x86_64::*;

use super::factor::Tables;
use super::vector::Vector;

entry_points!("avx2", Tables<__m256i>, 2);

impl Vector for __m256i {
    const BYTES: usize = 32;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises AVX2.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises AVX2 and 32 valid bytes.
        unsafe { _mm256_loadu_si256(from.cast()) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises AVX2 and 32 valid bytes.
        unsafe { _mm256_storeu_si256(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises AVX2.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn table(entries: &[u8; 16]) -> Self {
        // SAFETY: the caller promises AVX2, and the 16 bytes read are `entries`.
        unsafe { _mm256_broadcastsi128_si256(_mm_loadu_si128(entries.as_ptr().cast())) }
    }

    #[inline(always)]
    unsafe fn product(self, low: Self, high: Self) -> Self {
        // SAFETY: the caller promises AVX2.
        unsafe {
            let mask = _mm256_set1_epi8(0x0f);
            let lows = _mm256_and_si256(self, mask);
            let highs = _mm256_and_si256(_mm256_srli_epi16(self, 4), mask);
            _mm256_shuffle_epi8(low, lows).xor(_mm256_shuffle_epi8(high, highs))
        }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller promises AVX2, 32 valid and aligned bytes, and a fence.
        unsafe { _mm256_stream_si256(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn fence() {
        // SAFETY: every x86-64 processor has this instruction.
        unsafe { _mm_sfence() }
    }

    #[inline(always)]
    unsafe fn prefetch(line: *const u8) {
        // SAFETY: every x86-64 processor has this instruction, and it never faults.
        unsafe { _mm_prefetch(line.cast(), _MM_HINT_T1) }
    }
}
