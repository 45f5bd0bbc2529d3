//! Looks at the paths that a pool is being opened with, finds whose they are, and locks them.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::format::{DiskId, Label, PoolId, Roster, names};
use super::probe::{Content, Found, examine, examine_open, in_use};
use super::set::DiskSlot;
use super::unlock::Claim;
use crate::backend::{Locked, Machine, Open, Pending, is_shortage, printable};
use crate::crypto::Keys;
use crate::error::{Error, Result};

/// How many times, and how far apart, to retry the locks that another process holds. It may be just
/// about to release them.
const LOCK_TRIES: usize = 20;
const LOCK_POLL: Duration = Duration::from_millis(50);

/// One path that the pool is being opened with, and what was found there.
pub(super) struct Probe {
    pub(super) slot: DiskSlot,
    pub(super) resolved: PathBuf,
    pub(super) found: io::Result<Found>,
    /// Set if another process holds its lock.
    pub(super) taken: Option<Locked>,
}

impl Probe {
    /// Whether it is a disk that has neither a label nor a root.
    pub(super) fn has_only_shards(&self) -> bool {
        matches!(self.found, Ok(Found { content: Content::Disk { written: None, .. }, .. }))
    }

    fn found(&self) -> Option<&Found> {
        self.found.as_ref().ok()
    }

    /// The pool that it is a disk of, if any.
    pub(super) fn pool(&self) -> Option<PoolId> {
        match self.found()?.content {
            Content::Disk { pool, .. } => Some(pool),
            _ => None,
        }
    }

    pub(super) fn disk_of(&self, wanted: PoolId) -> Option<DiskId> {
        match self.found()?.content {
            Content::Disk { pool, id, .. } if pool == wanted => Some(id),
            _ => None,
        }
    }

    pub(super) fn label_of(&self, pool: PoolId) -> Option<&Label> {
        self.found()?.label().filter(|label| label.roster.pool == pool)
    }

    pub(super) fn name(&self) -> String {
        printable(&self.slot.path)
    }
}

/// Looks at all paths at once, so that several hung disks cost one timeout.
pub(super) fn probe(
    machine: &Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Vec<Probe> {
    let start = |path: &PathBuf| {
        let slot = DiskSlot::new(path, &**machine, timeout);
        let (machine, path) = (Arc::clone(machine), path.clone());
        let pending =
            slot.executor.start(move || Ok((machine.resolve(&path), examine(&*machine, &path))));
        (slot, pending)
    };
    let started: Vec<_> = paths.iter().map(start).collect();
    let finish = |(slot, pending): (DiskSlot, Pending<_>)| {
        let (resolved, found) =
            pending.wait().unwrap_or_else(|error| (slot.path.clone(), Err(error)));
        Probe { slot, resolved, found, taken: None }
    };
    started.into_iter().map(finish).collect()
}

/// The pool that most of the directories belong to.
pub(super) fn choose_pool(probes: &[Probe]) -> Result<PoolId> {
    let mut pools: BTreeMap<PoolId, Vec<String>> = BTreeMap::new();
    for probe in probes {
        match probe.found.as_ref().map(|found| &found.content) {
            Ok(newer @ Content::Newer(_)) => {
                return Err(Error::Refused(format!(
                    "{} {}: upgrade detfs",
                    probe.name(),
                    newer.describe()
                )));
            }
            Ok(Content::Disk { pool, .. }) => pools.entry(*pool).or_default().push(probe.name()),
            _ => {}
        }
    }
    let mut ranked: Vec<_> = pools.into_iter().collect();
    ranked.sort_by_key(|(_, names)| std::cmp::Reverse(names.len()));
    match ranked.as_slice() {
        [(_, one), (_, other), ..] if one.len() == other.len() => Err(Error::Refused(format!(
            "{} and {} belong to different pools: give the disks of one",
            one.join(", "),
            other.join(", ")
        ))),
        [(pool, _), ..] => Ok(*pool),
        [] => Err(Error::Refused(match probes.iter().find_map(|probe| Some((probe, probe.found.as_ref().err()?))) {
            Some((probe, error)) => format!("no pool found, and {} cannot be read: {error}", probe.name()),
            None if probes.iter().all(|probe| crate::backend::is_url(&probe.slot.path)) => "these buckets hold no pool: check the prefixes in their URLs, or make one with `detfs init` or `mount --create`".into(),
            None => "these directories hold no pool: check that the disks are mounted, or make one with `detfs init` or `mount --create`".into(),
        })),
    }
}

/// Locks the pool's directories. Fails if another process holds more of them than `check_taken`
/// allows, and otherwise retries those few for a moment.
pub(super) fn lock(
    machine: &Arc<dyn Machine>,
    probes: &mut [Probe],
    pool: PoolId,
    how: Open,
) -> Result<()> {
    lock_each(machine, probes, pool, how, |_| true);
    check_taken(probes, pool)?;
    for _ in 0..LOCK_TRIES {
        let is_in_use = |probe: &Probe| probe.taken == Some(Locked::InUse);
        if machine.threaded() && probes.iter().any(is_in_use) {
            std::thread::sleep(LOCK_POLL);
            lock_each(machine, probes, pool, how, is_in_use);
        }
    }
    Ok(())
}

/// Tries to lock each of the pool's directories that is `wanted`, and examines it again once
/// locked, since the last holder may have changed it.
pub(super) fn lock_each(
    machine: &Arc<dyn Machine>,
    probes: &mut [Probe],
    pool: PoolId,
    how: Open,
    wanted: fn(&Probe) -> bool,
) {
    for probe in probes.iter_mut().filter(|probe| probe.disk_of(pool).is_some() && wanted(probe)) {
        let Some(directory) = probe.found.as_ref().ok().and_then(|found| found.directory.clone())
        else {
            continue;
        };
        let (machine, path) = (Arc::clone(machine), probe.slot.path.clone());
        let locked = probe.slot.executor.start(move || {
            Ok(match directory.lock(names::LABELS[0], how)? {
                locked if locked.is_held() => {
                    Ok(examine_open(&*machine, &path, Some(directory), None)?)
                }
                refused => Err(refused),
            })
        });
        probe.taken = None;
        match locked.wait() {
            Ok(Ok(found)) => probe.found = Ok(found),
            Ok(Err(refused)) => probe.taken = Some(refused),
            Err(error) => probe.found = Err(error),
        }
    }
}

pub(super) fn claims(probes: &[Probe], wanted: PoolId) -> Vec<Claim<'_>> {
    let claim = |probe| match &Probe::found(probe)?.content {
        Content::Disk { pool, label, wrappings, .. } if *pool == wanted => {
            Some(Claim { disk: probe.name(), has_label: label.is_some(), wrappings })
        }
        _ => None,
    };
    probes.iter().filter_map(claim).collect()
}

/// Examines the disks of an encrypted pool again, with its keys. Nothing is kept of what their
/// labels said before.
pub(super) fn authenticate(
    machine: &Arc<dyn Machine>,
    probes: &mut [Probe],
    keys: Option<&Arc<Keys>>,
) -> Result<()> {
    let Some(keys) = keys else { return Ok(()) };
    let start = |probe: &Probe| {
        probe.disk_of(PoolId(keys.pool))?;
        let (directory, path) = (probe.found()?.directory.clone(), probe.slot.path.clone());
        let (machine, keys) = (Arc::clone(machine), Arc::clone(keys));
        Some(
            probe
                .slot
                .executor
                .start(move || examine_open(&*machine, &path, directory, Some(&keys))),
        )
    };
    let started: Vec<_> = probes.iter().map(start).collect();
    for (probe, pending) in probes.iter_mut().zip(started) {
        pending.into_iter().for_each(|pending| probe.found = pending.wait());
    }
    check_shortage(probes)
}

/// Fails if a path could not be examined for lack of descriptors or memory, so that its disk is not
/// taken for missing.
pub(super) fn check_shortage(probes: &[Probe]) -> Result<()> {
    probes.iter().try_for_each(|probe| match &probe.found {
        Err(error) if is_shortage(error) => Err(Error::io(
            format!("this machine lacks the descriptors or memory to open {}", probe.name()),
            io::Error::new(error.kind(), error.to_string()),
        )),
        _ => Ok(()),
    })
}

/// How many voters this process has found and locked.
pub(super) fn count_locked(probes: &[Probe], roster: &Roster) -> usize {
    let is_locked = |id| {
        probes.iter().any(|probe| probe.taken.is_none() && probe.disk_of(roster.pool) == Some(id))
    };
    roster.voters().filter(|member| is_locked(member.id)).count()
}

/// Fails if another process holds too many of the disks' locks.
///
/// A daemon whose disk hangs cannot exit, and keeps that disk's lock. Such disks count as away,
/// provided that we hold enough voters to write the pool, and so many that the other process
/// cannot.
pub(super) fn check_taken(probes: &[Probe], pool: PoolId) -> Result<()> {
    let Some((taken, refusal)) =
        probes.iter().find_map(|probe| Some((probe, probe.taken.as_ref()?)))
    else {
        return Ok(());
    };
    let labels = probes.iter().filter_map(|probe| probe.label_of(pool));
    let newest = labels.max_by_key(|label| label.roster.rank());
    let suffices = newest.is_some_and(|Label { roster, .. }| {
        let (locked, parity) = (count_locked(probes, roster), roster.geometry.parity());
        locked > parity && locked + parity >= roster.voters().count()
    });
    if suffices { Ok(()) } else { Err(in_use(&taken.slot.path, refusal)) }
}
