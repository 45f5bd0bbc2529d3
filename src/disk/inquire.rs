//! Answers questions about paths without opening a pool. Nothing is changed or locked, and no path
//! is waited for beyond the timeout.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::blank::{space_at, unusable};
use super::format::{Label, PoolId};
use super::listed::probe;
use super::probe::examine;
use crate::backend::{Executor, Machine, Space, printable};
use crate::code::Geometry;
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

/// The geometry in the newest label at these paths, if any has one.
pub(crate) fn geometry_in_labels(
    machine: Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Option<Geometry> {
    let probes = probe(&machine, paths, timeout);
    let labels = probes.iter().filter_map(|probe| probe.label_of(probe.pool()?));
    labels.max_by_key(|label| label.roster.rank()).map(|label| label.roster.geometry)
}

/// Where the label at `path` says that the disks of its pool are, but for paths that now hold another
/// pool. `None` without a label, and for a disk that was copied, moved or removed from its pool,
/// whose label names the paths of others.
pub(crate) fn paths_in_label(
    machine: Arc<dyn Machine>,
    path: &Path,
    timeout: Duration,
) -> Result<Option<Vec<PathBuf>>> {
    let (executor, owned) = (Executor::new(machine.threaded(), timeout), path.to_owned());
    let theirs = Arc::clone(&machine);
    let found = executor.start(move || examine(&*theirs, &owned)).wait();
    let found = found.map_err(|error| unusable(path, error))?;
    let is_home = |label: &&Label| label.roster.member(label.disk).is_some_and(|it| it.is_at(path));
    let Some(Label { disk, roster }) = found.label().filter(is_home) else { return Ok(None) };
    let own = roster.members.iter().filter(|member| !member.path_is_originals);
    let paths = own.map(|member| if member.id == *disk { path } else { member.path() });
    let may_open = |it: &&Path| *it == path || follow_or_warn(&*machine, it, roster.pool);
    let paths: Vec<PathBuf> = paths.filter(may_open).map(Path::to_owned).collect();
    let mut probes = probe(&machine, &paths, timeout);
    probes.retain(|probe| probe.pool().is_none_or(|pool| pool == roster.pool));
    let labels = probes.iter().filter_map(|probe| probe.label_of(roster.pool));
    let newest = labels.max_by_key(|label| label.roster.rank());
    let is_member = newest.is_none_or(|newest| newest.roster.member(*disk).is_some());
    Ok(is_member.then(|| probes.into_iter().map(|probe| probe.slot.path).collect()))
}

/// Whether a path that only a label names may be opened. If not, tells the user.
pub(super) fn follow_or_warn(machine: &dyn Machine, path: &Path, pool: PoolId) -> bool {
    let may_follow = machine.may_follow(path, pool.0);
    if !may_follow {
        log::warn!(
            "only the pool's label names {}, so no key is sent there: if that disk is yours, give its URL with the others",
            printable(path)
        );
    }
    may_follow
}
