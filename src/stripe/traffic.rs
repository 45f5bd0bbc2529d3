//! Counts what repair reads and writes.

use super::record::Stripe;

/// Symbol bytes moved by repair, counted where they move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traffic {
    /// The bytes of the shards that were rebuilt.
    pub(crate) rebuilt: u64,
    /// The bytes that helpers sent, after projecting what they read.
    pub(crate) collected: u64,
    /// The bytes that helpers read from their disks, with the gaps that they read through.
    pub(crate) read: u64,
    /// How many contiguous reads that took.
    pub(crate) runs: u64,
    /// The data symbols of the stripes repaired, which is what Reed-Solomon would have read.
    pub(crate) reed_solomon: u64,
}

impl Traffic {
    pub(super) fn count_read(&mut self, run_bytes: usize) {
        self.read += run_bytes as u64;
        self.runs += 1;
    }

    pub(super) fn count_rebuilt(&mut self, stripe: &Stripe, shards: usize) {
        if shards > 0 {
            self.rebuilt += shards as u64 * stripe.record.shard_bytes();
            self.reed_solomon += stripe.record.geometry.data_symbols() as u64
                * u64::from(stripe.record.symbol_bytes);
        }
    }
}
