//! Reads a shard of a bucket. All its ranges are asked for at once, so that a read takes one round
//! trip, and no byte is fetched that is not wanted.
//!
//! A request that fails ends the job, since the store has retried it already. If the store as a
//! whole is failing, the error is `TimedOut`: callers then set the disk aside and blame no shard.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::open_shards::OpenShard;
use super::shard::{Run, Shard};
use super::shard_layout::ShardLayout;
use crate::backend::{Buffer, Ranges, Refusal, Shards, is_shortage};
use crate::disk::Disk;

/// The most requests that one job has in flight.
const REQUESTS_MAX: usize = 8;

/// A range of an object, and as much of it as the object has.
type Part = (Range<u64>, Vec<u8>);

/// An object of which some ranges are in memory. Any other read is a request.
struct Preloaded {
    object: Arc<dyn Ranges>,
    parts: Vec<Part>,
}

impl Ranges for Preloaded {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let end = offset + buffer.len() as u64;
        let holds = |(range, _): &&Part| range.start <= offset && end <= range.end;
        let Some((range, bytes)) = self.parts.iter().find(holds) else {
            return self.object.read_at(buffer, offset);
        };
        let rest = bytes.get((offset - range.start) as usize..).unwrap_or_default();
        let length = rest.len().min(buffer.len());
        buffer[..length].copy_from_slice(&rest[..length]);
        Ok(length)
    }

    fn size(&self) -> io::Result<u64> {
        let is_cut = |(range, bytes): &&Part| {
            !bytes.is_empty() && range.start + (bytes.len() as u64) < range.end
        };
        match self.parts.iter().find(is_cut) {
            Some((range, bytes)) => Ok(range.start + bytes.len() as u64),
            None => self.object.size(),
        }
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(())
    }
}

/// The requests for some ascending runs of blocks, where the table is not kept for later: first
/// the part of the table that vouches for them, and then one for each run.
pub(super) fn requests_for(layout: ShardLayout, runs: &[Range<usize>]) -> Vec<Range<u64>> {
    let entries = runs.first().zip(runs.last()).map(|(first, last)| {
        layout.entry(first.start).start as u64..layout.entry(last.end).start as u64
    });
    entries.into_iter().chain(runs.iter().map(|blocks| place_of(layout, blocks))).collect()
}

fn place_of(layout: ShardLayout, blocks: &Range<usize>) -> Range<u64> {
    let bytes = layout.bytes_of(blocks);
    layout.file_offset(bytes.start)..layout.file_offset(bytes.end)
}

/// Reads and verifies ascending runs of blocks, inside a job of the bucket. Unless the shard was
/// `kept` open, its table is fetched beside them: all of it only `for_keeping`.
pub(super) fn read_runs(
    owner: &Arc<Disk>,
    shards: &dyn Shards,
    shard: &Shard,
    kept: Option<Arc<OpenShard>>,
    runs: Vec<Range<usize>>,
    for_keeping: bool,
) -> io::Result<(Arc<OpenShard>, Vec<Run>)> {
    let (layout, mut ranges) = (shard.layout, requests_for(shard.layout, &runs));
    if kept.is_some() {
        ranges.drain(..ranges.len() - runs.len());
    } else if let Some(entries) = ranges.first_mut().filter(|_| for_keeping) {
        *entries = 0..layout.table_bytes() as u64;
    }
    let object = match &kept {
        Some(open) => open.handle.file(),
        None => shards.open(&shard.name.key())?,
    };
    let loaded = preload(owner, shards, object, &ranges)?;
    let open = kept.unwrap_or_else(|| {
        let mut table = vec![0; layout.table_bytes()];
        if let Some((range, entries)) = loaded.parts.first() {
            table[range.start as usize..][..entries.len()].copy_from_slice(entries);
        }
        let (handle, table) = (owner.hold(Arc::clone(&loaded.object)), Some(Buffer::from(table)));
        Arc::new(OpenShard { handle, disk: Arc::clone(owner), table })
    });
    let failed = |error: &io::Error| owner.count_read_error(error);
    let read = |blocks| shard.read_run(&failed, &loaded, open.table.as_deref(), blocks);
    let runs = runs.into_iter().map(read).collect();
    Ok((open, runs))
}

/// Opens a shard of any disk, all of which is about to be read. From a bucket that is one request.
pub(super) fn open_whole(
    owner: &Disk,
    shards: &dyn Shards,
    shard: &Shard,
) -> io::Result<Arc<dyn Ranges>> {
    let object = shards.open(&shard.name.key())?;
    if !owner.is_bucket() {
        return Ok(object);
    }
    // One byte more shows whether the object ends where it should.
    let all = 0..shard.layout.file_bytes() + 1;
    Ok(Arc::new(preload(owner, shards, object, &[all])?))
}

fn preload(
    owner: &Disk,
    shards: &dyn Shards,
    object: Arc<dyn Ranges>,
    ranges: &[Range<u64>],
) -> io::Result<Preloaded> {
    let Some(link) = owner.link() else { return Ok(Preloaded { object, parts: Vec::new() }) };
    let at_once = if link.may_overlap() { REQUESTS_MAX } else { 1 };
    let bytes = ranges.iter().map(|range| range.end - range.start).sum();
    let get = || get_all(&*object, ranges, at_once).map_err(|error| judge(shards, error));
    let parts = link.time(bytes, get).inspect_err(|error| {
        if error.kind() == io::ErrorKind::TimedOut {
            link.avoid();
        }
    })?;
    Ok(Preloaded { object, parts })
}

/// Makes an error `TimedOut` if it is the store's and not the object's. A listing tells which.
fn judge(shards: &dyn Shards, error: io::Error) -> io::Error {
    let is_clear = is_shortage(&error)
        || matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::TimedOut);
    if is_clear || (Refusal::of(&error).is_none() && shards.list("").is_ok()) {
        return error;
    }
    io::Error::new(io::ErrorKind::TimedOut, error)
}

/// Fetches ranges, a few `at_once`, and returns them in ascending order.
fn get_all(object: &dyn Ranges, ranges: &[Range<u64>], at_once: usize) -> io::Result<Vec<Part>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut parts = Vec::new();
        while let Some(range) = ranges.get(next.fetch_add(1, SeqCst)) {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let read = object.read_at(&mut bytes, range.start);
            bytes.truncate(read.inspect_err(|_| next.store(ranges.len(), SeqCst))?);
            parts.push((range.clone(), bytes));
        }
        io::Result::Ok(parts)
    };
    std::thread::scope(|scope| {
        // If a thread cannot be started, the others do its share.
        let start =
            |_| std::thread::Builder::new().name("detfs-get".into()).spawn_scoped(scope, work);
        let others: Vec<_> = (1..at_once.min(ranges.len())).flat_map(start).collect();
        let mut parts = work()?;
        for other in others {
            parts.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        parts.sort_unstable_by_key(|(range, _)| range.start);
        Ok(parts)
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    /// Answers only once so many requests are in flight, each with its own offset.
    struct Together(Barrier);

    impl Ranges for Together {
        fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
            self.0.wait();
            buffer.fill(offset as u8);
            Ok(buffer.len())
        }

        fn size(&self) -> io::Result<u64> {
            Ok(u64::MAX)
        }

        fn drop_cache(&self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn the_requests_of_one_read_are_in_flight_together() {
        let parts = get_all(&Together(Barrier::new(3)), &[0..1, 5..7, 9..10], REQUESTS_MAX);
        assert_eq!(parts.unwrap(), [(0..1, vec![0]), (5..7, vec![5, 5]), (9..10, vec![9])]);
    }
}
