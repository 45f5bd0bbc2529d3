//! The two roots at the start of a disk's index, as far as this layer knows them.
//!
//! Each begins with the epoch it was written in, and its id. A disk that has lost both labels is
//! thus still tied to its history, and cannot pass off metadata that was written apart from the
//! pool.

use std::io;

use super::ids::{CheckpointId, Epoch, KeyedPool, Mark, PoolId};
use super::names;
use crate::backend::{Directory, File, Open, PAGE_BYTES, is_shortage};
use crate::checksum::Place;
use crate::crypto::{Keys, MAC_BYTES, Purpose};
use crate::encoding;

/// In an encrypted pool a root ends with its journal's mark and a MAC.
const MAC_AT: usize = PAGE_BYTES - MAC_BYTES;
const MARK_AT: usize = MAC_AT - size_of::<Mark>();

fn root_place(pool: PoolId, slot: usize) -> Place {
    pool.place().at(u64::from(b'R')).at(slot as u64)
}

/// The bytes of one copy of a root, given its record.
pub(crate) fn stamp_root(pool: &KeyedPool, slot: usize, record: &[u8], mark: Mark) -> Vec<u8> {
    let mut bytes = [&[0; 8], record].concat();
    assert!(bytes.len() <= MARK_AT, "the allocator bounds the bitmaps");
    bytes.resize(PAGE_BYTES, 0);
    if let Some(keys) = &pool.keys {
        bytes[MARK_AT..MAC_AT].copy_from_slice(&mark.0);
        let mac = keys.mac(Purpose::Root, &[&[slot as u8], &bytes[8..MAC_AT]]);
        bytes[MAC_AT..].copy_from_slice(&mac);
    }
    root_place(pool.id, slot).stamp(&mut bytes);
    bytes
}

/// Checks one copy of a root. Returns the bytes from its record on, and its mark.
pub(crate) fn verify_root<'a>(
    pool: PoolId,
    keys: Option<&Keys>,
    slot: usize,
    bytes: &'a [u8],
) -> Option<(&'a [u8], Mark)> {
    let body = root_place(pool, slot).verify(bytes)?;
    let Some(keys) = keys else { return Some((body, Mark::default())) };
    let (signed, mac) = body.split_last_chunk::<MAC_BYTES>()?;
    let (record, mark) = signed.split_last_chunk()?;
    keys.verify(Purpose::Root, &[&[slot as u8], signed], mac).then_some((record, Mark(*mark)))
}

/// Reads both copies of the root through `parse`, giving `None` for one that is bad. Fails if
/// neither can be read, or if a read meets a shortage on this machine.
pub(crate) fn read_roots<T>(
    index: &dyn File,
    parse: impl Fn(usize, &[u8]) -> Option<T>,
) -> io::Result<[Option<T>; 2]> {
    let read = |slot| {
        let mut bytes = [0; PAGE_BYTES];
        index.read_at(&mut bytes, (slot * PAGE_BYTES) as u64).map(|_| parse(slot, &bytes))
    };
    match [read(0), read(1)] {
        [Err(error), _] | [_, Err(error)] if is_shortage(&error) => Err(error),
        [Err(error), Err(_)] => Err(error),
        copies => Ok(copies.map(|copy| copy.ok().flatten())),
    }
}

/// The epoch and the checkpoint of a disk's newest root, if it has one.
pub(in crate::disk) fn newest(
    pool: PoolId,
    keys: Option<&Keys>,
    directory: &dyn Directory,
) -> io::Result<Option<(Epoch, CheckpointId)>> {
    let index = match directory.open(names::INDEX, Open::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let start =
        |slot, bytes: &[u8]| encoding::decode_next(&mut verify_root(pool, keys, slot, bytes)?.0);
    Ok(read_roots(&*index, start)?.into_iter().flatten().max())
}
