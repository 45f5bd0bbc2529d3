//! Feeds arbitrary records and bytes to the readers of shards and of frames.

use std::io;

use super::cache::Chunk;
use super::frames::{Compression, Decoder, FrameTable, Frames};
use super::record::{Stripe, StripeId, StripeRecord};
use super::shard::Shard;
use crate::backend::{Buffer, Ranges};
use crate::crypto::Constant;
use crate::disk::PoolId;
use crate::encoding;

/// Larger shards would only make each run slower.
const SHARD_MAX_BYTES: u64 = 64 << 10;

struct Memory(Vec<u8>);

impl Ranges for Memory {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut self.0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The bytes are a record, then four bytes for each piece of damage: three for the offset, and one
/// to XOR there, or 0 to cut the file short there. Returns whether the record was valid.
pub(crate) fn shard(mut bytes: &[u8]) -> bool {
    let record = encoding::decode_next(&mut bytes).filter(StripeRecord::is_sound);
    let Some(record) = record.filter(|record| record.shard_bytes() <= SHARD_MAX_BYTES) else {
        return false;
    };
    let keys = record.seed().map(|_| Constant::keys(1));
    let shard = Shard::new(PoolId(1), keys.as_ref(), &Stripe { id: StripeId(1), record }, 0);
    let layout = shard.layout;
    let mut payload = vec![0; layout.payload_bytes()];
    fastrand::Rng::with_seed(1).fill(&mut payload);
    let image = shard
        .image(vec![Chunk::from(Buffer::from(payload.clone()))])
        .expect("the keys go with the record");
    let mut file = Memory(Chunk::join(&image.parts).to_vec());
    for &[low, middle, high, mask] in bytes.as_chunks().0 {
        let (stored, at) = (
            &mut file.0,
            u32::from_le_bytes([low, middle, high, 0]) as usize % layout.file_bytes() as usize,
        );
        match stored.get_mut(at) {
            Some(byte) if mask != 0 => *byte ^= mask,
            _ => stored.truncate(at),
        }
    }
    let table = shard.read_table(&|_| {}, &file, 0);
    let run = shard.read_run(&|_| {}, &file, table.as_deref(), 0..layout.blocks());
    assert!(bytes.len() >= 4 || run.bad.is_empty(), "an undamaged shard must read");
    for bytes in (0..layout.blocks()).map(|block| layout.block(block)) {
        assert!(
            run.verified(&bytes).is_none_or(|read| *read == payload[bytes]),
            "wrong bytes passed their checksum"
        );
    }
    true
}

/// The bytes are an algorithm, a length, a table of frames, and the stored bytes. Returns whether
/// every frame was decoded.
pub(crate) fn frames(mut bytes: &[u8]) -> bool {
    let header = encoding::decode_next::<(Compression, u32, FrameTable)>(&mut bytes);
    let Some((compression, length @ 1.., table)) = header else { return false };
    let Some(frames) = Frames::new(&table, length as usize, bytes.len()) else { return false };
    let mut decoder = Decoder::new(compression).expect("there is memory");
    frames.covering(&(0..length as usize)).all(|frame| {
        let plain = frames.plain(frame);
        let stored = &bytes[frames.stored(&plain)];
        !frames.is_compressed(frame) || decoder.decompress(stored, &mut vec![0; plain.len()])
    })
}
