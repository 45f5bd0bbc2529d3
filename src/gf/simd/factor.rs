//! A factor made ready for the inner loops, and the way to multiply by it that any SIMD has.

use super::vector::Vector;
use crate::gf::field::PRODUCTS;

/// Every method needs a processor with the implementer's instructions.
pub(super) trait Factor: Copy {
    type Vector: Vector;
    /// Whether a product costs so little that it does not pay to look out for a factor of 1.
    const CHEAP: bool;
    unsafe fn new(factor: u8) -> Self;
    /// The product of the factor with each byte.
    unsafe fn times(self, bytes: Self::Vector) -> Self::Vector;
}

/// For each factor, its products with the 16 low halves and the 16 high halves of a byte.
static HALF_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut table = [[[0; 16]; 2]; 256];
    let mut entry = 0;
    while entry < 256 * 16 {
        let (factor, half) = (entry / 16, entry % 16);
        table[factor][0][half] = PRODUCTS[factor][half];
        table[factor][1][half] = PRODUCTS[factor][half << 4];
        entry += 1;
    }
    table
};

/// Multiplies by two 16-entry table look-ups, one for each half of the byte.
#[derive(Clone, Copy)]
pub(super) struct Tables<V> {
    low: V,
    high: V,
}

impl<V: Vector> Factor for Tables<V> {
    type Vector = V;
    const CHEAP: bool = false;

    #[inline(always)]
    unsafe fn new(factor: u8) -> Self {
        let [low, high] = &HALF_PRODUCTS[usize::from(factor)];
        // SAFETY: the caller promises `V`'s instructions.
        unsafe { Tables { low: V::table(low), high: V::table(high) } }
    }

    #[inline(always)]
    unsafe fn times(self, bytes: V) -> V {
        // SAFETY: the caller promises `V`'s instructions.
        unsafe { bytes.product(self.low, self.high) }
    }
}
