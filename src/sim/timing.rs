//! How long a simulated drive takes over its reads, and a list of the requests that cost a seek on
//! a real one.

use std::ops::Range;
use std::time::Duration;

use crate::backend::Position;

/// Where the file with this inode number lies. Files go to two areas in turn, as on ext4.
pub(super) fn position_of(inode: usize) -> Position {
    Position((inode as u64).rotate_right(1))
}

#[derive(Clone, Default)]
pub(super) struct Timing {
    /// What every read takes, apart from its bytes.
    pub(super) latency: Duration,
    /// What a read takes on top of that, unless it begins where the last one ended.
    pub(super) seek: Duration,
    pub(super) bytes_a_second: u64,
    /// The file and the bytes of each read so far.
    pub(super) reads: Vec<(String, Range<u64>)>,
    pub(super) synced_folders: Vec<String>,
}

impl Timing {
    /// Notes a read, and returns how long it takes.
    pub(super) fn read(&mut self, name: &str, bytes: Range<u64>) -> Duration {
        let goes_on =
            self.reads.last().is_some_and(|(last, read)| last == name && read.end == bytes.start);
        let nanoseconds = (bytes.end - bytes.start) * 1_000_000_000 / self.bytes_a_second;
        self.reads.push((name.to_owned(), bytes));
        self.latency + self.seek * u32::from(!goes_on) + Duration::from_nanos(nanoseconds)
    }
}
