//! NEON: 16 bytes at a time.

use std::arch::aarch64::*;

use super::factor::Tables;
use super::vector::Vector;

entry_points!("neon", Tables<uint8x16_t>, 4);

impl Vector for uint8x16_t {
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises NEON.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises NEON and 16 valid bytes.
        unsafe { vld1q_u8(from) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises NEON and 16 valid bytes.
        unsafe { vst1q_u8(to, self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises NEON.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn table(entries: &[u8; 16]) -> Self {
        // SAFETY: the caller promises NEON, and the 16 bytes read are `entries`.
        unsafe { Self::load(entries.as_ptr()) }
    }

    #[inline(always)]
    unsafe fn product(self, low: Self, high: Self) -> Self {
        // SAFETY: the caller promises NEON.
        unsafe {
            let lows = vandq_u8(self, vdupq_n_u8(0x0f));
            let highs = vshrq_n_u8(self, 4);
            vqtbl1q_u8(low, lows).xor(vqtbl1q_u8(high, highs))
        }
    }

    /// An ordinary store, as NEON has no intrinsic for anything else.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller promises NEON and 16 valid bytes.
        unsafe { self.store(to) }
    }

    #[inline(always)]
    unsafe fn fence() {}

    /// Left to the processor, as stable Rust has no intrinsic for it.
    #[inline(always)]
    unsafe fn prefetch(_line: *const u8) {}
}
