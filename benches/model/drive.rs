//! What each request costs a hard drive. There is no I/O here, and no clock: times are seconds
//! that the caller supplies.
//!
//! A drive has one head. It streams at a fixed rate and takes a fixed time to get anywhere else,
//! unless passing over a short gap ahead is quicker. While idle it reads on, and what it has just
//! read costs nothing to read again. It accepts writes into a cache, which a flush waits for. It
//! does not reorder requests, and it is not shingled.

use serde::Serialize;

const BYTES_A_SECOND: f64 = 150e6;
const SEEK_SECONDS: f64 = 0.008;
const WAKE_SECONDS: f64 = 2.0;
const READ_AHEAD_BYTES: u64 = 2 << 20;
const WRITE_CACHE_BYTES: u64 = 32 << 20;

/// All that a drive has done so far.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Work {
    /// Seconds spent seeking, passing over gaps and transferring. Waking is not included.
    busy: f64,
    seeks: u64,
    read: u64,
    written: u64,
    flushes: u64,
    wakes: u64,
}

#[derive(Default)]
pub(crate) struct Drive {
    head: u64,
    /// The drive's buffer holds the bytes from here to the head. A write empties it.
    buffered_from: Option<u64>,
    /// When the drive will have done all that it has been asked.
    free_at: f64,
    asleep: bool,
    work: Work,
}

fn seconds_to_pass(bytes: u64) -> f64 {
    bytes as f64 / BYTES_A_SECOND
}

impl Drive {
    /// Returns when the drive answers.
    pub(crate) fn read(&mut self, now: f64, offset: u64, length: u64) -> f64 {
        let start = self.start(now);
        self.work.read += length;
        let buffered = |from: &u64| (*from..=self.head + READ_AHEAD_BYTES).contains(&offset);
        if let Some(from) = self.buffered_from.filter(buffered) {
            let end = self.head.max(offset + length);
            let cost = seconds_to_pass(end - self.head);
            let read_while_idle = seconds_to_pass(READ_AHEAD_BYTES).min(start - self.free_at);
            self.head = end;
            self.buffered_from = Some(from.max(end.saturating_sub(READ_AHEAD_BYTES)));
            self.work.busy += cost;
            self.free_at = start + (cost - read_while_idle).max(0.0);
        } else {
            self.free_at = start + self.reach_and_transfer(offset, length);
            self.buffered_from = Some(offset);
        }
        self.free_at
    }

    /// Returns when the drive answers, which is once the rest of its work fits in its cache.
    pub(crate) fn write(&mut self, now: f64, offset: u64, length: u64) -> f64 {
        let start = self.start(now);
        self.work.written += length;
        self.free_at = start + self.reach_and_transfer(offset, length);
        self.buffered_from = None;
        now.max(self.free_at - seconds_to_pass(WRITE_CACHE_BYTES))
    }

    /// Returns when the drive answers. A flush does not wake it.
    pub(crate) fn flush(&mut self, now: f64) -> f64 {
        self.work.flushes += 1;
        now.max(self.free_at)
    }

    pub(crate) fn spin_down(&mut self) {
        self.asleep = true;
    }

    /// Takes all that the drive has been asked as done by `now`.
    pub(crate) fn catch_up(&mut self, now: f64) {
        self.free_at = self.free_at.min(now);
    }

    pub(crate) fn work(&self) -> Work {
        self.work
    }

    /// Wakes the drive if it sleeps, and returns when it can begin a request made `now`.
    fn start(&mut self, now: f64) -> f64 {
        if std::mem::take(&mut self.asleep) {
            self.work.wakes += 1;
            self.free_at = now + WAKE_SECONDS;
        }
        now.max(self.free_at)
    }

    /// Moves the head to `offset` and over `length` bytes, and returns how long that takes.
    fn reach_and_transfer(&mut self, offset: u64, length: u64) -> f64 {
        let reach = match offset.checked_sub(self.head).map(seconds_to_pass) {
            Some(gap) if gap < SEEK_SECONDS => gap,
            _ => {
                self.work.seeks += 1;
                SEEK_SECONDS
            }
        };
        let cost = reach + seconds_to_pass(length);
        self.head = offset + length;
        self.work.busy += cost;
        cost
    }
}

#[cfg(test)]
mod tests {
    use super::Drive;

    /// What the drive transfers in a millisecond.
    const STEP: u64 = 150_000;
    const FAR: u64 = 1 << 30;

    #[track_caller]
    fn assert_milliseconds(seconds: f64, expected: f64) {
        assert!((seconds * 1e3 - expected).abs() < 1e-6, "{seconds} s is not {expected} ms");
    }

    #[test]
    fn a_stream_seeks_once() {
        let mut drive = Drive::default();
        let done = (0..1000).fold(0.0, |now, step| drive.read(now, FAR + step * STEP, STEP));
        assert_milliseconds(done, 1008.0);
        assert_milliseconds(drive.work().busy, 1008.0);
        assert_eq!((drive.work().seeks, drive.work().read), (1, 1000 * STEP));
    }

    #[test]
    fn a_short_gap_ahead_is_passed_over_and_any_other_takes_a_seek() {
        for (offset, cost, seeks) in [(8 * STEP, 8.0, 0), (10 * STEP, 9.0, 1), (0, 9.0, 1)] {
            let mut drive = Drive::default();
            drive.write(0.0, 0, STEP);
            assert_milliseconds(drive.read(1.0, offset, STEP) - 1.0, cost);
            assert_eq!(drive.work().seeks, seeks);
        }
    }

    #[test]
    fn an_idle_drive_reads_two_mebibytes_ahead() {
        let mut drive = Drive::default();
        drive.read(0.0, 0, STEP);
        assert_milliseconds(drive.read(1.0, STEP, (2 << 20) + STEP), 1001.0);
    }

    #[test]
    fn only_what_was_just_read_is_free_to_read_again() {
        let mut drive = Drive::default();
        let now = (0..100).fold(0.0, |now, step| drive.read(now, step * STEP, STEP));
        assert_milliseconds(drive.read(now, 90 * STEP, STEP), 100.0);
        assert_milliseconds(drive.read(now, 80 * STEP, STEP), 109.0);
    }

    #[test]
    fn writes_wait_for_a_full_cache_and_a_flush_for_an_empty_one() {
        let mut drive = Drive::default();
        assert_milliseconds(drive.write(0.0, 0, 32 << 20), 0.0);
        assert_milliseconds(drive.write(0.0, 32 << 20, STEP), 1.0);
        assert_milliseconds(drive.flush(0.0), f64::from(32 << 20) / STEP as f64 + 1.0);
        assert_eq!((drive.work().written, drive.work().flushes), ((32 << 20) + STEP, 1));
    }

    #[test]
    fn requests_to_a_sleeping_drive_share_one_wake() {
        let mut drive = Drive::default();
        drive.spin_down();
        assert_milliseconds(drive.flush(1.0), 1000.0);
        assert_milliseconds(drive.read(5.0, 0, STEP), 7001.0);
        assert_milliseconds(drive.read(6.0, STEP, STEP), 7002.0);
        assert_eq!(drive.work().wakes, 1);
    }

    #[test]
    fn catching_up_leaves_nothing_to_wait_for() {
        let mut drive = Drive::default();
        drive.write(0.0, 0, FAR);
        drive.catch_up(1.0);
        assert_milliseconds(drive.flush(1.0), 1000.0);
    }
}
