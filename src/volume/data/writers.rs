//! What is remembered of the files being written: which are open, and which are *streams*.
//!
//! A stream is a file that is written fast while others are written too. It gets a lane, and so
//! stripes, of its own: it can then be read without seeking, and deleted without moving the rest.
//! All of this is only a guide to where bytes go, and is forgotten at unmount.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::lock::Mutex;
use crate::meta::InodeId;
use crate::stripe::Lane;

/// Streams beyond this many go to the shared lane.
const STREAMS_MAX: usize = 16;
/// With more files than this lately written fast, none is given a lane. Lanes would help few of them, and each
/// commit would seal a short stripe for every lane.
const CROWD: usize = 2 * STREAMS_MAX;
const FILES_MAX: NonZeroUsize = NonZeroUsize::new(4096).expect("it is not zero");
/// A file's speed is what was written to it in this period and the one before.
const PERIOD: Duration = Duration::from_secs(16);

#[derive(Default)]
struct Writer {
    period: u64,
    /// The bytes written in that period, and in the one before.
    bytes: [u64; 2],
    history: History,
}

/// What has happened to a file in this mount, as far as it is remembered.
#[derive(Clone, Copy, Default)]
pub(in crate::volume) struct History {
    /// The bytes written since it was last looked at for being scattered.
    pub(in crate::volume) unexamined: u64,
    /// It was seen empty, and has not been rewritten since.
    pub(in crate::volume) is_new: bool,
}

impl Writer {
    fn bytes_at(&self, period: u64) -> [u64; 2] {
        match period.saturating_sub(self.period) {
            0 => self.bytes,
            1 => [0, self.bytes[0]],
            _ => [0, 0],
        }
    }

    fn speed(&self, period: u64) -> u64 {
        self.bytes_at(period).iter().sum()
    }
}

struct State {
    recent: LruCache<InodeId, Writer>,
    /// How many times each file is open for writing.
    open: HashMap<InodeId, u64>,
    /// The file that each stream's lane was last given to.
    lanes: [Option<InodeId>; STREAMS_MAX],
    last: Option<InodeId>,
}

impl State {
    fn speed(&self, id: InodeId, period: u64) -> u64 {
        self.recent.peek(&id).map_or(0, |writer| writer.speed(period))
    }

    /// Files that are closed again count too: many short ones in a row are no streams either.
    fn is_crowded(&self, pace: Pace) -> bool {
        let is_fast = |(_, writer): &(&InodeId, &Writer)| writer.speed(pace.period) >= pace.fast;
        self.recent.iter().take(4 * CROWD).filter(is_fast).count() > CROWD
    }
}

/// The time, and the speed that makes a stream.
#[derive(Clone, Copy)]
pub(in crate::volume) struct Pace {
    period: u64,
    fast: u64,
}

impl Pace {
    /// With stripes of 26 MiB, about 80 KiB a second is fast: as slow as a recording is likely to be.
    pub(in crate::volume) fn new(uptime: Duration, stripe_bytes: u64) -> Self {
        Self { period: uptime.as_secs() / PERIOD.as_secs(), fast: (stripe_bytes / 20).max(1) }
    }
}

pub(crate) struct Writers(Mutex<State>);

impl Default for Writers {
    fn default() -> Self {
        let (open, lanes, last) = Default::default();
        Self(Mutex::new(State { recent: LruCache::new(FILES_MAX), open, lanes, last }))
    }
}

impl Writers {
    /// Notes that a file was opened for writing.
    pub(crate) fn open(&self, id: InodeId) {
        *self.0.lock().open.entry(id).or_default() += 1;
    }

    /// Undoes `open`. After the last close, the next stream may go on in this one's stripe.
    pub(crate) fn close(&self, id: InodeId) {
        let state = &mut *self.0.lock();
        if let Entry::Occupied(mut open) = state.open.entry(id) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
                state.lanes.iter_mut().for_each(|owner| _ = owner.take_if(|owner| *owner == id));
            }
        }
    }

    pub(in crate::volume) fn is_open(&self, id: InodeId) -> bool {
        self.0.lock().open.contains_key(&id)
    }

    /// Counts a write, and says which lane it goes to.
    pub(super) fn note_write(&self, id: InodeId, length: u64, pace: Pace) -> (Lane, History) {
        let state = &mut *self.0.lock();
        let is_fast = state.speed(id, pace.period) >= pace.fast;
        let follows_another = state.last.replace(id).is_some_and(|last| last != id);
        let own = state.lanes.iter().position(|owner| *owner == Some(id));
        let free = || {
            let is_slow = |owner| state.speed(owner, pace.period) < pace.fast;
            let lane = state.lanes.iter().position(|owner| owner.is_none_or(is_slow));
            lane.filter(|_| !state.is_crowded(pace))
        };
        let lane =
            if is_fast { own.or_else(|| follows_another.then(free).flatten()) } else { None };
        own.into_iter().for_each(|lane| state.lanes[lane] = None);
        lane.into_iter().for_each(|lane| state.lanes[lane] = Some(id));

        let writer = state.recent.get_or_insert_mut(id, Writer::default);
        (writer.bytes, writer.period) = (writer.bytes_at(pace.period), pace.period);
        writer.bytes[0] += length;
        writer.history.unexamined += length;
        (lane.map_or(Lane::Shared, |lane| Lane::Stream(lane as u8)), writer.history)
    }

    /// Whether a file has a lane of its own, and is still being written fast.
    pub(in crate::volume) fn is_stream(&self, id: InodeId, pace: Pace) -> bool {
        let state = self.0.lock();
        state.lanes.contains(&Some(id)) && state.speed(id, pace.period) >= pace.fast
    }

    /// How many streams there are or soon will be, for sharing out their memory.
    pub(super) fn count_streams(&self, pace: Pace) -> usize {
        let state = self.0.lock();
        let is_coming = |(id, writer): &(&InodeId, &Writer)| {
            state.lanes.contains(&Some(**id))
                || (state.open.contains_key(id) && 2 * writer.speed(pace.period) >= pace.fast)
        };
        state.recent.iter().take(4 * STREAMS_MAX).filter(is_coming).count().clamp(1, STREAMS_MAX)
    }

    /// Notes that the file being written was empty.
    pub(super) fn note_new(&self, id: InodeId) {
        if let Some(writer) = self.0.lock().recent.peek_mut(&id) {
            writer.history.is_new = true;
        }
    }

    /// Notes that some of a file was looked at for being scattered, and perhaps rewritten.
    pub(in crate::volume) fn note_examined(&self, id: InodeId, was_rewritten: bool) {
        if let Some(Writer { history, .. }) = self.0.lock().recent.peek_mut(&id) {
            history.unexamined = 0;
            history.is_new &= !was_rewritten;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_files_that_are_written_fast_beside_others_get_a_lane() {
        let writers = Writers::default();
        let write = |id, length, seconds| {
            writers.note_write(InodeId(id), length, Pace::new(Duration::from_secs(seconds), 1600)).0
        };
        assert_eq!([write(2, 500, 0), write(2, 500, 0)], [Lane::Shared; 2], "it is alone");
        assert_eq!([write(3, 500, 0), write(4, 1, 0)], [Lane::Shared; 2], "they are new");
        assert_eq!([write(2, 500, 1), write(3, 500, 1)], [Lane::Stream(0), Lane::Stream(1)]);
        assert_eq!([write(4, 1, 2), write(2, 500, 20)], [Lane::Shared, Lane::Stream(0)]);
        assert_eq!(write(3, 500, 40), Lane::Shared, "it has slowed down");

        writers.open(InodeId(2));
        writers.close(InodeId(2));
        assert_eq!([write(4, 1, 40), write(3, 500, 40)], [Lane::Shared, Lane::Stream(0)]);
    }

    #[test]
    fn nobody_in_a_crowd_gets_a_lane() {
        for (count, lanes) in [(CROWD as u64, STREAMS_MAX), (CROWD as u64 + 1, 0)] {
            let (writers, pace) = (Writers::default(), Pace::new(Duration::ZERO, 1600));
            let round = || (0..count).map(|id| writers.note_write(InodeId(id), 500, pace).0);
            round().for_each(drop);
            assert_eq!(round().filter(|lane| *lane != Lane::Shared).count(), lanes);
        }
    }
}
