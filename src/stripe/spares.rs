//! Buffers kept for the next stripes, since fresh memory costs a page fault every 4 KiB.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::backend::Buffer;

const SPARES_MAX: usize = 4;

#[derive(Default)]
pub(super) struct Spares(Vec<Buffer>);

impl Spares {
    /// A buffer whose length is in the range. It may hold old data.
    pub(super) fn take(&mut self, length: RangeInclusive<usize>) -> Buffer {
        let fits = self.0.iter().enumerate().filter(|(_, spare)| length.contains(&spare.len()));
        match fits.min_by_key(|(_, spare)| spare.len()) {
            Some((at, _)) => self.0.swap_remove(at),
            None => Buffer::zeroed(*length.start()),
        }
    }

    /// Keeps a buffer, unless something else still holds it.
    pub(super) fn keep(&mut self, buffer: Arc<Buffer>) {
        self.0.extend(Arc::into_inner(buffer));
        if self.0.len() > SPARES_MAX {
            self.0.remove(0);
        }
    }
}
