//! Keeps the pool's history without waking its drives.
//!
//! A new entry waits in memory, and is stored along with the pool's next change or when the pool is
//! closed. So a crash loses the entries of a pool that has been idle since they were made.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::error::Result;
use crate::lock::{Mutex, rank};
use crate::meta::HistoryEntry;
use crate::stripe::AllocationClass;
use crate::volume::Volume;

/// If more entries than this wait, the oldest is dropped.
const WAITING_MAX: usize = 256;
const MESSAGE_MAX_BYTES: usize = 1024;
/// For this long after a change the pool has yet to come to rest, so its drives are awake.
const AWAKE_FOR: Duration = Duration::from_secs(3);

/// The last transaction that was not the history's own, and the uptime at which it was noticed.
#[derive(Default)]
struct LastChange {
    sequence: u64,
    noticed_at: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct History {
    /// Off in the simulator, whose runs must not depend on the length of a message.
    is_kept: AtomicBool,
    waiting: Mutex<VecDeque<HistoryEntry>>,
    /// Held while entries move from `waiting` to the records, so that each is seen exactly once.
    last_change: Mutex<LastChange, rank::History>,
}

impl History {
    pub(crate) fn keep(&self) {
        self.is_kept.store(true, Relaxed);
    }

    /// Adds an entry. `event` is a word that programs rely on. `message` must name no user's file.
    pub(crate) fn note(&self, volume: &Volume, event: &str, mut message: String) {
        if !self.is_kept.load(Relaxed) {
            return;
        }
        message.truncate(message.floor_char_boundary(MESSAGE_MAX_BYTES));
        let entry = HistoryEntry { time: volume.now(), event: event.into(), message };
        let mut waiting = self.waiting.lock();
        if waiting.len() >= WAITING_MAX {
            waiting.pop_front();
        }
        waiting.push_back(entry);
    }

    /// All entries, stored or waiting, oldest first.
    pub(crate) fn entries(&self, volume: &Volume) -> Result<Vec<HistoryEntry>> {
        let _storing = self.last_change.lock();
        let mut entries = volume.history()?;
        entries.extend(self.waiting.lock().iter().cloned());
        Ok(entries)
    }

    /// Stores the waiting entries, for a caller that writes to the disks anyway.
    pub(crate) fn store(&self, volume: &Volume) {
        self.store_under(&mut self.last_change.lock(), volume);
    }

    /// Stores the waiting entries if the pool has just changed. To be called a few times a second.
    pub(crate) fn store_if_awake(&self, volume: &Volume, now: Duration) {
        let (mut last, sequence) = (self.last_change.lock(), volume.sequence());
        if last.sequence != sequence {
            *last = LastChange { sequence, noticed_at: Some(now) };
        }
        if last.noticed_at.is_some_and(|at| now < at + AWAKE_FOR) {
            self.store_under(&mut last, volume);
        }
    }

    /// What cannot be stored waits on. On full disks the last room is left for recording deletions.
    fn store_under(&self, last: &mut LastChange, volume: &Volume) {
        if self.waiting.lock().is_empty() || !volume.store().has_room_for(AllocationClass::Upkeep) {
            return;
        }
        loop {
            let Some(entry) = self.waiting.lock().pop_front() else { break };
            if let Err(error) = volume.append_history(&entry) {
                log::debug!("cannot store the history yet: {error}");
                self.waiting.lock().push_front(entry);
                break;
            }
            last.sequence = volume.sequence();
        }
    }
}
