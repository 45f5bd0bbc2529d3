//! Checksums that bind bytes to their place.

use twox_hash::XxHash3_64;

/// Where some bytes belong. It is mixed into their checksum, so intact bytes in the wrong place
/// fail it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place(u64);

impl Place {
    pub(crate) const TOP: Self = Self(0);

    /// The place numbered `part` inside this one.
    pub(crate) fn at(self, part: u64) -> Self {
        let pair = u128::from(self.0) | u128::from(part) << 64;
        Self(XxHash3_64::oneshot(&pair.to_le_bytes()))
    }

    pub(crate) fn checksum(self, bytes: &[u8]) -> u64 {
        XxHash3_64::oneshot(bytes) ^ self.0
    }

    /// Puts the checksum of the rest of `block` into its first eight bytes.
    pub(crate) fn stamp(self, block: &mut [u8]) {
        let (sum, rest) = block.split_at_mut(8);
        sum.copy_from_slice(&self.checksum(rest).to_le_bytes());
    }

    /// Checks a block that was stamped for this place, and returns the bytes after its checksum.
    pub(crate) fn verify(self, block: &[u8]) -> Option<&[u8]> {
        let (sum, rest) = block.split_first_chunk()?;
        (u64::from_le_bytes(*sum) == self.checksum(rest)).then_some(rest)
    }
}
