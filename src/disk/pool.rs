//! The set of disks of an open pool: who is a member, who is present, and how much room there is.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::backend::{Directory, Machine, Space};
use super::doubts::Doubts;
use super::examine::{Content, Found};
use super::ids::{CheckpointId, DiskId, Epoch, Generation, PoolId};
use super::names;
use super::present::{Disk, Errors};
use super::roster::{Member, Role, Roster};
use super::runner::Runner;
use super::shortage::{Shortages, is_shortage};
use super::watch::Bay;
use crate::code::Geometry;

/// Why a member is not in service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Absence {
    /// Deleted or emptied, at a path where it can be rebuilt.
    Missing,
    /// Not among the paths given, none of which is free for it.
    Unlisted,
    /// The only free path is on the device of this other disk, where it is not rebuilt unasked.
    Misplaced(String),
    /// Its filesystem is gone or cannot be reached.
    Unplugged(String),
    /// A write failed: to the disk, which is still read, or in making its directory again.
    Faulted(String),
    Hung,
    /// Its path holds something that must not be touched.
    Foreign(Foreign),
}

/// What a path holds in place of a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Foreign {
    /// A disk of this pool that was written apart from it, and may hold the only copy of something.
    Diverged,
    /// A disk of this pool that is newer than what this read-only mount shows.
    Newer,
    /// Anything else, in words that follow the path's name.
    Other(String),
}

impl Foreign {
    /// Words to follow the path's name.
    pub(crate) fn describe(&self) -> &str {
        match self {
            Self::Diverged => "holds a disk whose history has diverged from the pool's",
            Self::Newer => "holds a newer state of the pool than this mount shows",
            Self::Other(what) => what,
        }
    }
}

/// What is known of one member.
#[derive(Clone)]
pub(crate) struct Seat {
    pub(crate) member: Member,
    pub(crate) path: PathBuf,
    pub(crate) disk: Option<Arc<Disk>>,
    pub(crate) absence: Option<Absence>,
    /// Its share of its device; nothing while it is away.
    pub(crate) space: Space,
    /// Since the disk was last blank.
    pub(crate) errors: Errors,
}

pub(super) struct State {
    pub(super) roster: Roster,
    pub(super) present: BTreeMap<DiskId, Arc<Disk>>,
    /// For members that are not present: the path they are expected at, and what is there.
    pub(super) away: BTreeMap<DiskId, (PathBuf, Absence)>,
    pub(super) errors: BTreeMap<DiskId, Arc<Mutex<Errors>>>,
    /// The disks that carry the current epoch.
    pub(super) in_epoch: Vec<Weak<Disk>>,
    /// The terms of the mount, until its first epoch has begun.
    pub(super) opening: Option<Terms>,
}

/// On what terms a pool is opened.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Terms {
    pub(crate) write: bool,
    /// Open it however few disks there are.
    pub(crate) salvage: bool,
    pub(crate) accept_minority: bool,
    /// Write off the disks that are away or take no writes, if they are more than the parity.
    pub(crate) accept_loss: bool,
    pub(crate) timeout: Duration,
}

pub(crate) struct Disks {
    pub(crate) machine: Arc<dyn Machine>,
    pub(crate) pool: PoolId,
    pub(super) writable: bool,
    pub(super) salvage: bool,
    pub(super) timeout: Duration,
    pub(super) state: RwLock<State>,
    /// The paths that are watched. Held for the whole of a watch or a change of membership.
    pub(super) bays: Mutex<Vec<Bay>>,
    pub(super) changes: Arc<AtomicU64>,
    pub(crate) shortages: Arc<Shortages>,
    pub(crate) doubts: Arc<Doubts>,
}

impl Disks {
    /// `terms.write` is whether the pool may be written, which the caller has decided.
    pub(super) fn new(machine: Arc<dyn Machine>, roster: Roster, terms: Terms) -> Self {
        let (pool, doubts) = (roster.pool, Arc::new(Doubts::new(Arc::clone(&machine))));
        for member in &roster.members {
            member.check.into_iter().for_each(|checked_to| doubts.resume(member.id, checked_to));
        }
        let state = State {
            roster,
            present: BTreeMap::new(),
            away: BTreeMap::new(),
            errors: BTreeMap::new(),
            in_epoch: Vec::new(),
            opening: Some(terms),
        };
        Self {
            machine,
            pool,
            writable: terms.write,
            salvage: terms.salvage,
            timeout: terms.timeout,
            state: RwLock::new(state),
            bays: Mutex::default(),
            changes: Arc::default(),
            shortages: Arc::default(),
            doubts,
        }
    }

    /// Makes a locked directory the present form of a member.
    pub(super) fn seat(
        &self,
        id: DiskId,
        bay: &Bay,
        directory: Arc<dyn Directory>,
        found: &Found,
    ) -> Arc<Disk> {
        let mut state = self.state.write();
        let was_blank = matches!(found.content, Content::Blank);
        if was_blank {
            state.errors.remove(&id);
            self.doubts.forget(id);
        }
        let disk = Arc::new(Disk {
            id,
            shards: names::shards(self.pool, id),
            path: bay.path.clone(),
            site: found.site,
            is_blank: AtomicBool::new(was_blank),
            wants_survey: AtomicBool::new(true),
            last_folder: Mutex::default(),
            directory,
            runner: Arc::<Runner>::clone(&bay.runner),
            errors: Arc::clone(state.errors.entry(id).or_default()),
            space: Mutex::new(found.space),
            fault: Mutex::new(None),
            in_service: AtomicBool::new(false),
            candidate: AtomicBool::new(self.writable),
            has_ballast: AtomicBool::new(false),
            filled_up: AtomicBool::new(false),
            is_blameless: AtomicBool::new(false),
            changes: Arc::clone(&self.changes),
            shortages: Arc::clone(&self.shortages),
            doubts: Arc::clone(&self.doubts),
        });
        if let Some(member) = state.roster.member_mut(id).filter(|_| was_blank) {
            member.born = None;
        }
        state.present.insert(id, Arc::clone(&disk));
        state.away.remove(&id);
        self.changes.fetch_add(1, SeqCst);
        disk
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
        self.changes.load(SeqCst)
    }

    pub(crate) fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.state.read().present.get(&id).cloned()
    }

    pub(crate) fn present(&self) -> Vec<Arc<Disk>> {
        self.state.read().present.values().cloned().collect()
    }

    pub(crate) fn seats(&self) -> Vec<Seat> {
        let state = self.state.read();
        let seat = |member: &Member| {
            let disk = state.present.get(&member.id).cloned();
            let errors =
                state.errors.get(&member.id).map(|errors| *errors.lock()).unwrap_or_default();
            let (path, absence, space) = match (&disk, state.away.get(&member.id)) {
                (Some(disk), _) => (disk.path.clone(), self.trouble(disk), state.share(disk)),
                (None, Some((path, absence))) => {
                    (path.clone(), Some(absence.clone()), Space::default())
                }
                (None, None) => {
                    (member.path().to_owned(), Some(Absence::Unlisted), Space::default())
                }
            };
            Seat { member: member.clone(), path, disk, absence, space, errors }
        };
        state.roster.members.iter().map(seat).collect()
    }

    fn trouble(&self, disk: &Disk) -> Option<Absence> {
        if disk.runner.is_stuck() {
            return Some(Absence::Hung);
        }
        let fault =
            || disk.fault.lock().clone().unwrap_or_else(|| "it is about to enter service".into());
        (self.writable && !disk.is_in_service()).then(|| Absence::Faulted(fault()))
    }

    /// Adds the errors that a disk had before the pool was opened.
    pub(crate) fn recall_errors(&self, id: DiskId, earlier: Errors) {
        let errors = Arc::clone(self.state.write().errors.entry(id).or_default());
        let Errors { read, write, checksum } = &mut *errors.lock();
        *read = read.saturating_add(earlier.read);
        *write = write.saturating_add(earlier.write);
        *checksum = checksum.saturating_add(earlier.checksum);
    }

    /// Asks the disks in service for their free space.
    pub(crate) fn measure(&self) {
        let serving = self.present().into_iter().filter(|disk| disk.is_in_service());
        let started: Vec<_> = serving.map(|disk| (disk.measure(), disk)).collect();
        for (pending, disk) in started {
            if let Some(error) = pending.wait().err().filter(|error| !is_shortage(error)) {
                disk.set_aside(error.to_string());
            }
        }
    }

    /// Lets go of every disk and its lock.
    pub(crate) fn release(&self) {
        let mut bays = self.bays.lock();
        let unlocks: Vec<_> =
            self.present().into_iter().map(|disk| (self.unseat(&disk), disk)).collect();
        for (unlock, disk) in unlocks {
            if let Err(error) = unlock.wait() {
                log::warn!("cannot unlock {}: {error}", disk.name());
            }
        }
        bays.clear();
    }

    /// Forgets a present disk, and starts to unlock it.
    pub(super) fn unseat(&self, disk: &Arc<Disk>) -> super::Pending<()> {
        disk.in_service.store(false, SeqCst);
        disk.candidate.store(false, SeqCst);
        self.state.write().present.remove(&disk.id);
        self.changes.fetch_add(1, SeqCst);
        disk.write(|directory| directory.unlock())
    }
}

impl State {
    /// Disks on one device get equal parts of it, so that it is not counted twice.
    fn share(&self, disk: &Disk) -> Space {
        let sharers =
            self.present.values().filter(|other| other.site.device == disk.site.device).count();
        // If all that are here share a device, so will those that are away.
        let sharers = if sharers > 1 && sharers == self.present.len() {
            sharers.max(
                self.roster.members.iter().filter(|member| member.role != Role::Vacated).count(),
            )
        } else {
            sharers
        } as u64;
        let space = *disk.space.lock();
        Space { total: space.total / sharers, free: space.free / sharers }
    }
}
