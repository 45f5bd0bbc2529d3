//! Guards shards against deletes that arrive late.
//!
//! A shard keeps its name when it is put again, as it is after a stray copy was swept. A delete
//! that was given up on, or made twice, could then remove the new one. But a server refuses a
//! request whose signature has expired, so the danger passes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

/// Longer than the signature of a request is good for.
pub(crate) const SETTLING_TIME: Duration = Duration::from_secs(90);
const KEYS_MAX: usize = 1 << 16;

/// All times are uptimes.
#[derive(Default)]
pub(super) struct Unsettled {
    /// The shards that must not be put, and until when.
    barred: BTreeMap<String, Duration>,
    /// Until then no shard may be put, since there were too many to keep.
    all_barred: Duration,
    /// Until then deletes may arrive from the last holder of the lease, for shards unknown.
    inherited: Duration,
    /// The shards that were put in that time.
    to_check: BTreeSet<String>,
}

impl Unsettled {
    /// Notes that the lease was taken from a holder that did not say that it had finished.
    pub(super) fn inherit(&mut self, now: Duration) {
        self.inherited = now + SETTLING_TIME;
    }

    /// Notes a delete. It `is_sure` if it took one attempt, which succeeded.
    pub(super) fn note_delete(&mut self, key: &str, is_sure: bool, now: Duration) {
        self.to_check.remove(key);
        // What is swept after a takeover is just what the last holder may have been deleting.
        let until = if is_sure { self.inherited } else { now + SETTLING_TIME };
        if until > now && self.barred.len() >= KEYS_MAX {
            self.all_barred = self.all_barred.max(until);
        } else if until > now {
            let barred = self.barred.entry(key.to_owned()).or_default();
            *barred = until.max(*barred);
        }
    }

    pub(super) fn may_put(&self, key: &str, now: Duration) -> bool {
        now >= self.all_barred && self.barred.get(key).is_none_or(|until| now >= *until)
    }

    pub(super) fn note_put(&mut self, key: &str, began: Duration) {
        if began < self.inherited && self.to_check.len() < KEYS_MAX {
            self.to_check.insert(key.to_owned());
        }
    }

    /// Forgets what has settled. Returns the shards that are now to be looked for.
    pub(super) fn settle(&mut self, now: Duration) -> BTreeSet<String> {
        self.barred.retain(|_, until| now < *until);
        if now < self.inherited { BTreeSet::new() } else { self.to_check.clone() }
    }

    /// Ends the watch over a shard. Returns false if it was deleted on purpose meanwhile.
    pub(super) fn checked(&mut self, key: &str) -> bool {
        self.to_check.remove(key)
    }

    pub(super) fn is_settled(&self, now: Duration) -> bool {
        self.barred.values().chain([&self.all_barred, &self.inherited]).all(|until| now >= *until)
    }
}
