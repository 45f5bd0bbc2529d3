//! Quick commits, which go to the quick disks alone. `disk/set/quick.rs` has the rules.
//!
//! A quick commit does not count as durable for the pool's own purposes, such as deleting a shard.
//! It writes no label and to no data disk, so it can run while another commit waits for those.

use std::sync::Arc;

use super::flush::settle_appends;
use super::handle::Meta;
use super::journal::{Durable, Frame, FrameKey};
use super::log::Log;
use super::replica::Replica;
use crate::disk::DiskId;
use crate::error::Result;

/// The part of the writer that needs only the `Log` lock, which it holds for as long as it lives.
pub(crate) struct QuickLog<'a> {
    log: Log<'a>,
    quick_disks: Vec<DiskId>,
}

impl Meta {
    /// Takes the `Log` lock, if a quick commit can be made now. There is none while the voters
    /// refuse the journal, or ever more would depend on the quick disks alone.
    pub(crate) fn quick_log(&self) -> Option<QuickLog<'_>> {
        if self.disks.quick_disks().is_empty() {
            return None;
        }
        let log = Log { meta: self, state: self.log.lock(), _writer: None };
        let quick = QuickLog { log, quick_disks: self.disks.quick_disks() };
        let is_ready = !quick.log.state.is_held_up
            && self.disks.allows_quick_commit()
            && quick.replicas().count() == quick.quick_disks.len();
        is_ready.then_some(quick)
    }
}

impl QuickLog<'_> {
    fn replicas(&self) -> impl Iterator<Item = &Replica> {
        self.log.state.replicas.iter().filter(|replica| {
            self.quick_disks.contains(&replica.disk().id) && replica.disk().is_in_service()
        })
    }

    /// Whether a commit of either kind has covered a transaction.
    pub(crate) fn is_committed(&self, sequence: u64) -> bool {
        self.log.is_durable(sequence) || self.log.state.quick_sequence >= sequence
    }

    pub(crate) fn journal_bytes(&self) -> usize {
        self.log.journal_bytes()
    }

    /// See `Log::cut`.
    pub(crate) fn cut(&mut self, frame: Frame, key: FrameKey) {
        self.log.cut(frame, key, false);
    }

    /// Writes every frame to the quick disks. Returns whether they all have it. If not, an ordinary
    /// commit must follow.
    pub(crate) fn flush(mut self) -> Result<bool> {
        let (disks, frames) = (&self.log.meta.disks, &self.log.state.frames);
        let count = frames.len();
        let behind = self.replicas().filter(|replica| replica.frames < count);
        let started = behind.map(|replica| (Arc::clone(replica.disk()), replica.append(frames)));
        let settled = settle_appends(started.collect());
        self.log.note_appends(count, settled)?;
        let have = self.replicas().filter(|replica| replica.frames == count).count();
        if have < self.quick_disks.len() || !disks.allows_quick_commit() {
            return Ok(false);
        }
        disks.set_quick_disks_lead(true);
        let state = &mut *self.log.state;
        state.quick_sequence = state.cut_sequence;
        if state.pages > state.durable.pages {
            state.durable = Durable { pages: state.pages, on_all: false, on_quick: true };
        }
        Ok(true)
    }
}
