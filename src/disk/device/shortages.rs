//! Failures that are this machine's, for lack of descriptors or memory, and say nothing of a disk.
//!
//! Requests go on after errors in many places, and end only in "could not be had". Whoever would
//! conclude from that that something is lost takes a mark first, and checks it before concluding.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::backend::is_shortage;

/// Counts them, for all the disks of a pool.
#[derive(Default)]
pub(crate) struct Shortages(AtomicU64);

pub(crate) struct Mark<'a> {
    shortages: &'a Shortages,
    count: u64,
}

impl Shortages {
    /// Counts an error if it is a shortage, and returns whether it is.
    pub(in crate::disk) fn note(&self, error: &io::Error) -> bool {
        if !is_shortage(error) {
            return false;
        }
        let count = self.0.fetch_add(1, SeqCst) + 1;
        if count.is_power_of_two() {
            log::warn!(
                "this machine is short of descriptors or memory ({count} times so far): {error}"
            );
        }
        true
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.load(SeqCst)
    }

    pub(crate) fn mark(&self) -> Mark<'_> {
        Mark { shortages: self, count: self.0.load(SeqCst) }
    }
}

impl Mark<'_> {
    /// Fails if any request has met a shortage since the mark was taken.
    pub(crate) fn check(&self) -> io::Result<()> {
        if self.shortages.0.load(SeqCst) == self.count {
            return Ok(());
        }
        let way_out = "out of file descriptors or memory; raise the limit or free some";
        Err(io::Error::new(io::ErrorKind::OutOfMemory, way_out))
    }
}
