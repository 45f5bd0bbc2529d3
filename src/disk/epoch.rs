//! Epochs: how the labels come to record which disks were written together.
//!
//! An epoch is begun in two rounds. The first only announces it; the second, once enough disks
//! have heard, makes it active. So a disk's active epoch is known to every set of disks that can
//! mount the pool, and a disk whose active epoch is unknown was written apart from them. Nothing
//! is acknowledged without a disk that dropped out until a new epoch leaves it behind.
//!
//! The metadata's commit lock is held around everything here.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use super::label::{CheckpointId, Epoch, Generation, HISTORY_MAX, Label, Member, Role, Roster};
use super::pool::Disks;
use super::present::Disk;
use crate::error::{Error, Result};

impl Disk {
    /// Whether the disk is in service or about to enter it.
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_in_service() || self.is_candidate()
    }

    pub(crate) fn is_candidate(&self) -> bool {
        self.candidate.load(SeqCst)
    }
}

impl Disks {
    /// Begins a new epoch on the disks in service and the candidates.
    pub(crate) fn begin_epoch(&self) -> Result<()> {
        self.require_quorum(Disk::is_wanted)?;
        let disks: Vec<Arc<Disk>> =
            self.present().into_iter().filter(|disk| disk.is_wanted()).collect();
        let mut state = self.state.write();
        state.in_epoch.clear();
        let next = state.roster.generation().0.checked_add(1);
        let next = next.ok_or_else(|| {
            Error::Refused(
                "the pool has run out of generations: copy its files to a new pool".into(),
            )
        })?;
        let epoch = Epoch { generation: Generation(next), nonce: self.machine.random() as u32 };
        let history = &mut state.roster.history;
        history.push(epoch);
        history.drain(..history.len().saturating_sub(HISTORY_MAX));
        for disk in &disks {
            if let Some(member) = state.roster.member_mut(disk.id) {
                member.last_seen = epoch.generation;
                member.seen_at(&disk.path, disk.site);
                // A candidate has no journal yet, so the pool must not depend on it.
                if member.role == Role::Vacated && disk.is_in_service() {
                    member.role = Role::Serving;
                }
            }
        }
        let mut roster = state.roster.clone();
        drop(state);

        self.write_labels(&disks, &roster)?;
        roster.active = epoch;
        self.state.write().roster.active = epoch;
        self.write_labels(&disks, &roster)?;
        self.state.write().in_epoch = disks.iter().map(Arc::downgrade).collect();
        Ok(())
    }

    /// Begins new epochs until the current one holds, and counts on, just the disks in service.
    pub(crate) fn confirm_epoch(&self) -> Result<()> {
        loop {
            self.require_quorum(Disk::is_in_service)?;
            let state = self.state.read();
            let serves = |disk: &Weak<Disk>| disk.upgrade().is_some_and(|disk| disk.is_wanted());
            let is_uncounted = |member: &Member| {
                let disk = state.present.get(&member.id);
                member.role == Role::Vacated && disk.is_some_and(|disk| disk.is_in_service())
            };
            if !state.in_epoch.is_empty()
                && state.in_epoch.iter().all(serves)
                && !state.roster.members.iter().any(is_uncounted)
            {
                return Ok(());
            }
            drop(state);
            self.begin_epoch()?;
        }
    }

    /// Whether this very disk carries the current epoch.
    pub(crate) fn is_in_epoch(&self, disk: &Arc<Disk>) -> bool {
        self.state
            .read()
            .in_epoch
            .iter()
            .any(|other| std::ptr::eq(other.as_ptr(), Arc::as_ptr(disk)))
    }

    fn write_labels(&self, disks: &[Arc<Disk>], roster: &Roster) -> Result<()> {
        let start = |disk: &Arc<Disk>| {
            let label = Label { disk: disk.id, roster: roster.clone() };
            let (shards, entering) = (disk.shards.clone(), disk.is_candidate());
            disk.write_vital(move |directory| {
                label.write(directory)?;
                if entering {
                    directory.create_folder(&shards)?;
                    directory.sync_folder("")?;
                }
                Ok(())
            })
        };
        let started: Vec<_> =
            disks.iter().filter(|disk| disk.is_wanted()).map(|disk| (disk, start(disk))).collect();
        let mut labelled = BTreeSet::new();
        for (disk, pending) in started {
            match pending.wait() {
                Ok(()) => drop(labelled.insert(disk.id)),
                Err(error) => disk.fail(&error),
            }
        }
        self.require_quorum(|disk| labelled.contains(&disk.id))
    }

    /// Puts into service a candidate that has received the label, the journal and the root.
    pub(crate) fn enter_service(&self, disk: &Disk) {
        let state = self.state.write();
        let seated =
            state.present.get(&disk.id).is_some_and(|seated| std::ptr::eq(&**seated, disk));
        if seated && disk.candidate.swap(false, SeqCst) {
            disk.in_service.store(true, SeqCst);
            *disk.fault.lock() = None;
            self.changes.fetch_add(1, SeqCst);
        }
    }

    /// Notes, for the next epoch's labels, a checkpoint that enough disks hold.
    pub(crate) fn raise_floor(&self, floor: CheckpointId) {
        self.state.write().roster.floor = floor;
    }

    /// Reads every label of the disks in service, and returns how many copies were bad.
    pub(crate) fn verify_labels(&self) -> u64 {
        let roster = self.state.read().roster.clone();
        let mut total = 0;
        for disk in self.present().into_iter().filter(|disk| disk.is_in_service()) {
            let (id, active) = (disk.id, roster.active);
            let count = disk.read(move |directory| {
                let good = |name| {
                    Ok(Label::read(directory, name)?
                        .is_ok_and(|label| label.disk == id && label.roster.active == active))
                };
                super::names::LABELS
                    .into_iter()
                    .try_fold(0, |bad, name| good(name).map(|good| bad + u64::from(!good)))
            });
            let bad = count.wait().inspect(|&bad| disk.blame(bad, "a label")).unwrap_or(1);
            total += bad;
        }
        total
    }
}
