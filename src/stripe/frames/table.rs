//! Where each frame is in the user data and in the stored bytes. All that arithmetic, with no I/O.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

/// Frames hold 64 KiB.
pub(crate) const FRAME_SHIFT: u8 = 16;
const SHIFTS: RangeInclusive<u8> = 6..=FRAME_SHIFT;
/// So many lengths fit one record of the index.
pub(super) const FRAMES_MAX: usize = 512;

/// The frames of a stripe, as the index has them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FrameTable {
    /// A frame holds 2^`shift` user bytes, the last perhaps fewer.
    pub(super) shift: u8,
    /// The compressed length of each frame, or 0 if it is stored as it is.
    pub(super) lengths: Vec<u32>,
}

/// A table that agrees with its stripe's record.
pub(in crate::stripe) struct Frames {
    shift: u8,
    length: usize,
    /// Where each frame starts in the stored bytes, and where the last ends.
    starts: Vec<usize>,
}

impl Frames {
    /// `None` unless the table turns `length` user bytes into exactly `stored` bytes.
    pub(in crate::stripe) fn new(table: &FrameTable, length: usize, stored: usize) -> Option<Self> {
        let (shift, count) = (table.shift, table.lengths.len());
        if !SHIFTS.contains(&shift) || count > FRAMES_MAX || count != length.div_ceil(1 << shift) {
            return None;
        }
        let mut frames = Self { shift, length, starts: Vec::with_capacity(count + 1) };
        let mut end = 0;
        for (frame, &compressed) in table.lengths.iter().enumerate() {
            let plain = frames.plain(frame).len();
            frames.starts.push(end);
            end += match compressed as usize {
                0 => plain,
                shorter if shorter < plain => shorter,
                _ => return None,
            };
        }
        frames.starts.push(end);
        (end == stored).then_some(frames)
    }

    /// The frames that hold some user bytes, of which there must be at least one.
    pub(in crate::stripe) fn covering(&self, bytes: &Range<usize>) -> Range<usize> {
        bytes.start >> self.shift..((bytes.end - 1) >> self.shift) + 1
    }

    /// A frame's user bytes.
    pub(in crate::stripe) fn plain(&self, frame: usize) -> Range<usize> {
        frame << self.shift..self.length.min((frame + 1) << self.shift)
    }

    pub(in crate::stripe) fn is_compressed(&self, frame: usize) -> bool {
        self.starts[frame + 1] - self.starts[frame] < self.plain(frame).len()
    }

    /// The stored bytes that some user bytes need: all of a compressed frame, and of any other
    /// only those very bytes.
    pub(in crate::stripe) fn stored(&self, bytes: &Range<usize>) -> Range<usize> {
        let frames = self.covering(bytes);
        let edge = |frame, offset: usize, whole: usize| match self.is_compressed(frame) {
            true => self.starts[whole],
            false => self.starts[frame] + offset - self.plain(frame).start,
        };
        edge(frames.start, bytes.start, frames.start)..edge(frames.end - 1, bytes.end, frames.end)
    }

    /// Where in the user data the first frame begins that is stored at `stored` or later.
    pub(super) fn boundary_from(&self, stored: usize) -> usize {
        self.length.min(self.starts.partition_point(|&start| start < stored) << self.shift)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_that_disagrees_with_its_record_is_refused() {
        let passes = |shift, lengths: &[u32], length, stored| {
            Frames::new(&FrameTable { shift, lengths: lengths.to_vec() }, length, stored).is_some()
        };
        assert!(passes(6, &[10, 0, 1], 130, 75));
        assert!(!passes(6, &[10, 0, 1], 130, 76), "the sum");
        assert!(!passes(6, &[10, 0], 130, 74), "the count");
        assert!(!passes(6, &[10, 0, 2], 130, 76), "a frame that did not shrink");
        assert!(!passes(6, &[u32::MAX, 0, 1], 130, 64), "an absurd length");
        assert!(!passes(200, &[10], 130, 10), "an absurd frame");
        assert!(!passes(6, &[1; 513], 513 * 64, 513), "too many frames");
    }
}
