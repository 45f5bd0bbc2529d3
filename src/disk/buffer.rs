//! Memory aligned for direct I/O.

use std::ops::{Deref, DerefMut};

/// The unit of direct I/O, and the largest sector a power cut is assumed to tear.
pub(crate) const PAGE_BYTES: usize = 4096;

/// Zeroed bytes that start on a page boundary.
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
            return Self {
                memory: vec![0; length],
                start: 0,
                length,
            };
        }
        let memory = vec![0; length + PAGE_BYTES - 1];
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        Self {
            memory,
            start,
            length,
        }
    }

    /// The memory it takes up.
    pub(crate) fn footprint(&self) -> usize {
        self.memory.len()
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

/// Takes bytes as they lie, aligned or not.
impl From<Vec<u8>> for Buffer {
    fn from(memory: Vec<u8>) -> Self {
        Self {
            start: 0,
            length: memory.len(),
            memory,
        }
    }
}
