//! Counts the writes of mapped pages that are under way.
//!
//! No program waits for these, and so none would learn that one failed. The daemon must let them
//! finish before it closes the pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

#[derive(Clone, Default)]
pub(crate) struct WriteBacks(Arc<AtomicUsize>);

/// One such write, until this is dropped.
pub(super) struct WriteBack(WriteBacks);

impl WriteBacks {
    pub(super) fn begin(&self) -> WriteBack {
        self.0.fetch_add(1, SeqCst);
        WriteBack(self.clone())
    }

    pub(crate) fn are_under_way(&self) -> bool {
        self.0.load(SeqCst) > 0
    }
}

impl Drop for WriteBack {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_are_under_way_until_the_last_has_ended() {
        let all = WriteBacks::default();
        let (first, second) = (all.begin(), all.clone().begin());
        drop(first);
        assert!(all.are_under_way());
        drop(second);
        assert!(!all.are_under_way());
    }
}
