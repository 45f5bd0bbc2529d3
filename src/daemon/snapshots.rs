//! What the `snapshot` commands ask of a pool, and its answers. The answers are also the JSON that
//! programs read: keys may be added, never renamed or removed.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::backend::printable;
use crate::error::{Error, Result};
use crate::service::{Service, listed};
use crate::volume::{Difference, DifferenceKind};

/// How many differences are sent together, and how many more may wait.
const BATCH: usize = 256;
/// How often a batch is sent, even an empty one, as a sign of life.
const INTERVAL: Duration = Duration::from_millis(250);
/// How many names an entry of the history gives.
const NAMES_NOTED: usize = 3;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotJob {
    Create(Option<String>),
    List,
    Delete(Vec<String>),
    RollBack(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotOutcome {
    /// `directory` is the name in the root under which the snapshots are found.
    Created {
        name: String,
        directory: String,
        /// Why it may lack the latest writes through mappings.
        why_unflushed: Option<String>,
    },
    Listed(Vec<SnapshotLine>),
    Deleted,
    /// `kept` is the snapshot of the state from before.
    RolledBack {
        kept: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotLine {
    pub(crate) name: String,
    /// Seconds since 1970.
    pub(crate) taken_at: u64,
    pub(crate) scheduled: bool,
    /// What deleting it, and no other, would free.
    pub(crate) bytes_unique: u64,
}

/// Paths are in the form that `printable` gives them.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DifferenceLine {
    pub(crate) change: String,
    pub(crate) path: String,
    /// The old path of what was renamed.
    pub(crate) from: Option<String>,
    pub(crate) directory: bool,
}

impl From<Difference> for DifferenceLine {
    fn from(Difference { path, kind, is_directory }: Difference) -> Self {
        let (change, from) = match kind {
            DifferenceKind::Added => ("added", None),
            DifferenceKind::Removed => ("removed", None),
            DifferenceKind::Changed => ("changed", None),
            DifferenceKind::Renamed { from } => ("renamed", Some(printable(&from))),
        };
        Self { change: change.into(), path: printable(&path), from, directory: is_directory }
    }
}

impl SnapshotJob {
    pub(super) fn perform(&self, service: &Service) -> Result<SnapshotOutcome> {
        Ok(match self {
            Self::Create(name) => {
                let name = service.create_snapshot(name.as_deref(), None)?.name;
                service.note("snapshot_created", format!("took the snapshot {name}"));
                let directory = service.volume().settings.snapshot_directory.clone();
                SnapshotOutcome::Created { name, directory, why_unflushed: None }
            }
            Self::List => {
                let snapshots = service.snapshots_with_sizes()?.into_iter();
                let lines = snapshots.map(|(snapshot, bytes_unique)| SnapshotLine {
                    name: snapshot.name,
                    taken_at: snapshot.taken.seconds.max(0).unsigned_abs(),
                    scheduled: snapshot.period.is_some(),
                    bytes_unique,
                });
                SnapshotOutcome::Listed(lines.collect())
            }
            Self::Delete(names) => {
                service.delete_snapshots(&names.iter().map(String::as_str).collect::<Vec<_>>())?;
                service.note("snapshot_deleted", format!("deleted {}", name_some(names)));
                SnapshotOutcome::Deleted
            }
            Self::RollBack(name) => {
                let kept = service.roll_back(name, None)?.name;
                let message = format!("rolled back to {name}, and kept the state before as {kept}");
                service.note("rollback", message);
                SnapshotOutcome::RolledBack { kept }
            }
        })
    }
}

/// Names a few snapshots, and counts many.
pub(crate) fn name_some(names: &[String]) -> String {
    match names {
        [name] => format!("the snapshot {name}"),
        _ if names.len() <= NAMES_NOTED => format!("the snapshots {}", listed(names)),
        _ => format!("{} snapshots", names.len()),
    }
}

/// Gives `send` the differences in batches, a few times a second at least. The walk waits for
/// `send`, so memory is bounded, and ends when that fails.
pub(super) fn send_differences(
    service: &Service,
    (old, new): (&str, Option<&str>),
    mut send: impl FnMut(Vec<DifferenceLine>) -> Result<()>,
) -> Result<()> {
    std::thread::scope(|scope| {
        let (sender, found) = mpsc::sync_channel(BATCH);
        let walk = move || {
            service.diff_snapshots(old, new, &mut |difference| {
                sender.send(DifferenceLine::from(difference)).map_err(|_| Error::Closed)
            })
        };
        let walker = std::thread::Builder::new().name("diff".into()).spawn_scoped(scope, walk);
        let walker = walker.map_err(|error| Error::io("cannot start a thread", error))?;
        let mut is_done = false;
        while !is_done {
            let (mut batch, deadline) = (Vec::new(), Instant::now() + INTERVAL);
            while batch.len() < BATCH {
                match found.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                    Ok(line) => batch.push(line),
                    Err(why) => {
                        is_done = why == RecvTimeoutError::Disconnected;
                        break;
                    }
                }
            }
            send(batch)?;
        }
        walker.join().expect("a panic ends the process")
    })
}
