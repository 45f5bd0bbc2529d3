//! Copies and compares the bytes of regular files, and passes over their holes.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{OFlags, SeekFrom, seek};
use rustix::io::Errno;

use super::tree::open_to_read;

const PIECE_BYTES: u64 = 1 << 20;

/// The first run of data from `at` on, in a file of this size.
fn next_data(file: &File, at: u64, size: u64) -> io::Result<Option<Range<u64>>> {
    let run = seek(file, SeekFrom::Data(at))
        .and_then(|start| Ok(start..seek(file, SeekFrom::Hole(start))?));
    let run = match run {
        Err(Errno::NXIO) => return Ok(None),
        // The filesystem cannot tell where holes are.
        Err(Errno::INVAL | Errno::NOTSUP) => at..size,
        other => other?,
    };
    Ok(Some(run.start..run.end.min(size)).filter(|run| !run.is_empty()))
}

/// How many bytes of a file are not in holes. Its blocks tell only that there may be holes, since
/// the filesystem may compress.
pub(super) fn data_bytes(path: &Path, found: &Metadata) -> io::Result<u64> {
    if !found.is_file() {
        return Ok(0);
    } else if found.blocks() * 512 >= found.size() {
        return Ok(found.size());
    }
    let (file, mut at, mut bytes) = (open_to_read(path, OFlags::empty())?, 0, 0);
    while let Some(run) = next_data(&file, at, found.size())? {
        (at, bytes) = (run.end, bytes + (run.end - run.start));
    }
    Ok(bytes)
}

/// Copies a file of this size to a new one. `on_copied` gets the length of each piece.
pub(super) fn copy(
    from: &File,
    to: &Path,
    size: u64,
    on_copied: &mut dyn FnMut(u64),
) -> io::Result<()> {
    let copy = File::options().write(true).create_new(true).mode(0o600).open(to)?;
    let (mut buffer, mut at) = (vec![0; size.min(PIECE_BYTES) as usize], 0);
    while let Some(run) = next_data(from, at, size)? {
        for start in run.clone().step_by(PIECE_BYTES as usize) {
            let piece = &mut buffer[..(run.end - start).min(PIECE_BYTES) as usize];
            from.read_exact_at(piece, start)?;
            copy.write_all_at(piece, start)?;
            on_copied(piece.len() as u64);
        }
        at = run.end;
    }
    if at < size { copy.set_len(size) } else { Ok(()) }
}

/// Whether two files of this size hold the same. The one in the pool is read past the kernel's cache.
pub(super) fn is_same(source: &Path, in_pool: &Path, size: u64) -> io::Result<bool> {
    let files = [open_to_read(source, OFlags::empty())?, open_to_read(in_pool, OFlags::DIRECT)?];
    let (mut buffers, mut at) = ([(); 2].map(|()| vec![0; size.min(PIECE_BYTES) as usize]), 0);
    while at < size {
        // Whatever is data in either file is read from both.
        let runs = [next_data(&files[0], at, size)?, next_data(&files[1], at, size)?];
        let Some(run) = runs.into_iter().flatten().min_by_key(|run| run.start) else { break };
        for start in run.clone().step_by(PIECE_BYTES as usize) {
            let length = (run.end - start).min(PIECE_BYTES) as usize;
            for (file, buffer) in files.iter().zip(&mut buffers) {
                file.read_exact_at(&mut buffer[..length], start)?;
            }
            if buffers[0][..length] != buffers[1][..length] {
                return Ok(false);
            }
        }
        at = run.end;
    }
    Ok(true)
}

/// `what`, the first difference that was found between two files, unless their content differs too.
/// Whoever is told only of times or owners will take them for the same, and delete one. `found`
/// describes the first.
pub(super) fn gravest_difference(
    what: &'static str,
    found: &std::fs::Metadata,
    one: &Path,
    other: &Path,
) -> io::Result<&'static str> {
    let is_plain = !found.is_file() || ["kind", "size", "content"].contains(&what);
    Ok(if is_plain || is_same(one, other, found.len())? { what } else { "content" })
}
