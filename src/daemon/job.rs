//! What a command asks of a pool. The same code runs it in the daemon and offline.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::snapshots::{SnapshotJob, SnapshotOutcome};
use crate::crypto::SecretPrint;
use crate::error::{Error, Result};
use crate::maintenance::{Depth, Progress};
use crate::service::{
    DiskIo, HistoryLine, KeyChange, PoolState, RepairReport, Rooms, ScrubReport, Service, Setting,
    Shape, Status, WrappedKey,
};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Job {
    Status,
    Repair,
    Scrub,
    Change(Change),
    /// Waits for the work that changes have left to do.
    Settle,
    BeginRepair,
    BeginScrub,
    PauseScrub,
    CancelScrub,
    /// Forgets the error counts of this disk, or of all.
    Clear(Option<OsString>),
    Set(NewSettings),
    History,
    IoCounts,
    Rooms,
    /// Puts all that was written into shards, so that it can be read back from the disks.
    Seal,
    Snapshot(SnapshotJob),
    WrappedKey,
    /// With the file of the new key, if it has one, and its print.
    ChangeKey(KeyChange, Option<OsString>, SecretPrint),
    /// Like `Scrub` and `BeginScrub`, which only list buckets.
    DownloadingScrub,
    BeginDownloadingScrub,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct NewSettings {
    pub(crate) settings: Vec<Setting>,
    /// The change as the history is to tell it.
    pub(crate) described: String,
}

/// Paths are resolved, and are `OsString` because serde refuses a `PathBuf` that is not UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Add(OsString),
    AddMetadataOnly(OsString),
    Remove(OsString),
    Replace { old: OsString, new: OsString },
    Convert(Shape),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Status(Box<Status>),
    Repaired(RepairReport),
    Scrubbed(ScrubReport),
    /// The change is recorded, and any work that it makes goes on in the background.
    Changed,
    Settled(PoolState),
    History(Vec<HistoryLine>),
    IoCounts(Vec<DiskIo>),
    Rooms(Rooms),
    Snapshot(SnapshotOutcome),
    WrappedKey(WrappedKey),
    /// With the disks that may still have the old key.
    KeyChanged(Vec<String>),
}

impl Job {
    /// Whether it changes nothing, so that the pool may be opened read-only for it.
    pub(crate) fn only_looks(&self) -> bool {
        matches!(self, Self::Status | Self::History | Self::IoCounts | Self::Rooms)
            || matches!(self, Self::WrappedKey | Self::Snapshot(SnapshotJob::List))
    }

    /// The paths that it names as disks.
    pub(super) fn disks(&self) -> Vec<PathBuf> {
        match self {
            Self::Change(
                Change::Add(disk) | Change::AddMetadataOnly(disk) | Change::Remove(disk),
            )
            | Self::Clear(Some(disk)) => {
                vec![disk.into()]
            }
            Self::Change(Change::Replace { old, new }) => vec![old.into(), new.into()],
            _ => Vec::new(),
        }
    }

    /// Runs the job, and calls `on_progress` a few times a second until it is done.
    pub(crate) fn run(
        &self,
        service: &Service,
        on_progress: impl FnMut(Option<Progress>),
    ) -> Result<Outcome> {
        self.run_after(|| (), service, on_progress)
    }

    /// Like `run`, after `prepare`, which may take long too.
    pub(super) fn run_after(
        &self,
        prepare: impl FnOnce() + Send,
        service: &Service,
        mut on_progress: impl FnMut(Option<Progress>),
    ) -> Result<Outcome> {
        std::thread::scope(|scope| {
            let work = || {
                prepare();
                self.perform(service)
            };
            let (done, outcome) = mpsc::channel();
            std::thread::Builder::new()
                .name("job".into())
                .spawn_scoped(scope, move || drop(done.send(work())))
                .map_err(|error| Error::io("cannot start a thread", error))?;
            loop {
                match outcome.recv_timeout(PROGRESS_INTERVAL) {
                    Ok(outcome) => return outcome,
                    Err(RecvTimeoutError::Timeout) => on_progress(service.progress()),
                    Err(RecvTimeoutError::Disconnected) => unreachable!("a panic ends the process"),
                }
            }
        })
    }

    fn perform(&self, service: &Service) -> Result<Outcome> {
        let changed = |result: Result<()>| result.map(|()| Outcome::Changed);
        match self {
            Self::Status => Ok(Outcome::Status(Box::new(service.status()))),
            Self::Repair => service.repair().map(Outcome::Repaired),
            Self::Scrub => service.scrub_to(Depth::List).map(Outcome::Scrubbed),
            Self::DownloadingScrub => service.scrub().map(Outcome::Scrubbed),
            Self::Change(change) => match change {
                Change::Add(disk) => service.add(Path::new(disk)),
                Change::AddMetadataOnly(disk) => service.add_metadata_only(Path::new(disk)),
                Change::Remove(disk) => service.remove(Path::new(disk)),
                Change::Replace { old, new } => service.replace(Path::new(old), Path::new(new)),
                Change::Convert(shape) => service.convert(*shape),
            }
            .map(|()| Outcome::Changed),
            Self::Settle => service.settle().map(Outcome::Settled),
            Self::BeginRepair => changed(service.begin_repair()),
            Self::BeginScrub => changed(service.begin_scrub(Depth::List)),
            Self::BeginDownloadingScrub => changed(service.begin_scrub(Depth::Download)),
            Self::PauseScrub => changed(service.pause_scrub()),
            Self::CancelScrub => changed(service.cancel_scrub()),
            Self::Clear(disk) => changed(service.clear_errors(disk.as_ref().map(Path::new))),
            Self::Set(new) => {
                service.set(&new.settings)?;
                service.note("set", format!("set {}", new.described));
                Ok(Outcome::Changed)
            }
            Self::History => service.history().map(Outcome::History),
            Self::IoCounts => Ok(Outcome::IoCounts(service.io_counts())),
            Self::Rooms => Ok(Outcome::Rooms(service.rooms())),
            Self::WrappedKey => service.wrapped_key().map(Outcome::WrappedKey),
            Self::ChangeKey(change, file, print) => {
                service.note_key(file.clone(), Some(*print));
                service.change_key(change).map(Outcome::KeyChanged)
            }
            Self::Seal => changed(service.seal()),
            Self::Snapshot(job) => job.perform(service).map(Outcome::Snapshot),
        }
    }
}
