//! One shard file: its header and checksums, and reading and writing it inside a disk's job.

use std::io;
use std::ops::Range;

use super::blocks::{Blocks, ShardCipher, checksum};
use super::cache::Chunk;
use super::record::Stripe;
use super::shard_layout::{BLOCK_BYTES, HEADER_BYTES, SUM_BYTES, ShardLayout};
use super::shard_names::ShardName;
use crate::backend::{Buffer, Ranges, is_shortage};
use crate::checksum::Place;
use crate::crypto::Keys;
use crate::disk::PoolId;

const MAGIC: &[u8; 8] = b"detshard";
/// A read gives up on a run after this many failed blocks in a row, as each may take seconds.
const FAILURES_MAX: usize = 8;

/// Called for each failed read that the job carries on after.
pub(super) type OnError<'a> = &'a dyn Fn(&io::Error);

/// Everything that determines the bytes of a shard file, except its symbols.
#[derive(Clone)]
pub(super) struct Shard {
    pub(super) name: ShardName,
    pub(super) layout: ShardLayout,
    place: Place,
    pub(super) blocks: Blocks,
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
    /// In an encrypted pool, the tags that passed, one after another.
    tags: Vec<u8>,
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
    pub(super) fn new(pool: PoolId, keys: Option<&Keys>, stripe: &Stripe, node: usize) -> Self {
        let record = &stripe.record;
        let place = pool.place().at(stripe.id.0).at(record.salt.into()).at(node as u64);
        let geometry = record.geometry;
        let fields = [
            MAGIC.as_slice(),
            &pool.0.to_le_bytes(),
            &stripe.id.0.to_le_bytes(),
            &record.salt.to_le_bytes(),
            &record.symbol_bytes.to_le_bytes(),
            &if keys.is_some() { 0 } else { record.stored() }.to_le_bytes(),
            &[record.layout_tag() as usize, geometry.n(), geometry.d(), geometry.m(), node]
                .map(|value| value as u8),
        ]
        .concat();
        let mut header = [0; HEADER_BYTES];
        header[SUM_BYTES..SUM_BYTES + fields.len()].copy_from_slice(&fields);
        place.stamp(&mut header);
        let blocks = Blocks::new(place, keys, stripe, node);
        Self { name: stripe.shard_name(node), layout: stripe.layout(), place, blocks, header }
    }

    /// A table with the header, and no entries yet.
    fn blank_table(&self) -> Buffer {
        let mut table = Buffer::zeroed(self.layout.table_bytes());
        table[..HEADER_BYTES].copy_from_slice(&self.header);
        table
    }

    /// The table of a payload that is not encrypted, and is given in parts of whole blocks.
    fn checksums(&self, payload: &[Chunk]) -> Buffer {
        let (mut table, mut block) = (self.blank_table(), 0);
        for mut rest in payload.iter().map(|part| &**part) {
            while !rest.is_empty() {
                let (bytes, more) = rest.split_at(self.layout.block(block).len());
                table[self.layout.entry(block)]
                    .copy_from_slice(&checksum(self.place, block, bytes));
                (rest, block) = (more, block + 1);
            }
        }
        assert_eq!(block, self.layout.blocks());
        table
    }

    /// Encrypts a payload that is given in parts of whole blocks, and returns its table. A part that
    /// comes with plain bytes is filled from them a block at a time, while that is in the processor's cache.
    pub(super) fn encrypt<'a>(
        &self,
        cipher: &ShardCipher,
        payload: impl Iterator<Item = (&'a mut [u8], Option<&'a [u8]>)>,
    ) -> Buffer {
        let (mut table, mut block) = (self.blank_table(), 0);
        for (part, plain) in payload {
            let mut at = 0;
            while at < part.len() {
                let bytes = at..at + self.layout.block(block).len();
                if let Some(plain) = plain {
                    part[bytes.clone()].copy_from_slice(&plain[bytes.clone()]);
                }
                at = bytes.end;
                table[self.layout.entry(block)]
                    .copy_from_slice(&cipher.encrypt(block, &mut part[bytes]));
                block += 1;
            }
        }
        assert_eq!(block, self.layout.blocks());
        table
    }

    /// What both tables must be, given a run of the whole payload. `None` if any of it is bad.
    pub(super) fn right_table(&self, run: &Run) -> Option<Buffer> {
        let payload = run.verified(&(0..self.layout.payload_bytes()))?;
        if let Blocks::Plain(_) = self.blocks {
            return Some(self.checksums(&[payload]));
        }
        let mut table = self.blank_table();
        table[HEADER_BYTES..][..run.tags.len()].copy_from_slice(&run.tags);
        Some(table)
    }

    /// The checksum of a shard's table, which the stripe's record keeps.
    pub(super) fn digest(&self, table: &[u8]) -> u64 {
        self.place.checksum(table)
    }

    /// The file of a plain payload, which is given in parts of whole blocks.
    pub(super) fn image(&self, payload: Vec<Chunk>) -> Option<Image> {
        match &self.blocks {
            Blocks::Plain(_) => Some(self.image_of(self.checksums(&payload), payload)),
            Blocks::Encrypted(cipher) => {
                let (plain, mut copy) =
                    (Chunk::join(&payload), Buffer::scratch(self.layout.payload_bytes()));
                let table = self.encrypt(cipher, [(&mut *copy, Some(&*plain))].into_iter());
                Some(self.image_of(table, vec![copy.into()]))
            }
            Blocks::Contradictory => None,
        }
    }

    /// The file of a table, and a payload as it is stored.
    pub(super) fn image_of(&self, table: Buffer, payload: Vec<Chunk>) -> Image {
        let table = Chunk::from(table);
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
        let (mut tags, mut spare) = (Vec::new(), [0; BLOCK_BYTES]);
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
            let mut agrees = |table: Option<&[u8]>| {
                let entry = table.map(|table| &table[self.layout.entry(block)]);
                let passed = entry.filter(|entry| {
                    self.blocks.open(block, &mut bytes[part.clone()], entry, &mut spare)
                });
                if let (Some(tag), Blocks::Encrypted(_)) = (passed, &self.blocks) {
                    tags.extend_from_slice(tag);
                }
                passed.is_some()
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
            tags,
            layout: self.layout,
        }
    }
}
