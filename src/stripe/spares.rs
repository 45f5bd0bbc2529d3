//! Buffers kept for the next stripes, since fresh memory costs a page fault every 4 KiB.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::backend::Buffer;
use crate::lock::Mutex;

/// Stripes are synced in pairs, and each that was sorted gives back three.
const SPARES_MAX: usize = 6;

#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Buffer>>);

impl Spares {
    /// A buffer whose length is in the range. It may hold old data.
    pub(super) fn take(&self, length: RangeInclusive<usize>) -> Buffer {
        let mut spares = self.0.lock();
        let fits = spares.iter().enumerate().filter(|(_, spare)| length.contains(&spare.len()));
        match fits.min_by_key(|(_, spare)| spare.len()) {
            Some((at, _)) => spares.swap_remove(at),
            None => Buffer::zeroed(*length.start()),
        }
    }

    /// Keeps a buffer, unless something else still holds it.
    pub(super) fn keep(&self, buffer: Arc<Buffer>) {
        let mut spares = self.0.lock();
        spares.extend(Arc::into_inner(buffer));
        if spares.len() > SPARES_MAX {
            spares.remove(0);
        }
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
