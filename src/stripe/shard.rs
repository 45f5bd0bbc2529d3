//! One shard file: its header and checksums, and reading and writing it inside a disk's job.

use std::io;
use std::ops::Range;

use super::cache::Chunk;
use super::record::Stripe;
use super::shard_layout::{HEADER_BYTES, SUM_BYTES, ShardLayout, sum_offset};
use super::shard_names::ShardName;
use crate::backend::{Buffer, Ranges, is_shortage};
use crate::checksum::Place;
use crate::disk::PoolId;

const MAGIC: &[u8; 8] = b"detshard";
/// A read gives up on a run after this many failed blocks in a row, as each may take seconds.
const FAILURES_MAX: usize = 8;

/// Called for each failed read that the job carries on after.
pub(super) type OnError<'a> = &'a dyn Fn(&io::Error);

/// Everything that determines the bytes of a shard file, except its symbols.
#[derive(Clone, Copy)]
pub(super) struct Shard {
    pub(super) name: ShardName,
    pub(super) layout: ShardLayout,
    place: Place,
    header: [u8; HEADER_BYTES],
}

/// The bytes of a whole shard file.
#[derive(Clone)]
pub(super) struct Image {
    pub(super) parts: Vec<Chunk>,
    pub(super) digest: u64,
}

/// Consecutive blocks as read from a disk. Only those that passed their checksums can be taken out.
pub(super) struct Run {
    pub(super) blocks: Range<usize>,
    /// Ascending.
    pub(super) bad: Vec<usize>,
    /// How many of the bad blocks were read without error, and were wrong or not there.
    pub(super) wrong: u64,
    /// Whether a good block had a bad checksum in the first table.
    pub(super) table_is_bad: bool,
    /// Whether this machine lacked the memory to read it, so that its bad blocks may well be good.
    pub(super) met_shortage: bool,
    bytes: Chunk,
    layout: ShardLayout,
}

impl Run {
    /// Payload bytes within the run, if all their blocks passed their checksums.
    pub(super) fn verified(&self, bytes: &Range<usize>) -> Option<Chunk> {
        let (blocks, start) =
            (self.layout.blocks_of(bytes), self.layout.bytes_of(&self.blocks).start);
        let next_bad = self.bad.get(self.bad.partition_point(|&bad| bad < blocks.start));
        next_bad
            .is_none_or(|&bad| bad >= blocks.end)
            .then(|| self.bytes.part(bytes.start - start..bytes.end - start))
    }
}

impl Shard {
    pub(super) fn new(pool: PoolId, stripe: &Stripe, node: usize) -> Self {
        let record = &stripe.record;
        let place = pool.place().at(stripe.id.0).at(record.salt.into()).at(node as u64);
        let geometry = record.geometry;
        let fields = [
            MAGIC.as_slice(),
            &pool.0.to_le_bytes(),
            &stripe.id.0.to_le_bytes(),
            &record.salt.to_le_bytes(),
            &record.symbol_bytes.to_le_bytes(),
            &record.stored().to_le_bytes(),
            &[record.layout_tag() as usize, geometry.n(), geometry.d(), geometry.m(), node]
                .map(|value| value as u8),
        ]
        .concat();
        let mut header = [0; HEADER_BYTES];
        header[SUM_BYTES..SUM_BYTES + fields.len()].copy_from_slice(&fields);
        place.stamp(&mut header);
        Self { name: stripe.shard_name(node), layout: stripe.layout(), place, header }
    }

    pub(super) fn sum(&self, block: usize, bytes: &[u8]) -> [u8; SUM_BYTES] {
        self.place.at(block as u64).checksum(bytes).to_le_bytes()
    }

    /// The table of a payload that is given in parts of whole blocks.
    pub(super) fn table(&self, payload: &[Chunk]) -> Buffer {
        let mut table = Buffer::zeroed(self.layout.table_bytes());
        table[..HEADER_BYTES].copy_from_slice(&self.header);
        let mut block = 0;
        for mut rest in payload.iter().map(|part| &**part) {
            while !rest.is_empty() {
                let (bytes, more) = rest.split_at(self.layout.block(block).len());
                table[sum_offset(block)..sum_offset(block + 1)]
                    .copy_from_slice(&self.sum(block, bytes));
                (rest, block) = (more, block + 1);
            }
        }
        assert_eq!(block, self.layout.blocks());
        table
    }

    /// The checksum of a shard's table, which the stripe's record keeps.
    pub(super) fn digest(&self, table: &[u8]) -> u64 {
        self.place.checksum(table)
    }

    pub(super) fn image(&self, payload: Vec<Chunk>) -> Image {
        let table = Chunk::from(self.table(&payload));
        Image {
            digest: self.digest(&table),
            parts: [vec![table.clone()], payload, vec![table]].concat(),
        }
    }

    /// One of the two tables, or `None` if it cannot be read. If the file is too short, the rest of
    /// the table is zeros.
    pub(super) fn read_table(
        &self,
        on_error: OnError<'_>,
        file: &dyn Ranges,
        copy: usize,
    ) -> Option<Buffer> {
        let mut table = Buffer::zeroed(self.layout.table_bytes());
        let read = file.read_at(&mut table, self.layout.table_offsets()[copy]);
        read.inspect_err(on_error).ok().map(|_| table)
    }

    /// Reads the first table through the kernel's cache, for a user's read. It then stays cached
    /// after the shard is closed, which saves the next small read a seek.
    pub(super) fn read_table_cached(
        &self,
        on_error: OnError<'_>,
        file: &dyn Ranges,
    ) -> Option<Buffer> {
        let mut table = Buffer::from(vec![0; self.layout.table_bytes()]);
        file.read_cached_at(&mut table, 0).inspect_err(on_error).ok().map(|_| table)
    }

    /// Reads blocks and checks them against `table`, or failing that against the second table.
    pub(super) fn read_run(
        &self,
        on_error: OnError<'_>,
        file: &dyn Ranges,
        table: Option<&[u8]>,
        blocks: Range<usize>,
    ) -> Run {
        let span = self.layout.bytes_of(&blocks);
        let within = |block| {
            self.layout.block(block).start - span.start..self.layout.block(block).end - span.start
        };
        let mut bytes = Buffer::scratch(span.len());
        let whole =
            file.read_at(&mut bytes, self.layout.file_offset(span.start)).inspect_err(on_error);
        let (mut bad, mut wrong, mut table_is_bad, mut failures) = (Vec::new(), 0, false, 0);
        let (mut second, mut met_shortage) = (None, false);
        for block in blocks.clone() {
            let part = within(block);
            // After an error the blocks are read one by one, to lose no more than the bad sector.
            let filled = match &whole {
                Ok(count) => Some(*count >= part.end),
                Err(_) if failures >= FAILURES_MAX => None,
                Err(_) => {
                    let read = file.read_at(
                        &mut bytes[part.clone()],
                        self.layout.file_offset(span.start + part.start),
                    );
                    // The error of the whole run is already reported. Report this one only if it is
                    // a shortage, since the block may then be good.
                    if let Some(error) = read.as_ref().err().filter(|error| is_shortage(error)) {
                        on_error(error);
                        met_shortage = true;
                    }
                    failures = if read.is_ok() { 0 } else { failures + 1 };
                    read.ok().map(|count| count == part.len())
                }
            };
            let sum = self.sum(block, &bytes[part]);
            let agrees = |table: Option<&[u8]>| {
                table.is_some_and(|table| table[sum_offset(block)..sum_offset(block + 1)] == sum)
            };
            if filled == Some(true) && agrees(table) {
                continue;
            }
            if filled == Some(true)
                && agrees(
                    second.get_or_insert_with(|| self.read_table(on_error, file, 1)).as_deref(),
                )
            {
                table_is_bad = true;
            } else {
                bad.push(block);
                wrong += u64::from(filled.is_some());
            }
        }
        Run {
            blocks,
            bad,
            wrong,
            table_is_bad,
            met_shortage,
            bytes: bytes.into(),
            layout: self.layout,
        }
    }
}
