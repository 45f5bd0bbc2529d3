//! Answers questions about paths without opening a pool. Nothing is changed or locked, and no path
//! is waited for beyond the timeout.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::blank::{space_at, unusable};
use super::probe::examine;
use crate::backend::{Executor, Machine, Space};
use crate::error::Result;

/// The space that each path has, or would have, as a disk. Paths on one filesystem get equal parts.
pub(crate) fn measure_paths(
    machine: Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Result<Vec<Space>> {
    let start = |path: &PathBuf| {
        let executor = Executor::new(machine.threaded(), timeout);
        let (machine, path) = (Arc::clone(&machine), path.clone());
        executor.start(move || Ok((machine.site(&path)?.device, space_at(&*machine, &path))))
    };
    let started: Vec<_> = paths.iter().map(start).collect();
    let mut measured = Vec::new();
    for (path, pending) in paths.iter().zip(started) {
        let (device, space) = pending.wait().map_err(|error| unusable(path, error))?;
        measured.push((device, space?));
    }
    let share = |(device, space): &(u64, Space)| {
        let sharers = measured.iter().filter(|(other, _)| other == device).count() as u64;
        Space { total: space.total / sharers, free: space.free / sharers }
    };
    Ok(measured.iter().map(share).collect())
}

/// Where the label at `path` says that the disks of its pool are. `None` without a label, and for a
/// disk that was copied or moved, whose label names the paths of others.
pub(crate) fn paths_in_label(
    machine: Arc<dyn Machine>,
    path: &Path,
    timeout: Duration,
) -> Result<Option<Vec<PathBuf>>> {
    let (executor, owned) = (Executor::new(machine.threaded(), timeout), path.to_owned());
    let found = executor.start(move || examine(&*machine, &owned)).wait();
    let found = found.map_err(|error| unusable(path, error))?;
    Ok(found.label().and_then(|label| {
        label.roster.member(label.disk).filter(|member| member.path() == path)?;
        let own = label.roster.members.iter().filter(|member| !member.path_is_originals);
        Some(own.map(|member| member.path().to_owned()).collect())
    }))
}
