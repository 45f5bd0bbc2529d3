//! SSSE3: 16 bytes at a time.

use std::arch::x86_64::*;

use super::factor::Tables;
use super::vector::Vector;

entry_points!("ssse3", Tables<__m128i>, 4);

impl Vector for __m128i {
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises SSSE3.
        unsafe { _mm_setzero_si128() }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises SSSE3 and 16 valid bytes.
        unsafe { _mm_loadu_si128(from.cast()) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises SSSE3 and 16 valid bytes.
        unsafe { _mm_storeu_si128(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises SSSE3.
        unsafe { _mm_xor_si128(self, other) }
    }

    #[inline(always)]
    unsafe fn table(entries: &[u8; 16]) -> Self {
        // SAFETY: the caller promises SSSE3, and the 16 bytes read are `entries`.
        unsafe { Self::load(entries.as_ptr()) }
    }

    #[inline(always)]
    unsafe fn product(self, low: Self, high: Self) -> Self {
        // SAFETY: the caller promises SSSE3.
        unsafe {
            let mask = _mm_set1_epi8(0x0f);
            let lows = _mm_and_si128(self, mask);
            let highs = _mm_and_si128(_mm_srli_epi16(self, 4), mask);
            _mm_shuffle_epi8(low, lows).xor(_mm_shuffle_epi8(high, highs))
        }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller promises SSSE3, 16 valid and aligned bytes, and a fence.
        unsafe { _mm_stream_si128(to.cast(), self) }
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
