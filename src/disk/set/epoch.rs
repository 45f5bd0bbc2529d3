//! Epochs: how the labels come to record which disks were written together.
//!
//! An epoch is begun in two rounds. The first only announces it; the second, once enough disks have
//! heard, makes it active. So a disk's active epoch is known to every set of disks that can mount
//! the pool, and a disk whose active epoch is unknown was written apart from them. Nothing is
//! acknowledged without a disk that dropped out until a new epoch leaves it behind.
//!
//! Whoever writes labels must hold the metadata's `Writer` and `Log` locks.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::disks::Disks;
use crate::backend::is_shortage;
use crate::disk::bare::set_hint;
use crate::disk::device::Disk;
use crate::disk::format::{
    CheckpointId, DiskId, Epoch, Generation, HISTORY_MAX, Label, Member, MemberState, Roster, names,
};
use crate::disk::observe::forget_writes;
use crate::error::{Error, Result};

impl Disks {
    /// Begins a new epoch on the disks in service and the candidates.
    pub(crate) fn begin_epoch(&self) -> Result<()> {
        self.write_epoch(false)
    }

    /// Begins the last epoch of a mount, after which nothing is written.
    pub(crate) fn begin_closing_epoch(&self) -> Result<()> {
        self.write_epoch(true)
    }

    fn write_epoch(&self, closed: bool) -> Result<()> {
        self.secure_quorum(Disk::is_wanted)?;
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
                member.seen_at(&disk.at.path, disk.at.site);
                // Only a disk in service regains its vote. A candidate has no journal yet, so the
                // pool must not depend on it.
                if disk.is_in_service() {
                    member.written_off = false;
                    if member.state == MemberState::Vacated {
                        member.state = MemberState::Serving;
                    }
                }
            }
        }
        // The repair of a disk that has just been checked may have made its shards' folder anew.
        // Its time of birth is then taken again, or the next mount would take it for a copy.
        let mut checked = Vec::new();
        for member in &mut state.roster.members {
            let doubt = self.doubts().get(member.id);
            member.needs_download = doubt.as_ref().is_some_and(|doubt| doubt.needs_download);
            let check = doubt.map(|doubt| doubt.checked_to);
            checked.extend((member.check.is_some() && check.is_none()).then_some(member.id));
            member.check = check;
        }
        state.roster.closed = closed;
        state.note_neighbours();
        state.roster.quick_disks = state.next_quick_disks();
        let roster = state.roster.clone();
        drop(state);

        let announced = self.write_labels(&disks, &roster, &checked)?;
        self.require_half_at_opening(|disk| announced.contains_key(&disk.id))?;
        let mut state = self.state.write();
        for (id, born) in announced {
            if let Some(member) = state.roster.member_mut(id) {
                (member.reached, member.born) = (epoch.generation, born.or(member.born));
            }
        }
        state.roster.active = epoch;
        let roster = state.roster.clone();
        drop(state);
        self.write_labels(&disks, &roster, &[])?;
        self.state.write().in_epoch = disks.iter().map(Arc::downgrade).collect();
        Ok(())
    }

    /// Whether the labels must be written to record a doubt: they lack it, they say that less is
    /// left to check than is, or the epoch that would have recorded it was not completed.
    pub(crate) fn has_unrecorded_doubt(&self) -> bool {
        let state = self.state.read();
        let is_unrecorded = |member: &Member| {
            let is_bucket = || state.store_counts(member.id).is_some();
            self.doubts().get(member.id).is_some_and(|doubt| {
                member.check.is_none_or(|kept| kept > doubt.checked_to)
                    || (doubt.needs_download && !member.needs_download && is_bucket())
            })
        };
        let is_cut_off = |member: &Member| state.in_epoch.is_empty() && member.check.is_some();
        state.roster.members.iter().any(|member| is_unrecorded(member) || is_cut_off(member))
    }

    /// Begins new epochs until the labels are up to date. Fails without a quorum.
    pub(crate) fn confirm_epoch(&self) -> Result<()> {
        loop {
            self.secure_quorum(Disk::is_in_service)?;
            if self.are_labels_current() {
                return Ok(());
            }
            self.begin_epoch()?;
        }
    }

    /// Whether no disk of the current epoch has dropped out, none in service is still vacated or
    /// written off, every doubt is recorded, and the quick disks need not be chosen anew.
    pub(super) fn are_labels_current(&self) -> bool {
        let doubts_are_recorded = !self.has_unrecorded_doubt();
        let state = self.state.read();
        let serves = |disk: &Weak<Disk>| disk.upgrade().is_some_and(|disk| disk.is_wanted());
        let is_uncounted = |member: &Member| {
            let disk = state.present.get(&member.id);
            (member.state == MemberState::Vacated || member.written_off)
                && disk.is_some_and(|disk| disk.is_in_service())
        };
        doubts_are_recorded
            && !state.in_epoch.is_empty()
            && state.in_epoch.iter().all(serves)
            && !state.roster.members.iter().any(is_uncounted)
            && state.next_quick_disks() == state.roster.quick_disks
    }

    /// Whether a member was asked to take part in the last epoch, whatever has become of it since.
    pub(crate) fn was_in_last_epoch(&self, id: DiskId) -> bool {
        let roster = &self.state.read().roster;
        roster.member(id).is_some_and(|member| member.last_seen >= roster.active.generation)
    }

    /// Whether this `Disk` was given the current epoch. An earlier `Disk` of the same member does
    /// not count.
    pub(crate) fn is_in_epoch(&self, disk: &Arc<Disk>) -> bool {
        self.state
            .read()
            .in_epoch
            .iter()
            .any(|other| std::ptr::eq(other.as_ptr(), Arc::as_ptr(disk)))
    }

    /// How many disks were given the current epoch.
    pub(crate) fn count_in_epoch(&self) -> usize {
        self.state.read().in_epoch.len()
    }

    /// Writes the roster to the labels of `disks`, and fails unless a quorum took it. Returns the
    /// disks that did. A candidate, or one that has just been `checked`, comes with the birth time
    /// of its folder of shards, if known.
    fn write_labels(
        &self,
        disks: &[Arc<Disk>],
        roster: &Roster,
        checked: &[DiskId],
    ) -> Result<BTreeMap<DiskId, Option<u64>>> {
        let start = |disk: &Arc<Disk>| {
            let label = Label { disk: disk.id, roster: roster.clone() };
            let (shards, entering) = (disk.at.shards_folder.clone(), disk.is_candidate());
            let (machine, path, site) =
                (Arc::clone(&self.machine), disk.at.path.clone(), disk.at.site);
            let (owner, keys) = (Arc::clone(disk), self.keys.clone());
            if entering {
                // `forget_writes` must see the closing of the files that were open in service.
                disk.at.executor.await_discards();
            }
            let was_checked = checked.contains(&disk.id);
            disk.write_vital(move |directory| {
                label.write(directory, keys.as_deref())?;
                if !entering {
                    return match was_checked.then(|| directory.identity(&shards)) {
                        Some(Err(error)) if error.kind() != std::io::ErrorKind::NotFound => {
                            Err(error)
                        }
                        Some(Ok(identity)) => Ok(identity.born),
                        _ => Ok(None),
                    };
                }
                // Lock again: part of the lock is on the label, and a blank disk had none until
                // now.
                if !directory.try_lock(names::LABELS[0])? {
                    return Err(std::io::Error::other("another process has locked it"));
                }
                directory.create_folder(&shards)?;
                directory.sync_folder("")?;
                set_hint(&*machine, &path, Some((label.roster.pool, site)));
                forget_writes(&owner)?;
                Ok(directory.identity(&shards)?.born)
            })
        };
        let started: Vec<_> =
            disks.iter().filter(|disk| disk.is_wanted()).map(|disk| (disk, start(disk))).collect();
        let (mut labelled, mut shortage) = (BTreeMap::new(), None);
        for (disk, pending) in started {
            match pending.wait().inspect_err(|error| disk.fail(error)) {
                Ok(born) => drop(labelled.insert(disk.id, born)),
                Err(error) if is_shortage(&error) => shortage = Some(error),
                Err(_) => {}
            }
        }
        // A disk that met a shortage stays in service, so the epoch must not go on without it.
        if let Some(error) = shortage {
            return Err(Error::io("cannot write the labels", error));
        }
        self.secure_quorum(|disk| labelled.contains_key(&disk.id))?;
        Ok(labelled)
    }

    /// Puts into service a candidate that has received the label, the journal and the root.
    pub(crate) fn enter_service(&self, disk: &Disk) {
        let state = self.state.write();
        let is_attached =
            state.present.get(&disk.id).is_some_and(|present| std::ptr::eq(&**present, disk));
        if is_attached {
            disk.enter_service();
        }
    }

    /// Notes, for the next epoch's labels, a checkpoint that enough disks hold.
    pub(crate) fn raise_floor(&self, floor: CheckpointId) {
        self.state.write().roster.floor = floor;
    }

    /// Reads every label of the disks in service, and returns how many copies were bad.
    pub(crate) fn verify_labels(&self) -> u64 {
        let state = self.state.read();
        // If the last epoch was cut off, as by a shortage, a sound label may lack it.
        let active = (!state.in_epoch.is_empty()).then_some(state.roster.active);
        drop(state);
        let mut total = 0;
        for disk in self.present().into_iter().filter(|disk| disk.is_in_service()) {
            let (id, keys) = (disk.id, self.keys.clone());
            let count = disk.read(move |directory| {
                let good = |name| {
                    Ok(Label::read(directory, name, keys.as_deref())?.is_ok_and(|label| {
                        label.disk == id
                            && active.is_none_or(|active| label.roster.active == active)
                    }))
                };
                names::LABELS
                    .into_iter()
                    .try_fold(0, |bad, name| good(name).map(|good| bad + u64::from(!good)))
            });
            let bad = count.wait().inspect(|&bad| disk.blame(bad, "a label")).unwrap_or(1);
            total += bad;
        }
        total
    }
}
