//! Counts the requests made of each store, for as long as the process runs.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::backend::store::StoreCounts;

/// A store is opened anew after each outage, and its bill goes on.
static BY_PLACE: Mutex<BTreeMap<PathBuf, Counters>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Default)]
pub(super) struct Counters(Arc<Mutex<StoreCounts>>);

impl Counters {
    pub(super) fn of(place: PathBuf) -> Self {
        BY_PLACE.lock().entry(place).or_default().clone()
    }

    pub(super) fn add(&self, counter: Counter, amount: usize) {
        *counter(&mut self.0.lock()) += amount as u64;
    }

    pub(super) fn read(&self) -> StoreCounts {
        *self.0.lock()
    }

    /// Adds to a counter each byte that is read from `reader`.
    pub(super) fn counting<R>(&self, counter: Counter, reader: R) -> Counting<R> {
        Counting { counters: self.clone(), counter, reader }
    }
}

/// Chooses one of the counts.
pub(super) type Counter = fn(&mut StoreCounts) -> &mut u64;

pub(super) struct Counting<R> {
    counters: Counters,
    counter: Counter,
    reader: R,
}

impl<R: Read> Read for Counting<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer).inspect(|length| self.counters.add(self.counter, *length))
    }
}
