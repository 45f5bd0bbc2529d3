//! Shortages: failures for this machine's lack of descriptors or memory, which are no disk's fault.
//!
//! Many reads carry on after an error, and report only that some data was unavailable. Code that
//! would conclude from this that the data is lost must take a `Mark` before reading, and `check` it
//! before concluding.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::backend::is_shortage;

/// Counts the shortages that requests to any of a pool's disks have met.
#[derive(Default)]
pub(crate) struct Shortages(AtomicU64);

/// The count of shortages at one moment, to tell later whether there have been more.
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
