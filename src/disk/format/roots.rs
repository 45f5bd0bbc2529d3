//! The two roots at the start of a disk's index, as far as this layer knows them.
//!
//! Each begins with the epoch it was written in, and its id. A disk that has lost both labels is
//! thus still tied to its history, and cannot pass off metadata that was written apart from the
//! pool.

use std::io;

use super::ids::{CheckpointId, Epoch, PoolId};
use super::names;
use crate::backend::{Directory, File, Open, PAGE_BYTES, is_shortage};
use crate::checksum::Place;
use crate::encoding;

pub(crate) fn root_place(pool: PoolId, slot: usize) -> Place {
    pool.place().at(u64::from(b'R')).at(slot as u64)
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
    directory: &dyn Directory,
) -> io::Result<Option<(Epoch, CheckpointId)>> {
    let index = match directory.open(names::INDEX, Open::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let start =
        |slot, bytes: &[u8]| encoding::decode_next(&mut root_place(pool, slot).verify(bytes)?);
    Ok(read_roots(&*index, start)?.into_iter().flatten().max())
}
