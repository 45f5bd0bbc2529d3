//! AVX-512, with its instructions for bytes (BW): 64 bytes at a time.

use std::arch::x86_64::*;

use super::factor::Tables;
use super::vector::Vector;

entry_points!("avx512f,avx512bw", Tables<__m512i>, 4);

impl Vector for __m512i {
    const BYTES: usize = 64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises AVX-512.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises AVX-512 and 64 valid bytes.
        unsafe { _mm512_loadu_si512(from.cast()) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises AVX-512 and 64 valid bytes.
        unsafe { _mm512_storeu_si512(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises AVX-512.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn table(entries: &[u8; 16]) -> Self {
        // SAFETY: the caller promises AVX-512, and the 16 bytes read are `entries`.
        unsafe { _mm512_broadcast_i32x4(_mm_loadu_si128(entries.as_ptr().cast())) }
    }

    #[inline(always)]
    unsafe fn product(self, low: Self, high: Self) -> Self {
        // SAFETY: the caller promises AVX-512.
        unsafe {
            let mask = _mm512_set1_epi8(0x0f);
            let lows = _mm512_and_si512(self, mask);
            let highs = _mm512_and_si512(_mm512_srli_epi16(self, 4), mask);
            _mm512_shuffle_epi8(low, lows).xor(_mm512_shuffle_epi8(high, highs))
        }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller promises AVX-512, 64 valid and aligned bytes, and a fence.
        unsafe { _mm512_stream_si512(to.cast(), self) }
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
