//! What an instruction set supplies to the kernels.

/// A register of bytes. Every method needs a processor with the implementer's instructions, and
/// a pointer must be valid for `BYTES` bytes, at any alignment.
pub(super) trait Vector: Copy {
    const BYTES: usize;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    /// A table in the form that `product` takes.
    unsafe fn table(entries: &[u8; 16]) -> Self;
    /// `low[byte & 15] ^ high[byte >> 4]` for each byte.
    unsafe fn product(self, low: Self, high: Self) -> Self;
    /// Stores past the cache. `to` must be aligned to `BYTES`, and `fence` must be called before
    /// anything else touches those bytes.
    unsafe fn stream(self, to: *mut u8);
    unsafe fn fence();
    /// Fetches into the second-level cache, which can wait for more lines at once than the first.
    /// Only a hint, so `line` may be any address.
    unsafe fn prefetch(line: *const u8);
}
