//! Memory aligned for direct I/O.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, RangeInclusive};

use parking_lot::Mutex;

/// The unit of direct I/O, and the largest sector a power cut is assumed to tear.
pub(crate) const PAGE_BYTES: usize = 4096;

/// Memory of these sizes is used again, since fresh memory costs a fault and a fill for each page.
const REUSED_BYTES: RangeInclusive<usize> = (64 << 10)..=(13 << 20);
const SPARE_MAX_BYTES: usize = 48 << 20;

/// Freed buffers that are kept for reuse, oldest first, and their total size.
static SPARE: Mutex<(VecDeque<Vec<u8>>, usize)> = Mutex::new((VecDeque::new(), 0));

/// Bytes that start on a page boundary.
#[derive(Default)]
pub(crate) struct Buffer {
    memory: Vec<u8>,
    start: usize,
    length: usize,
}

impl Buffer {
    pub(crate) fn zeroed(length: usize) -> Self {
        // Direct I/O takes whole pages only, so a shorter buffer gains nothing by alignment.
        if length < PAGE_BYTES {
            return vec![0; length].into();
        }
        Self::aligned_in(vec![0; length + PAGE_BYTES - 1], length)
    }

    /// A buffer that may hold anything, for a caller that overwrites all it goes on to use.
    pub(crate) fn scratch(length: usize) -> Self {
        let needed = length + PAGE_BYTES - 1;
        if REUSED_BYTES.contains(&needed) {
            let (spare, bytes) = &mut *SPARE.lock();
            let fits = spare
                .iter()
                .rposition(|memory| (needed..=needed + needed / 8).contains(&memory.len()));
            if let Some(memory) = fits.and_then(|at| spare.remove(at)) {
                *bytes -= memory.len();
                return Self::aligned_in(memory, length);
            }
        }
        Self::zeroed(length)
    }

    fn aligned_in(memory: Vec<u8>, length: usize) -> Self {
        Self { start: memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES, memory, length }
    }

    /// The memory it takes up.
    pub(crate) fn footprint(&self) -> usize {
        self.memory.len()
    }
}

/// Wraps the bytes without copying them, so the buffer may not be aligned.
impl From<Vec<u8>> for Buffer {
    fn from(memory: Vec<u8>) -> Self {
        Self { start: 0, length: memory.len(), memory }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if REUSED_BYTES.contains(&self.memory.len()) {
            let (spare, bytes) = &mut *SPARE.lock();
            *bytes += self.memory.len();
            spare.push_back(std::mem::take(&mut self.memory));
            while *bytes > SPARE_MAX_BYTES
                && let Some(oldest) = spare.pop_front()
            {
                *bytes -= oldest.len();
            }
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.length]
    }
}
