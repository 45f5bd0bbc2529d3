//! The set of disks of an open pool: who is a member, who is present, and how much room there is.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::backend::{Directory, Machine, Space};
use super::examine::{Content, Found};
use super::label::{CheckpointId, DiskId, Epoch, Generation, Member, PoolId, Roster};
use super::names;
use super::paths::printable;
use super::present::{Disk, Errors};
use super::runner::Runner;
use super::shortage::Shortages;
use super::watch::Bay;
use crate::code::Geometry;
use crate::error::{Error, Result};

/// Why a member is not in service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Absence {
    /// Deleted, emptied, or not among the paths given.
    Missing,
    /// Its filesystem is gone or cannot be reached.
    Unplugged(String),
    /// Present and readable, but a write failed.
    Faulted(String),
    Hung,
    /// Its path holds something that must not be touched.
    Foreign(String),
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
}

pub(crate) struct Disks {
    pub(crate) machine: Arc<dyn Machine>,
    pub(crate) pool: PoolId,
    pub(super) writable: bool,
    pub(super) timeout: Duration,
    pub(super) state: RwLock<State>,
    /// The paths that are watched. Held for the whole of a watch or a change of membership.
    pub(super) bays: Mutex<Vec<Bay>>,
    pub(super) changes: Arc<AtomicU64>,
    pub(crate) shortages: Arc<Shortages>,
}

impl Disks {
    pub(super) fn new(
        machine: Arc<dyn Machine>,
        roster: Roster,
        writable: bool,
        timeout: Duration,
    ) -> Self {
        let pool = roster.pool;
        let state = State {
            roster,
            present: BTreeMap::new(),
            away: BTreeMap::new(),
            errors: BTreeMap::new(),
            in_epoch: Vec::new(),
        };
        Self {
            machine,
            pool,
            writable,
            timeout,
            state: RwLock::new(state),
            bays: Mutex::default(),
            changes: Arc::default(),
            shortages: Arc::default(),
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
        }
        let disk = Arc::new(Disk {
            id,
            shards: names::shards(self.pool, id),
            path: bay.path.clone(),
            site: found.site,
            was_blank,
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
            changes: Arc::clone(&self.changes),
            shortages: Arc::clone(&self.shortages),
        });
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
                    (member.path().to_owned(), Some(Absence::Missing), Space::default())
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
            if let Err(error) = pending.wait() {
                disk.set_aside(error.to_string());
            }
        }
    }

    /// How many of the members that matter fail a test.
    pub(crate) fn count_failing(&self, test: impl Fn(&Disk) -> bool) -> usize {
        let state = self.state.read();
        state.failing(&test).count()
    }

    /// Fails if more members fail the test than the pool may lose.
    pub(crate) fn require_quorum(&self, test: impl Fn(&Disk) -> bool) -> Result<()> {
        let state = self.state.read();
        let parity = state.roster.geometry.parity();
        if state.failing(&test).count() <= parity {
            return Ok(());
        }
        let name = |member: &Member| {
            printable(state.away.get(&member.id).map_or(member.path(), |(path, _)| path))
        };
        let is_full = |member: &&Member| {
            state.present.get(&member.id).is_some_and(|disk| disk.filled_up.load(SeqCst))
        };
        let full: Vec<String> = state.failing(&test).filter(is_full).map(name).collect();
        let names: Vec<String> = state.failing(&test).map(name).collect();
        if names.len().saturating_sub(full.len()) <= parity {
            return Err(Error::TooFewDisks(format!(
                "no room is left even for metadata: free some space on {}, or read the pool with -o ro",
                full.join(", ")
            )));
        }
        Err(Error::TooFewDisks(format!(
            "{} disks are missing or failing and the pool can lose only {parity}: bring back {}, or read what is left with -o ro,salvage",
            names.len(),
            names.join(", ")
        )))
    }

    /// Whether more than half of the members pass a test.
    pub(crate) fn has_majority(&self, test: impl Fn(&Disk) -> bool) -> bool {
        let state = self.state.read();
        2 * state.failing(&test).count() < state.roster.needed().count()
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
    fn failing<'a>(&'a self, test: &'a dyn Fn(&Disk) -> bool) -> impl Iterator<Item = &'a Member> {
        self.roster
            .needed()
            .filter(move |member| !self.present.get(&member.id).is_some_and(|disk| test(disk)))
    }

    /// Disks on one device get equal parts of it, so that it is not counted twice.
    fn share(&self, disk: &Disk) -> Space {
        let sharers =
            self.present.values().filter(|other| other.site.device == disk.site.device).count();
        // If all that are here share a device, so will those that are away.
        let sharers = if sharers > 1 && sharers == self.present.len() {
            sharers.max(self.roster.needed().count())
        } else {
            sharers
        } as u64;
        let space = *disk.space.lock();
        Space { total: space.total / sharers, free: space.free / sharers }
    }
}
