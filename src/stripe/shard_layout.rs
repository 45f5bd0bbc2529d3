//! All offset arithmetic of a shard file, with no I/O.
//!
//! A shard is a table, its symbols (the *payload*), and the table again. The table is a header and
//! a checksum or tag for each *block*: 4 KiB of a symbol, or what is left at the symbol's end. It is kept
//! twice because one bad sector of it would otherwise cost 2 MiB of good data.

use std::ops::Range;

use crate::backend::PAGE_BYTES;
use crate::code::Geometry;
use crate::crypto::TAG_BYTES;

pub(super) const BLOCK_BYTES: usize = 4096;
pub(super) const HEADER_BYTES: usize = 64;
pub(super) const SUM_BYTES: usize = 8;
const SYMBOL_BYTES: usize = 1 << 20;
/// Codes with few symbols get larger ones, up to this size and this much in a stripe.
const LARGE_SYMBOL_BYTES: usize = 8 << 20;
const LARGE_SYMBOL_STRIPE_BYTES: usize = 26 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) struct ShardLayout {
    pub(super) symbols: usize,
    pub(super) symbol_bytes: usize,
    /// The size of a block's entry in the table.
    entry_bytes: usize,
}

impl ShardLayout {
    pub(super) fn new(geometry: Geometry, symbol_bytes: usize, is_encrypted: bool) -> Self {
        let entry_bytes = if is_encrypted { TAG_BYTES } else { SUM_BYTES };
        Self { symbols: geometry.alpha(), symbol_bytes, entry_bytes }
    }

    /// Where in a table a block's checksum or tag is.
    pub(super) fn entry(self, block: usize) -> Range<usize> {
        HEADER_BYTES + block * self.entry_bytes..HEADER_BYTES + (block + 1) * self.entry_bytes
    }

    pub(super) fn blocks_per_symbol(self) -> usize {
        self.symbol_bytes.div_ceil(BLOCK_BYTES)
    }

    pub(super) fn blocks(self) -> usize {
        self.symbols * self.blocks_per_symbol()
    }

    pub(super) fn payload_bytes(self) -> usize {
        self.symbols * self.symbol_bytes
    }

    /// Padded to whole pages when the symbols are, so that all I/O can be direct.
    pub(super) fn table_bytes(self) -> usize {
        let unit = if self.symbol_bytes.is_multiple_of(PAGE_BYTES) { PAGE_BYTES } else { 1 };
        self.entry(self.blocks()).start.next_multiple_of(unit)
    }

    /// Where in the file the two tables start.
    pub(super) fn table_offsets(self) -> [u64; 2] {
        [0, self.file_offset(self.payload_bytes())]
    }

    pub(super) fn file_offset(self, payload_offset: usize) -> u64 {
        (self.table_bytes() + payload_offset) as u64
    }

    pub(super) fn file_bytes(self) -> u64 {
        self.file_offset(self.payload_bytes() + self.table_bytes())
    }

    /// The payload bytes of part of a symbol.
    pub(super) fn in_symbol(self, symbol: usize, part: Range<usize>) -> Range<usize> {
        symbol * self.symbol_bytes + part.start..symbol * self.symbol_bytes + part.end
    }

    pub(super) fn symbol(self, symbol: usize) -> Range<usize> {
        self.in_symbol(symbol, 0..self.symbol_bytes)
    }

    /// The blocks that hold a range of the payload, which must not be empty.
    pub(super) fn blocks_of(self, bytes: &Range<usize>) -> Range<usize> {
        let block = |offset| {
            offset / self.symbol_bytes * self.blocks_per_symbol()
                + offset % self.symbol_bytes / BLOCK_BYTES
        };
        block(bytes.start)..block(bytes.end - 1) + 1
    }

    /// The runs of blocks that hold some ascending symbols. Adjacent symbols share a run.
    pub(super) fn runs_of(self, symbols: &[usize]) -> Vec<Range<usize>> {
        let blocks = self.blocks_per_symbol();
        let run = |row: &[usize]| row[0] * blocks..(row[0] + row.len()) * blocks;
        symbols.chunk_by(|last, next| last + 1 == *next).map(run).collect()
    }

    /// The payload bytes of a range of blocks.
    pub(super) fn bytes_of(self, blocks: &Range<usize>) -> Range<usize> {
        let per_symbol = self.blocks_per_symbol();
        let start =
            |block| block / per_symbol * self.symbol_bytes + block % per_symbol * BLOCK_BYTES;
        start(blocks.start)..start(blocks.end)
    }

    pub(super) fn block(self, block: usize) -> Range<usize> {
        self.bytes_of(&(block..block + 1))
    }
}

/// The symbol size of a full stripe, within limits on the stripe and on each shard.
pub(super) fn full_symbol_bytes(geometry: Geometry, stripe_max: usize, shard_max: usize) -> usize {
    let symbols = geometry.data_symbols();
    let wanted = (LARGE_SYMBOL_STRIPE_BYTES / symbols).clamp(SYMBOL_BYTES, LARGE_SYMBOL_BYTES);
    let size = wanted.min(stripe_max / symbols).min(shard_max / geometry.alpha());
    if size >= PAGE_BYTES { size - size % PAGE_BYTES } else { size }
}

/// The symbol size for a stripe of `length` bytes: whole pages if that wastes at most 1/64. In an
/// encrypted pool it tells the length only to within a block.
pub(super) fn short_symbol_bytes(geometry: Geometry, length: usize, is_encrypted: bool) -> usize {
    let length = length.next_multiple_of(if is_encrypted { BLOCK_BYTES } else { 1 });
    let needed = length.div_ceil(geometry.data_symbols()).max(1);
    let paged = needed.next_multiple_of(PAGE_BYTES);
    if (paged - needed) * 64 <= needed { paged } else { needed }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_tile_the_payload() {
        for symbol_bytes in [1, 4095, 4096, 4097, 12288, 13000] {
            let layout = ShardLayout { symbols: 3, symbol_bytes, entry_bytes: SUM_BYTES };
            let mut end = 0;
            for block in 0..layout.blocks() {
                let bytes = layout.block(block);
                assert_eq!(bytes.start, end);
                assert!((1..=BLOCK_BYTES).contains(&bytes.len()));
                assert_eq!(layout.blocks_of(&bytes), block..block + 1);
                end = bytes.end;
            }
            assert_eq!(end, layout.payload_bytes());
        }
    }

    #[test]
    fn symbols_are_as_large_as_the_stripe_allows() {
        let size =
            |n, d, m| full_symbol_bytes(Geometry::new(n, d, m).unwrap(), 32 << 20, usize::MAX);
        assert_eq!(
            [size(6, 4, 2), size(12, 10, 3), size(6, 4, 4), size(2, 1, 1)],
            [1328 << 10, 32 << 10, 6656 << 10, 8 << 20]
        );
    }
}
