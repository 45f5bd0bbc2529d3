//! The metadata: bincode records in one ordered map, kept on every disk.
//!
//! Changes gather in an *overlay* in memory. A commit appends them to the *journal* as one frame,
//! which counts whole or not at all. A checkpoint folds them into the *index*, a copy-on-write
//! tree, and starts a new journal. So the state after a crash is the state at some commit.
//!
//! Locks are taken in this order: the log, then whatever the layer above holds, then the state.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod index;
mod journal;
mod key;
mod log;
mod overlay;
mod records;
mod recover;
mod replica;
mod root;
mod verify;
mod view;

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub(crate) use index::INDEX_MAX_BYTES;
pub(crate) use journal::Frame;
pub(crate) use log::{Log, Reach};
pub(crate) use records::*;
pub(crate) use verify::IndexCheck;
pub(crate) use view::{Transaction, View};

use crate::disk::Disks;
use crate::error::Result;

pub(crate) struct Meta {
    disks: Arc<Disks>,
    mirrors: index::Mirrors,
    state: RwLock<view::State>,
    log: Mutex<log::LogState>,
}

/// How much is waiting for a commit or a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backlog {
    /// Counts transactions.
    pub(crate) sequence: u64,
    /// Memory held by changes that no checkpoint has taken up.
    pub(crate) overlay_bytes: usize,
    pub(crate) uncommitted: bool,
}

impl Meta {
    /// Looks at the records. Nothing changes meanwhile.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&View<'_>) -> Result<T>) -> Result<T> {
        look(&View::new(&self.state.read(), &self.mirrors))
    }

    /// Changes the records: wholly if `change` succeeds, and else not at all.
    pub(crate) fn update<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.write();
        let mut transaction = Transaction::new(&mut state, &self.mirrors);
        let result = change(&mut transaction);
        transaction.finish(result.is_ok());
        result
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let state = self.state.read();
        Backlog {
            sequence: state.sequence,
            overlay_bytes: state.active.bytes(),
            uncommitted: state.active.is_dirty(),
        }
    }

    /// Takes the right to write to the disks.
    pub(crate) fn log(&self) -> Log<'_> {
        Log::new(self)
    }

    /// Closes the files of disks that are no longer present, unless a commit is busy with them.
    pub(crate) fn forget_lost_disks(&self) {
        self.mirrors.current();
        if let Some(mut log) = self.log.try_lock() {
            log.replicas.retain(|replica| replica.disk().is_in_service());
        }
    }

    /// The disks whose copy of the index may lack pages.
    pub(crate) fn incomplete_mirrors(&self) -> Vec<Arc<crate::disk::Disk>> {
        self.mirrors
            .current()
            .iter()
            .filter(|mirror| !mirror.is_complete())
            .map(|mirror| Arc::clone(&mirror.disk))
            .collect()
    }
}
