//! Files of random bytes that a seed reproduces, so that a test need not keep a copy.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// Incompressible bytes that a seed reproduces.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Words that a seed reproduces, which compress to less than half.
pub(crate) fn text(seed: u64, length: usize) -> Vec<u8> {
    let words =
        ["stripes and shards ", "of the pool ", "are repaired\n", "by helpers ", "at rest, "];
    let mut random = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(|| words[random.usize(..words.len())].bytes())
        .flatten()
        .take(length)
        .collect()
}

/// The piece of a file of noise that starts at `start`, which is a multiple of a MiB.
fn piece(seed: u64, start: usize, length: usize) -> Vec<u8> {
    noise(seed << 40 | start as u64, length)
}

/// Writes a file of noise, a MiB at a time, and syncs it.
pub(super) fn try_write_noise(path: &Path, seed: u64, length: usize) -> io::Result<()> {
    let mut file = File::create(path)?;
    for start in (0..length).step_by(MIB) {
        file.write_all(&piece(seed, start, MIB.min(length - start)))?;
    }
    file.sync_all()
}

/// Writes and syncs a file of noise, which must succeed.
pub(crate) fn write_noise(path: &Path, seed: u64, length: usize) {
    try_write_noise(path, seed, length).unwrap_or_else(|error| panic!("{path:?}: {error:?}"));
}

/// Checks what `write_noise` wrote, past the kernel's cache.
pub(crate) fn assert_noise(path: &Path, seed: u64, length: usize) {
    let mut file = File::open(path).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert_eq!(file.metadata().unwrap().len(), length as u64, "size of {path:?}");
    for start in (0..length).step_by(MIB) {
        let mut bytes = vec![0; MIB.min(length - start)];
        file.read_exact(&mut bytes).unwrap_or_else(|error| panic!("{path:?} at {start}: {error}"));
        assert!(bytes == piece(seed, start, bytes.len()), "{path:?} differs after byte {start}");
    }
}

/// Writes what `write_noise` would until the answer is ENOSPC, and returns how much was accepted.
pub(crate) fn fill(path: &Path, seed: u64) -> usize {
    let mut file = match File::create(path) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => return 0,
        created => created.unwrap(),
    };
    let mut start = 0;
    let error = loop {
        match file.write_all(&piece(seed, start, MIB)) {
            Ok(()) => start += MIB,
            Err(error) => break error,
        }
    };
    assert_eq!(error.raw_os_error(), Some(libc::ENOSPC), "{error}");
    file.sync_all().unwrap();
    file.metadata().unwrap().len() as usize
}

/// Checks all that `fill` said was accepted.
pub(crate) fn assert_filled(path: &Path, seed: u64, length: usize) {
    let bytes = fs::read(path).unwrap();
    assert_eq!(bytes.len(), length);
    for (index, chunk) in bytes.chunks(MIB).enumerate() {
        let expected = piece(seed, index * MIB, MIB);
        assert!(chunk == &expected[..chunk.len()], "MiB {index}");
    }
}
