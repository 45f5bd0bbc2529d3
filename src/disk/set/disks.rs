//! The set of disks of an open pool: who is a member, who is present, and how much room there is.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::hard_links::unshare;
use super::options::OpenOptions;
use super::slot::DiskSlot;
use super::status::{Absence, EarlierCounts, Foreign, MemberStatus};
use crate::backend::{Directory, Machine, Pending, Space, is_same_place, is_shortage};
use crate::code::Geometry;
use crate::crypto::Keys;
use crate::disk::device::{Disk, Doubts, Errors, Location, Reports, ServiceState, Shortages, Sign};
use crate::disk::format::{
    CheckpointId, DiskId, Epoch, Generation, Member, MemberState, PoolId, Roster, names,
};
use crate::disk::probe::{Content, Found};
use crate::lock::{Mutex, RwLock, rank};

pub(in crate::disk) struct State {
    pub(in crate::disk) roster: Roster,
    pub(in crate::disk) present: BTreeMap<DiskId, Arc<Disk>>,
    /// For members that are not present: the path they are expected at, and what is there.
    pub(in crate::disk) away: BTreeMap<DiskId, (PathBuf, Absence)>,
    pub(in crate::disk) errors: BTreeMap<DiskId, Arc<Mutex<Errors>>>,
    pub(in crate::disk) earlier_counts: BTreeMap<DiskId, EarlierCounts>,
    /// The disks whose labels have the current epoch. Empty if a new one must be begun.
    pub(in crate::disk) in_epoch: Vec<Weak<Disk>>,
    /// A commit may have been acknowledged that only the roster's quick disks hold.
    pub(super) quick_disks_lead: bool,
    /// The options that the pool is being opened with. `None` after `finish_opening`.
    pub(in crate::disk) opening: Option<OpenOptions>,
}

pub(crate) struct Disks {
    pub(crate) machine: Arc<dyn Machine>,
    pub(crate) pool: PoolId,
    /// `None` unless the pool is encrypted.
    pub(crate) keys: Option<Arc<Keys>>,
    pub(in crate::disk) writable: bool,
    pub(in crate::disk) salvage: bool,
    pub(in crate::disk) timeout: Duration,
    pub(in crate::disk) state: RwLock<State, rank::DiskSet>,
    /// The paths that are watched. Held for a whole round of the monitor, or a whole change of
    /// membership.
    pub(in crate::disk) slots: Mutex<Vec<DiskSlot>, rank::DiskSlots>,
    pub(in crate::disk) reports: Arc<Reports>,
    /// The machine's uptime when all drives were last woken.
    pub(super) woken_at: Mutex<Option<Duration>>,
}

impl Disks {
    /// `options.write` is whether the pool may be written, which the caller has decided.
    pub(in crate::disk) fn new(
        machine: Arc<dyn Machine>,
        roster: Roster,
        options: OpenOptions,
    ) -> Self {
        let (pool, doubts) = (roster.pool, Doubts::new(Arc::clone(&machine)));
        for member in &roster.members {
            if let Some(checked_to) = member.check {
                doubts.resume(member.id, checked_to, member.needs_download);
            }
        }
        let state = State {
            quick_disks_lead: !roster.closed && !roster.quick_disks.is_empty(),
            roster,
            present: BTreeMap::new(),
            away: BTreeMap::new(),
            errors: BTreeMap::new(),
            earlier_counts: BTreeMap::new(),
            in_epoch: Vec::new(),
            opening: Some(options),
        };
        Self {
            machine,
            pool,
            keys: None,
            writable: options.write,
            salvage: options.salvage,
            timeout: options.timeout,
            state: RwLock::new(state),
            slots: Mutex::default(),
            woken_at: Mutex::default(),
            reports: Arc::new(Reports {
                roots: Mutex::default(),
                changes: 0.into(),
                shortages: Shortages::default(),
                doubts,
            }),
        }
    }

    /// Makes a directory, which the caller has locked, the present disk of member `id`. In a
    /// writable pool it starts as a candidate for service, unless it shares files with a copy and
    /// cannot be given its own.
    pub(in crate::disk) fn attach(
        &self,
        id: DiskId,
        slot: &DiskSlot,
        directory: Arc<dyn Directory>,
        found: &Found,
    ) -> Arc<Disk> {
        let unshared = if self.writable { unshare(slot, &directory) } else { Ok(()) };
        let mut state = self.state.write();
        let was_blank = matches!(found.content, Content::Blank);
        if was_blank {
            state.errors.remove(&id);
            self.doubts().forget(id);
        }
        let shards_folder = names::shards(self.pool, id);
        state.keep_counts(id, Some(&*directory));
        let at = Location {
            link: self.link_to(slot, &directory),
            path: slot.path.clone(),
            site: found.site,
            shards: self.machine.open_shards(Arc::clone(&directory), shards_folder.clone()),
            shards_folder,
            directory,
            executor: Arc::clone(&slot.executor),
        };
        let errors = Arc::clone(state.errors.entry(id).or_default());
        let kind = state.roster.member(id).map(|member| member.kind).unwrap_or_default();
        let disk = Arc::new(Disk::new(id, kind, at, was_blank, errors, Arc::clone(&self.reports)));
        *disk.space.lock() = found.space;
        if self.writable {
            disk.set_state(ServiceState::Candidate);
        }
        if let Err(error) = unshared {
            disk.drop_out(&error);
        }
        if let Some(member) = state.roster.member_mut(id).filter(|_| was_blank) {
            member.born = None;
        }
        state.present.insert(id, Arc::clone(&disk));
        state.away.remove(&id);
        self.note_change();
        disk
    }

    /// What to tell an owner whose metadata is on none of the disks that are present.
    pub(crate) fn way_out_of_loss(&self) -> &'static str {
        let state = self.state.read();
        let is_old = |id| self.doubts().get(id).is_some_and(|doubt| doubt.sign == Sign::OldCopy);
        if state.roster.members.iter().any(|member| is_old(member.id)) {
            "put the pool's own disks in the place of the old copies, or read what is left with -o ro,salvage"
        } else if state.roster.members.iter().all(|member| state.present.contains_key(&member.id)) {
            "no disk is away, so read what is left with -o ro,salvage, or restore all the disks from a backup while the pool is not mounted"
        } else {
            "bring back the disks that are away, or read what is left with -o ro,salvage"
        }
    }

    /// Attaches a directory that was just claimed for a member, and watches its path from now on.
    pub(in crate::disk) fn add_slot(
        &self,
        slots: &mut Vec<DiskSlot>,
        path: &Path,
        id: DiskId,
        found: Found,
    ) {
        let mut slot = DiskSlot::new(path, &*self.machine, self.timeout);
        slot.disk =
            found.directory.clone().map(|directory| self.attach(id, &slot, directory, &found));
        slot.member = Some(id);
        slots.retain(|other| !is_same_place(&other.path, path));
        slots.push(slot);
    }

    pub(crate) fn shortages(&self) -> &Shortages {
        &self.reports.shortages
    }

    pub(crate) fn doubts(&self) -> &Doubts {
        &self.reports.doubts
    }

    pub(in crate::disk) fn note_change(&self) {
        self.reports.changes.fetch_add(1, SeqCst);
    }

    /// Whether anything may be written to this pool.
    pub(crate) fn is_writable(&self) -> bool {
        self.writable
    }

    /// The geometry of new stripes.
    pub(crate) fn geometry(&self) -> Geometry {
        self.state.read().roster.geometry
    }

    pub(crate) fn generation(&self) -> Generation {
        self.state.read().roster.generation()
    }

    /// The epoch under which the disks in service are written.
    pub(crate) fn epoch(&self) -> Epoch {
        self.state.read().roster.active
    }

    /// Whether what was written to a disk in an epoch is part of the pool's history.
    pub(crate) fn descends_from(&self, disk: DiskId, epoch: Epoch) -> bool {
        self.state.read().roster.descends_from(disk, epoch)
    }

    /// The oldest metadata that is not stale.
    pub(crate) fn floor(&self) -> CheckpointId {
        self.state.read().roster.floor
    }

    /// Goes up whenever a disk comes, goes, or enters or leaves service.
    pub(crate) fn changes(&self) -> u64 {
        self.reports.changes.load(SeqCst)
    }

    pub(crate) fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.state.read().present.get(&id).cloned()
    }

    pub(crate) fn present(&self) -> Vec<Arc<Disk>> {
        self.state.read().present.values().cloned().collect()
    }

    pub(crate) fn members(&self) -> Vec<MemberStatus> {
        let state = self.state.read();
        let status = |member: &Member| {
            let disk = state.present.get(&member.id).cloned();
            let errors =
                state.errors.get(&member.id).map(|errors| *errors.lock()).unwrap_or_default();
            let (path, absence, space) = match (&disk, state.away.get(&member.id)) {
                (Some(disk), _) => {
                    (disk.at.path.clone(), self.trouble(&state, disk), state.share(disk))
                }
                (None, Some((path, absence))) => {
                    (path.clone(), Some(absence.clone()), Space::default())
                }
                (None, None) => {
                    (member.path().to_owned(), Some(Absence::Unlisted), Space::default())
                }
            };
            let last_seen_at = member.path().to_owned();
            MemberStatus {
                id: member.id,
                kind: member.kind,
                state: member.state,
                last_seen_at,
                path_is_originals: member.path_is_originals,
                path,
                disk,
                absence,
                space,
                errors,
                store_counts: state.store_counts(member.id),
            }
        };
        state.roster.members.iter().map(status).collect()
    }

    /// Why a disk that is present is not working normally, if it is not.
    fn trouble(&self, state: &State, disk: &Disk) -> Option<Absence> {
        if disk.at.executor.is_stuck() {
            return Some(Absence::Hung);
        }
        match disk.state() {
            ServiceState::SetAside { reason, .. } => Some(Absence::Faulted(reason)),
            ServiceState::Candidate if state.lacks_quorum() => Some(Absence::Waiting),
            ServiceState::Idle | ServiceState::Candidate if self.writable => {
                Some(Absence::Faulted("it is about to enter service".into()))
            }
            _ => None,
        }
    }

    /// Adds the errors that a disk had before the pool was opened.
    pub(crate) fn recall_errors(&self, id: DiskId, earlier: Errors) {
        let errors = Arc::clone(self.state.write().errors.entry(id).or_default());
        let Errors { read, write, checksum } = &mut *errors.lock();
        *read = read.saturating_add(earlier.read);
        *write = write.saturating_add(earlier.write);
        *checksum = checksum.saturating_add(earlier.checksum);
    }

    pub(crate) fn clear_errors(&self, id: DiskId) {
        if let Some(errors) = self.state.read().errors.get(&id) {
            *errors.lock() = Errors::default();
        }
    }

    /// Asks the disks in service for their free space.
    pub(crate) fn measure(&self) {
        let serving = self.present().into_iter().filter(|disk| disk.is_in_service());
        let started: Vec<_> = serving.map(|disk| (disk.measure(), disk)).collect();
        for (pending, disk) in started {
            if let Some(error) = pending.wait().err().filter(|error| !is_shortage(error)) {
                disk.set_aside_after(&error, error.to_string());
            }
        }
    }

    /// Lets go of every disk and its lock.
    pub(crate) fn release(&self) {
        let mut slots = self.slots.lock();
        let unlocks: Vec<_> =
            self.present().into_iter().map(|disk| (self.detach(&disk), disk)).collect();
        for (unlock, disk) in unlocks {
            if let Err(error) = unlock.wait() {
                log::warn!("cannot unlock {}: {error}", disk.name());
            }
        }
        slots.clear();
    }

    /// Forgets a present disk, and starts to unlock it.
    pub(in crate::disk) fn detach(&self, disk: &Arc<Disk>) -> Pending<()> {
        disk.set_state(ServiceState::Idle);
        let mut state = self.state.write();
        state.keep_counts(disk.id, None);
        state.present.remove(&disk.id);
        drop(state);
        self.note_change();
        disk.write(|directory| directory.unlock())
    }
}

impl State {
    /// Whether another machine has taken over any disk.
    pub(super) fn is_taken_over(&self) -> bool {
        self.away.values().any(|(_, absence)| *absence == Absence::Foreign(Foreign::TakenOver))
    }

    /// A disk's share of its filesystem's space. Disks on one filesystem get equal parts, so that
    /// the space is not counted twice. Metadata-only disks take no part from the others.
    fn share(&self, disk: &Disk) -> Space {
        let peers = || self.present.values().filter(|other| other.kind == disk.kind);
        let sharers = peers().filter(|other| other.at.site.device == disk.at.site.device).count();
        // If all the present disks share one filesystem, assume that those that are away do too.
        let sharers = if sharers > 1 && sharers == peers().count() {
            sharers.max(
                self.roster
                    .of_kind(disk.kind)
                    .filter(|member| member.state != MemberState::Vacated)
                    .count(),
            )
        } else {
            sharers
        } as u64;
        let space = *disk.space.lock();
        Space { total: space.total / sharers, free: space.free / sharers }
    }
}
