//! Measures what a seek costs a disk, to tell which gaps between reads are cheaper to read through.
//!
//! The kernel's word that a drive spins is not enough, since most virtual disks say so too. A disk
//! counts as seeking only if a jump backwards takes it much longer than reading on does. A disk
//! that is merely slow, busy or capped takes as long over both.

use std::io;
use std::ops::Range;
use std::time::Duration;

use crate::backend::{Buffer, Machine, PAGE_BYTES, Ranges};

/// No hard drive seeks faster than this, and no SSD is as slow.
const SEEK_MIN: Duration = Duration::from_millis(2);
/// How many jumps are timed.
const JUMPS: usize = 5;
/// In a smaller file the jumps are too short to tell anything.
const FILE_MIN_BYTES: u64 = 1 << 20;
/// After how many shards a disk is timed again. Timing costs next to nothing if it finds no seek.
const SHARDS_IF_SEEKING: u32 = 512;
const SHARDS_IF_NOT_SEEKING: u32 = 16;
/// The rate is that of about this many of the latest bytes.
const RATE_WINDOW_BYTES: u64 = 64 << 20;
/// More than any hard drive streams in the time of a seek.
const GAP_MAX_BYTES: usize = 4 << 20;

/// What has been measured of one disk.
#[derive(Clone, Copy, Default)]
pub(super) struct SeekCost {
    /// Zero unless the disk was found to seek.
    seek: Duration,
    shards_until_timing: u32,
    /// The bytes of its latest reads, and the time they took.
    read_bytes: u64,
    read_time: Duration,
}

impl SeekCost {
    /// Called before a shard is read. Times some seeks in its file, if that is due.
    pub(super) fn refresh(
        &mut self,
        machine: &dyn Machine,
        file: &dyn Ranges,
        file_bytes: u64,
    ) -> io::Result<()> {
        self.shards_until_timing = self.shards_until_timing.saturating_sub(1);
        if self.shards_until_timing == 0 && file_bytes >= FILE_MIN_BYTES {
            self.seek = time_seek(machine, file, file_bytes)?;
            self.shards_until_timing =
                if self.seek.is_zero() { SHARDS_IF_NOT_SEEKING } else { SHARDS_IF_SEEKING };
        }
        Ok(())
    }

    pub(super) fn note_read(&mut self, bytes: usize, time: Duration) {
        if self.read_bytes > RATE_WINDOW_BYTES {
            (self.read_bytes, self.read_time) = (self.read_bytes / 2, self.read_time / 2);
        }
        self.read_bytes += bytes as u64;
        self.read_time += time;
    }

    /// The longest gap that the disk reads in less time than it seeks. The rate is that of real
    /// reads, so it is lower on a bus that other disks share, and less is then read in vain.
    pub(super) fn gap_bytes(&self) -> usize {
        let bytes = u128::from(self.read_bytes) * self.seek.as_nanos();
        bytes.checked_div(self.read_time.as_nanos()).unwrap_or(0).min(GAP_MAX_BYTES as u128)
            as usize
    }
}

/// Jumps backwards through a file, where no drive has read ahead, and after each jump reads the
/// next page too. Returns how much longer a jump takes, or zero if the disk does not seek.
fn time_seek(machine: &dyn Machine, file: &dyn Ranges, file_bytes: u64) -> io::Result<Duration> {
    let mut buffer = Buffer::zeroed(PAGE_BYTES);
    let mut time_page = |page: u64| {
        let start = machine.uptime();
        file.read_at(&mut buffer, page * PAGE_BYTES as u64)?;
        io::Result::Ok(machine.uptime().saturating_sub(start))
    };
    let stride = (file_bytes / PAGE_BYTES as u64 - 2) / (JUMPS as u64 - 1);
    let (mut jumps, mut steps) = (Vec::new(), Vec::new());
    for page in (0..JUMPS as u64).rev().map(|jump| jump * stride) {
        jumps.push(time_page(page)?);
        // One jump may be quick by luck, if the head was there already.
        if jumps.iter().filter(|time| **time < SEEK_MIN).count() > 1 {
            return Ok(Duration::ZERO);
        }
        steps.push(time_page(page + 1)?);
    }
    jumps.sort_unstable();
    steps.sort_unstable();
    let (jump, step) = (jumps[1], steps[JUMPS / 2]);
    Ok(if jump >= SEEK_MIN + step * 2 { jump - step } else { Duration::ZERO })
}

/// Joins those of some ascending ranges that are at most `gap` apart.
pub(super) fn join_across(mut ranges: Vec<Range<usize>>, gap: usize) -> Vec<Range<usize>> {
    ranges.dedup_by(|next, kept| {
        let is_near = next.start <= kept.end + gap;
        if is_near {
            kept.end = next.end;
        }
        is_near
    });
    ranges
}
