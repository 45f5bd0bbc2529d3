//! What a command asks of a pool. The same code runs it in the daemon and offline.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::maintenance::Progress;
use crate::service::{PoolState, RepairReport, ScrubReport, Service, Shape, Status};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Job {
    Status,
    Repair,
    Scrub,
    Change(Change),
    /// Waits for the work that changes have left to do.
    Settle,
}

/// Paths are resolved, and are `OsString` because serde refuses a `PathBuf` that is not UTF-8.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Change {
    Add(OsString),
    Remove(OsString),
    Replace { old: OsString, new: OsString },
    Convert(Shape),
}

impl Change {
    pub(super) fn disks(&self) -> Vec<PathBuf> {
        match self {
            Self::Add(disk) | Self::Remove(disk) => vec![disk.into()],
            Self::Replace { old, new } => vec![old.into(), new.into()],
            Self::Convert(_) => Vec::new(),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    Status(Box<Status>),
    Repaired(RepairReport),
    Scrubbed(ScrubReport),
    /// The change is recorded, and its work goes on in the background.
    Changed,
    Settled(PoolState),
}

impl Job {
    /// Runs the job, and calls `on_progress` a few times a second until it is done.
    pub(crate) fn run(
        &self,
        service: &Service,
        mut on_progress: impl FnMut(Option<Progress>),
    ) -> Result<Outcome> {
        std::thread::scope(|scope| {
            let (done, outcome) = mpsc::channel();
            std::thread::Builder::new()
                .name("job".into())
                .spawn_scoped(scope, move || drop(done.send(self.perform(service))))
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
        match self {
            Self::Status => Ok(Outcome::Status(Box::new(service.status()))),
            Self::Repair => service.repair().map(Outcome::Repaired),
            Self::Scrub => service.scrub().map(Outcome::Scrubbed),
            Self::Change(change) => match change {
                Change::Add(disk) => service.add(Path::new(disk)),
                Change::Remove(disk) => service.remove(Path::new(disk)),
                Change::Replace { old, new } => service.replace(Path::new(old), Path::new(new)),
                Change::Convert(shape) => service.convert(*shape),
            }
            .map(|()| Outcome::Changed),
            Self::Settle => service.settle().map(Outcome::Settled),
        }
    }
}
