//! What the scrubber shows to others while it works.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::census::Census;
use super::plan::{Situation, Standing};
use super::report::{Progress, Task};
use crate::disk::{DiskId, Errors, Role, Seat, printable};
use crate::error::Result;
use crate::meta::InodeId;
use crate::volume::Volume;

pub(super) struct Meter {
    task: Task,
    done: u64,
    total: u64,
    /// When this run of the task began, and how much was done by then.
    start: (Duration, u64),
}

#[derive(Default)]
pub(super) struct Notes {
    /// `None` until the first is done.
    pub(super) census: Option<Arc<Census>>,
    /// The census is known to be out of date, or its damaged stripes have yet to be looked into.
    pub(super) counting: bool,
    /// The disks whose shards a census is listing for the first time since they came or lost one.
    pub(super) surveying: Vec<DiskId>,
    /// The census found repairs to make, and they are being made.
    pub(super) repairing: bool,
    pub(super) damaged: BTreeSet<InodeId>,
    pub(super) metadata_damaged: bool,
    /// Rot was seen in a pool that is only read.
    pub(super) unhealed: bool,
    /// Why the last step failed.
    pub(super) failure: Option<String>,
    /// The transaction that could not be made durable, and why.
    pub(super) commit_failure: Option<(u64, String)>,
    meter: Option<Meter>,
    away_since: BTreeMap<DiskId, Duration>,
}

pub(super) struct Board {
    pub(super) volume: Arc<Volume>,
    pub(super) notes: Mutex<Notes>,
    pub(super) stopping: AtomicBool,
}

impl Board {
    pub(super) fn new(volume: Arc<Volume>) -> Self {
        let earlier =
            volume.meta.read(|view| view.scan::<Errors>(DiskId(0)..=DiskId(u16::MAX), usize::MAX));
        let earlier = earlier
            .inspect_err(|error| log::warn!("cannot read the disks' error counts: {error}"))
            .unwrap_or_default();
        for (id, errors) in earlier {
            volume.disks.recall_errors(id, errors);
        }
        Self { volume, notes: Mutex::default(), stopping: AtomicBool::new(false) }
    }

    pub(super) fn uptime(&self) -> Duration {
        self.volume.disks.machine.uptime()
    }

    pub(super) fn situation(&self) -> Situation {
        let (seats, now) = (self.volume.disks.seats(), self.uptime());
        let away_since = &mut self.notes.lock().away_since;
        away_since.retain(|id, _| {
            seats.iter().any(|seat| seat.member.id == *id && seat.absence.is_some())
        });
        let standing = |seat: &Seat| {
            let (id, role, serving) = (seat.member.id, seat.member.role, seat.absence.is_none());
            let overdue = !serving
                && (role == Role::Vacated
                    || now.saturating_sub(*away_since.entry(id).or_insert(now))
                        >= self.volume.settings.spare_after);
            let trusted = serving && self.volume.disks.doubts.get(id).is_none();
            (id, Standing { role, present: seat.disk.is_some(), serving, trusted, overdue })
        };
        Situation {
            members: seats.iter().map(standing).collect(),
            geometry: self.volume.disks.geometry(),
        }
    }

    /// The paths of the damaged files that still have one, sorted.
    pub(super) fn damaged_files(&self) -> Vec<String> {
        let inodes = self.notes.lock().damaged.clone();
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

    /// Shows a task from now on, with this much of it done.
    pub(super) fn show(&self, task: Task, done: u64, total: u64) {
        let (now, meter) = (self.uptime(), &mut self.notes.lock().meter);
        let start = meter
            .as_ref()
            .filter(|meter| meter.task == task && meter.done <= done)
            .map_or((now, done), |meter| meter.start);
        *meter = Some(Meter { task, done, total: total.max(done), start });
    }

    pub(super) fn show_nothing(&self) {
        self.notes.lock().meter = None;
    }

    pub(super) fn progress(&self) -> Option<Progress> {
        let (now, notes) = (self.uptime(), self.notes.lock());
        let meter = notes.meter.as_ref()?;
        let rate = ((meter.done - meter.start.1) as f64
            / now.saturating_sub(meter.start.0).as_secs_f64().max(0.001)) as u64;
        Some(Progress {
            task: meter.task,
            bytes_done: meter.done,
            bytes_total: meter.total,
            bytes_per_second: rate,
            seconds_left: (meter.total - meter.done).checked_div(rate),
        })
    }
}
