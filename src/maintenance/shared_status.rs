//! What the background tasks share with other threads: their findings, their progress, their
//! timing, the history, and the flag that tells them to stop.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::census::Census;
use super::history::History;
use super::progress::Meter;
use super::situation::{MemberFacts, Situation};
use super::timing::Timing;
use crate::backend::printable;
use crate::disk::{Disk, DiskId, DiskKind, MemberState, MemberStatus};
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};
use crate::meta::InodeId;
use crate::volume::Volume;

/// No more damaged files than this are named.
pub(crate) const DAMAGED_MAX: usize = 10_000;

/// What background work has learnt about the pool. `status` is worked out from it.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    /// `None` until the first census is done.
    pub(crate) census: Option<Arc<Census>>,
    /// The census is known to be out of date, or salvage has yet to find out which files its
    /// damaged stripes affect.
    pub(super) counting: bool,
    /// The disks that the census under way is surveying because they have just arrived or lost a
    /// shard. They do not count toward the tolerance until it is done.
    pub(super) surveying: Vec<DiskId>,
    /// The census found repairs to make, and they are being made.
    pub(crate) repairing: bool,
    /// The files known to have bytes that cannot be read.
    pub(crate) damaged: BTreeSet<InodeId>,
    pub(crate) metadata_damaged: bool,
    /// A bad block was found, and cannot be healed because the pool is open read-only.
    pub(crate) unhealed: bool,
}

pub(crate) struct SharedStatus {
    pub(super) volume: Arc<Volume>,
    pub(crate) findings: Mutex<Findings, rank::Findings>,
    pub(crate) meter: Meter,
    pub(crate) history: History,
    timing: Mutex<Timing>,
    /// For each member that is out of service, the uptime at which that was first noticed.
    away_since: Mutex<BTreeMap<DiskId, Duration>>,
    stopping: AtomicBool,
}

impl SharedStatus {
    pub(crate) fn new(volume: Arc<Volume>) -> Self {
        let meter = Meter::new(Arc::clone(&volume.disks().machine));
        let timing = Mutex::new(Timing::from(&volume.settings));
        let (findings, history, away_since, stopping) = Default::default();
        Self { volume, findings, meter, history, timing, away_since, stopping }
    }

    pub(crate) fn timing(&self) -> Timing {
        *self.timing.lock()
    }

    pub(crate) fn change_timing(&self, change: impl FnOnce(&mut Timing)) {
        change(&mut self.timing.lock());
    }

    /// Adds an entry to the history.
    pub(crate) fn note(&self, event: &str, message: impl Into<String>) {
        self.history.note(&self.volume, event, message.into());
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.volume.disks().machine.uptime()
    }

    /// Tells long steps to end early, because the pool is being closed.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// The members and the geometry as they are now.
    pub(crate) fn situation(&self) -> Situation {
        let (disks, now, timing) = (self.volume.disks(), self.uptime(), self.timing());
        let members = disks.members();
        let mut since = self.away_since.lock();
        let away = members.iter().filter(|member| member.absence.is_some());
        *since =
            away.map(|member| (member.id, since.get(&member.id).copied().unwrap_or(now))).collect();
        let away_since = since.clone();
        drop(since);
        let facts = |member: &MemberStatus| {
            let (state, serving) = (member.state, member.absence.is_none());
            let kind = member.kind;
            let overdue = kind == DiskKind::Data
                && away_since.get(&member.id).is_some_and(|since| {
                    state == MemberState::Vacated
                        || now.saturating_sub(*since) >= timing.spare_after
                });
            let trusted = serving && disks.doubts().get(member.id).is_none();
            (
                member.id,
                MemberFacts {
                    kind,
                    state,
                    present: member.disk.is_some(),
                    serving,
                    trusted,
                    overdue,
                },
            )
        };
        Situation {
            members: members.iter().map(facts).collect(),
            geometry: disks.geometry(),
            recompression: self.volume.recompression(),
        }
    }

    /// The disks that a census may survey. In a pool open for writing a survey changes records and
    /// deletes files, so it needs a disk in service and a quorum.
    pub(super) fn surveyable(&self) -> Vec<Arc<Disk>> {
        let mut disks = self.volume.disks().present();
        if self.volume.disks().is_writable() {
            let writable = self.volume.require_writable().is_ok();
            disks.retain(|disk| writable && disk.is_in_service());
        }
        disks
    }

    /// Whether a disk that could be surveyed now is waiting for that.
    pub(super) fn wants_survey(&self) -> bool {
        self.surveyable().iter().any(|disk| self.volume.store().requests.wants_survey(disk))
    }

    /// Whether something has happened that the last census does not know of.
    pub(crate) fn is_counting(&self) -> bool {
        // A census sets `counting` and then clears the requests. Reading them in the opposite order
        // means that at least one of the two is seen.
        let requested = self.volume.store().requests.wants_census() || self.wants_survey();
        let (situation, findings) = (self.situation(), self.findings.lock());
        requested
            || findings.counting
            || findings.census.as_ref().is_none_or(|census| census.situation != situation)
    }

    /// The disks that have come, or lost a shard, and whose shards the census has yet to list.
    pub(crate) fn unsurveyed(&self) -> Vec<DiskId> {
        // A census moves each disk from the requests to `surveying`. Reading the requests first
        // means that a disk on its way between the two is not missed.
        let disks = self.volume.disks().present().into_iter();
        let requested = disks.filter(|disk| self.volume.store().requests.wants_survey(disk));
        let mut unsurveyed: Vec<DiskId> = requested.map(|disk| disk.id).collect();
        unsurveyed.extend(&self.findings.lock().surveying);
        unsurveyed
    }

    /// Clears the list of damaged files if every one of them is gone. Returns whether it did.
    pub(super) fn forget_deleted_damage(&self) -> bool {
        let damaged = self.findings.lock().damaged.clone();
        let is_gone = |id: &InodeId| matches!(self.volume.attributes(*id), Err(Error::Posix(_)));
        let all_gone = !damaged.is_empty() && damaged.iter().all(is_gone);
        if all_gone {
            self.findings.lock().damaged.clear();
        }
        all_gone
    }

    /// The paths of the damaged files that still have one, sorted.
    pub(crate) fn damaged_files(&self) -> Vec<String> {
        let inodes = self.findings.lock().damaged.clone();
        let name = |id: InodeId| -> Option<String> {
            let path: Result<_> = self.volume.path_of(id);
            path.map_or_else(
                |_| Some(format!("/<inode {}>", id.0)),
                |path| path.map(|path| printable(&path)),
            )
        };
        let mut files: Vec<String> = inodes.into_iter().filter_map(name).collect();
        files.sort_unstable();
        files
    }
}
