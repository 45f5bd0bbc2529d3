//! Recognises readers that go through a file in order, and shares memory out among them. No I/O.
//!
//! A *stream* is a row of reads of one file, each near the end of the last. Its *window* is how far
//! ahead of it the file is read. The window grows with the distance that the stream has come, so a
//! random reader gets none, and one that stops has wasted no more than a multiple of what it used.
//!
//! What the streams hold together never exceeds the budget. A *unit* is 1 MiB, and less in tests.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::meta::InodeId;
use crate::stripe::Prefetch;

const STREAMS_MAX: usize = 128;
/// Enough for four stripes. No one stripe has data on all of its disks, so it takes several to keep
/// them all busy.
const BUDGET_MAX_BYTES: u64 = 128 << 20;
/// A stream is topped up once this much of its window is free, or half of it. Topping up at every
/// read would make the drives seek between the streams for each little piece.
const TOP_UP_UNITS: u64 = 8;
/// A stream that has not been read for this long gives its memory to any other that needs it.
const IDLE_AFTER: Duration = Duration::from_secs(2);
/// The kernel's requests come on several threads and overtake each other. A read belongs to a
/// stream if it is up to so many of its own lengths before or after the place where that goes on.
const LENGTHS_BEHIND: u64 = 8;
const LENGTHS_AHEAD: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StreamId(u64);

/// The prefetches for a range of a file. They are known by their place in a stripe, which never
/// changes, so a write to the file can make them useless but not wrong.
struct Batch {
    range: Range<u64>,
    footprint: u64,
    prefetches: Vec<Arc<Prefetch>>,
}

struct Stream {
    id: StreamId,
    file: InodeId,
    /// From where it began to the end of its furthest read.
    read: Range<u64>,
    file_size: u64,
    /// The machine's uptime at its last read.
    read_at: Duration,
    /// Where the next batch begins.
    planned_to: u64,
    /// In file order.
    batches: VecDeque<Batch>,
}

impl Stream {
    fn held(&self) -> u64 {
        self.batches.iter().map(|batch| batch.footprint).sum()
    }

    fn is_continued_by(&self, range: &Range<u64>) -> bool {
        let length = range.end - range.start;
        let earliest = self.read.end.saturating_sub(length.saturating_mul(LENGTHS_BEHIND));
        let latest = self.read.end.saturating_add(length.saturating_mul(LENGTHS_AHEAD));
        (earliest..=latest).contains(&range.start)
    }

    /// The window that it has earned. A file that is read from its start is usually read to its
    /// end, so that stream is trusted sooner and further.
    fn earned(&self, unit: u64) -> u64 {
        let (trial, growth) = if self.read.start < unit { (unit, 8) } else { (2 * unit, 2) };
        (self.read.end - self.read.start).saturating_sub(trial).saturating_mul(growth)
    }

    fn is_active(&self, unit: u64, now: Duration) -> bool {
        self.earned(unit) > 0 && self.read.end < self.file_size && now < self.read_at + IDLE_AFTER
    }
}

/// Where a stream's next batch begins, and how long it may be.
pub(super) struct Room {
    pub(super) start: u64,
    pub(super) length: u64,
    pub(super) window: u64,
}

pub(in crate::volume) struct Streams {
    /// The one that was read last is at the back.
    streams: VecDeque<Stream>,
    last_id: u64,
    unit: u64,
    budget: u64,
}

impl Streams {
    pub(in crate::volume) fn new(stripe_bytes: usize, cache_bytes: u64) -> Self {
        let unit = (stripe_bytes as u64).div_ceil(32);
        let budget = cache_bytes.min(BUDGET_MAX_BYTES);
        Self { streams: VecDeque::new(), last_id: 0, unit, budget }
    }

    pub(super) fn unit(&self) -> u64 {
        self.unit
    }

    /// Drops all that was read ahead, and cancels what is queued.
    pub(in crate::volume) fn clear(&mut self) {
        self.streams.clear();
    }

    /// Notes a read, and returns the stream that it continues or begins.
    pub(super) fn note_read(
        &mut self,
        file: InodeId,
        range: &Range<u64>,
        file_size: u64,
        now: Duration,
    ) -> StreamId {
        let belongs = |stream: &Stream| {
            stream.file == file
                && (stream.is_continued_by(range)
                    || (stream.read.end..stream.planned_to).contains(&range.start))
        };
        let found = self.streams.iter().rposition(belongs).and_then(|at| self.streams.remove(at));
        let mut stream = found.unwrap_or_else(|| self.begin(file, range.start, now));
        // A reader that skips ahead may use what is there, but must earn its window anew.
        let start = if stream.is_continued_by(range) { stream.read.start } else { range.start };
        stream.read = start..stream.read.end.max(range.end);
        (stream.file_size, stream.read_at) = (file_size, now);
        stream.planned_to = stream.planned_to.max(range.start);
        // The last unit is kept, for requests that were overtaken.
        stream.batches.retain(|batch| batch.range.end + self.unit > range.start);
        let id = stream.id;
        self.streams.push_back(stream);
        id
    }

    /// Makes a stream, in place of the oldest if need be. Active ones go last, since each read of a
    /// random reader comes here.
    fn begin(&mut self, file: InodeId, start: u64, now: Duration) -> Stream {
        if self.streams.len() >= STREAMS_MAX {
            let spare = self.streams.iter().position(|stream| !stream.is_active(self.unit, now));
            self.streams.remove(spare.unwrap_or(0));
        }
        self.last_id += 1;
        Stream {
            id: StreamId(self.last_id),
            file,
            read: start..start,
            file_size: 0,
            read_at: now,
            planned_to: start,
            batches: VecDeque::new(),
        }
    }

    fn position(&self, id: StreamId) -> Option<usize> {
        self.streams.iter().rposition(|stream| stream.id == id)
    }

    /// What each active stream may hold.
    fn share(&self, now: Duration) -> u64 {
        let active = self.streams.iter().filter(|stream| stream.is_active(self.unit, now)).count();
        self.budget / active.max(1) as u64
    }

    /// The room for a stream's next batch, if it has any.
    pub(super) fn room(&self, id: StreamId, now: Duration) -> Option<Room> {
        let stream = &self.streams[self.position(id)?];
        if !stream.is_active(self.unit, now) {
            return None;
        }
        let (share, start) = (self.share(now), stream.planned_to);
        let window = stream.earned(self.unit).min(share);
        let length = (stream.read.end + window)
            .saturating_sub(start)
            .min(share.saturating_sub(stream.held()));
        (length > 0 && start < stream.file_size).then_some(Room { start, length, window })
    }

    pub(super) fn needs_top_up(&self, id: StreamId, now: Duration) -> bool {
        let worthwhile =
            |room: Room| room.length >= (room.window / 2).min(TOP_UP_UNITS * self.unit);
        self.room(id, now).is_some_and(worthwhile)
    }

    /// Sets memory aside for a stream's next batch, which `fill` completes. Returns false if there
    /// is not enough, or if another thread has taken that range on.
    pub(super) fn reserve(
        &mut self,
        id: StreamId,
        range: Range<u64>,
        footprint: u64,
        now: Duration,
    ) -> bool {
        let is_next = |&at: &usize| self.streams[at].planned_to == range.start;
        let Some(at) = self.position(id).filter(is_next) else { return false };
        if !self.make_room(id, footprint, now) {
            return false;
        }
        let stream = &mut self.streams[at];
        stream.planned_to = range.end;
        if footprint > 0 {
            stream.batches.push_back(Batch { range, footprint, prefetches: Vec::new() });
        }
        true
    }

    /// Takes the furthest batches from streams that are idle or hold more than their share, until
    /// `needed` bytes of the budget are free. Returns whether they are.
    fn make_room(&mut self, taker: StreamId, needed: u64, now: Duration) -> bool {
        let Some(limit) = self.budget.checked_sub(needed) else { return false };
        let (share, mut held) = (self.share(now), self.held());
        for stream in self.streams.iter_mut().filter(|stream| stream.id != taker) {
            let allowed = if stream.is_active(self.unit, now) { share } else { 0 };
            while held > limit
                && stream.held() > allowed
                && let Some(batch) = stream.batches.pop_back()
            {
                held -= batch.footprint;
                stream.planned_to = batch.range.start.max(stream.read.end);
            }
        }
        held <= limit
    }

    fn held(&self) -> u64 {
        self.streams.iter().map(Stream::held).sum()
    }

    /// Gives a reserved batch its prefetches, unless it has been dropped meanwhile.
    pub(super) fn fill(&mut self, id: StreamId, range: &Range<u64>, started: Vec<Arc<Prefetch>>) {
        let Some(at) = self.position(id) else { return };
        if let Some(batch) = self.streams[at].batches.iter_mut().rfind(|old| old.range == *range) {
            batch.prefetches = started;
        }
    }

    /// The prefetches that were started for any part of a range of a stream's file.
    pub(super) fn prefetches(&self, id: StreamId, range: &Range<u64>) -> Vec<Arc<Prefetch>> {
        let batches = self.position(id).into_iter().flat_map(|at| &self.streams[at].batches);
        batches
            .filter(|batch| batch.range.start < range.end && range.start < batch.range.end)
            .flat_map(|batch| batch.prefetches.iter().cloned())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const BUDGET: u64 = 64 * MIB;

    /// Reads the MiB with this number, fills the window, and returns how far ahead that is in MiB.
    fn read(streams: &mut Streams, file: u64, number: u64, now: Duration) -> u64 {
        let range = number * MIB..(number + 1) * MIB;
        let id = streams.note_read(InodeId(file), &range, 1 << 40, now);
        while let Some(Room { start, .. }) = streams.room(id, now).filter(|room| room.length >= MIB)
            && streams.reserve(id, start..start + MIB, MIB, now)
        {}
        assert!(streams.held() <= BUDGET && streams.streams.len() <= STREAMS_MAX);
        streams.streams.back().unwrap().planned_to.saturating_sub(range.end) / MIB
    }

    fn with_one_long_stream() -> Streams {
        let mut streams = Streams::new(32 << 20, BUDGET);
        let ahead = (0..20).map(|number| read(&mut streams, 0, number, Duration::ZERO)).last();
        assert_eq!(ahead, Some(62));
        streams
    }

    #[test]
    fn newcomers_get_their_share_from_a_stream_that_holds_everything() {
        let mut streams = with_one_long_stream();
        for number in 0..20 {
            let ahead = [1, 2, 3].map(|file| read(&mut streams, file, number, Duration::ZERO));
            assert!(number < 10 || ahead == [14; 3], "{ahead:?}");
        }
    }

    #[test]
    fn an_idle_stream_gives_up_all_that_it_holds() {
        let mut streams = with_one_long_stream();
        let ahead = (0..20).map(|number| read(&mut streams, 1, number, IDLE_AFTER)).last();
        assert_eq!(ahead, Some(62));
    }

    #[test]
    fn random_reads_get_no_window_and_do_not_push_a_stream_out() {
        let mut streams = with_one_long_stream();
        for number in 1..1000 {
            assert_eq!(read(&mut streams, 0, number * 100, Duration::ZERO), 0);
        }
        assert_eq!(read(&mut streams, 0, 20, Duration::ZERO), 62);
    }

    #[test]
    fn more_streams_than_there_is_room_for_stay_within_the_budget() {
        for count in [40, 300] {
            let mut streams = with_one_long_stream();
            for (number, file) in (0..8).flat_map(|at| (1..count).map(move |file| (at, file))) {
                assert!(read(&mut streams, file, number, Duration::ZERO) <= BUDGET / MIB);
            }
        }
    }
}
