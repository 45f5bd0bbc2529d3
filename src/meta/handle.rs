//! The metadata of an open pool, and the two ways to get at its records: views and transactions.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::index::Mirrors;
use super::log_state::LogState;
use super::view::{State, Transaction, View};
use crate::disk::{Disk, Disks};
use crate::error::{Error, Result};
use crate::lock::{Mutex, RwLock, rank};

pub(crate) struct Meta {
    pub(super) disks: Arc<Disks>,
    pub(super) mirrors: Mirrors,
    pub(super) state: RwLock<State, rank::Records>,
    pub(super) writer: Mutex<(), rank::Writer>,
    pub(super) log: Mutex<LogState, rank::Log>,
    /// A change was refused because the records contradict each other.
    pub(super) is_inconsistent: AtomicBool,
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
        let result =
            change(&mut transaction).and_then(|done| transaction.save_versions().map(|_| done));
        transaction.finish(result.is_ok());
        if let Err(error @ Error::Miscount(_)) = &result
            && !self.is_inconsistent.swap(true, SeqCst)
        {
            log::error!("{error}");
        }
        result
    }

    /// Whether a change has failed with `Error::Miscount` since the pool was opened.
    pub(crate) fn is_inconsistent(&self) -> bool {
        self.is_inconsistent.load(SeqCst)
    }

    pub(crate) fn backlog(&self) -> Backlog {
        let state = self.state.read();
        Backlog {
            sequence: state.sequence,
            overlay_bytes: state.active.bytes(),
            uncommitted: state.active.is_dirty(),
        }
    }

    /// Closes the files of disks that are no longer present, unless a commit is busy with them.
    pub(crate) fn forget_lost_disks(&self) {
        self.mirrors.current();
        if let Some(mut log) = self.log.try_lock() {
            log.replicas.retain(|replica| replica.disk().is_in_service());
        }
    }

    /// The disks whose copy of the index may lack pages.
    pub(crate) fn incomplete_mirrors(&self) -> Vec<Arc<Disk>> {
        self.mirrors
            .current()
            .iter()
            .filter(|mirror| !mirror.is_complete())
            .map(|mirror| Arc::clone(&mirror.disk))
            .collect()
    }
}
