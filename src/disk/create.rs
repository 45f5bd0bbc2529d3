//! Makes the disks of a new pool.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::backend::{Machine, Space};
use super::bare::refuse_bare;
use super::examine::{Content, Found, check_distinct, examine, in_use};
use super::ids::{CheckpointId, DiskId, Epoch, PoolId};
use super::paths::printable;
use super::pool::{Disks, Terms};
use super::roster::{MEMBERS_MAX, Member, Roster};
use super::runner::Runner;
use super::watch::Bay;
use crate::code::Geometry;
use crate::error::{Error, Result};

const DISK_MIN_BYTES: u64 = 4 << 20;

fn unusable(path: &Path, error: io::Error) -> Error {
    Error::io(format!("cannot use {} as a disk", printable(path)), error)
}

pub(super) fn examine_or_fail(machine: &dyn Machine, path: &Path) -> Result<Found> {
    examine(machine, path).map_err(|error| unusable(path, error))
}

/// Whether any of the directories is a disk of some pool. One that hangs or cannot be read must
/// not keep the others from being mounted, so the first to say yes decides.
pub(crate) fn holds_pool(
    machine: Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Result<bool> {
    const TURN: Duration = Duration::from_millis(10);
    let start = |path: &PathBuf| {
        let runner = Runner::new(machine.threaded(), timeout);
        let (machine, path) = (Arc::clone(&machine), path.clone());
        runner.start(move || examine(&*machine, &path).map(|found| found.content))
    };
    let mut waiting: VecDeque<_> = paths.iter().map(|path| (path, start(path))).collect();
    let mut failure = None;
    while let Some((path, pending)) = waiting.pop_front() {
        match pending.wait_for(TURN) {
            Ok(Ok(Content::Disk { .. } | Content::Newer(_))) => return Ok(true),
            Ok(Ok(_)) => {}
            Ok(Err(error)) => failure = Some(unusable(path, error)),
            Err(pending) => waiting.push_back((path, pending)),
        }
    }
    failure.map_or(Ok(false), Err)
}

/// Refuses a directory that holds anything.
pub(super) fn require_blank(path: &Path, found: &Found) -> Result<()> {
    match &found.content {
        Content::Blank => Ok(()),
        other => Err(Error::Refused(format!(
            "{} {}: give an empty directory",
            printable(path),
            other.describe()
        ))),
    }
}

/// Refuses a filesystem whose reserve could not hold a journal and a checkpoint. One that tells no
/// size passes.
pub(super) fn require_size(path: &Path, space: Space) -> Result<()> {
    if (1..DISK_MIN_BYTES).contains(&space.total) {
        return Err(Error::Refused(format!(
            "{} is on a filesystem of {} KiB: a disk needs at least {} KiB",
            printable(path),
            space.total >> 10,
            DISK_MIN_BYTES >> 10
        )));
    }
    Ok(())
}

/// The space of the filesystem that a directory is on, or would be made on.
pub(super) fn space_at(machine: &dyn Machine, path: &Path) -> Result<Space> {
    let nearest = path.ancestors().find_map(|ancestor| machine.open_directory(ancestor).ok());
    let space = nearest.map_or(Ok(Space::default()), |directory| directory.space());
    space.map_err(|error| Error::io(format!("cannot measure {}", printable(path)), error))
}

/// Makes a directory if need be, and locks it while it is still blank.
pub(super) fn claim(machine: &dyn Machine, path: &Path) -> Result<Found> {
    let failed = |error| Error::io(format!("cannot make {} a disk", printable(path)), error);
    machine.create_directory(path).map_err(failed)?;
    let directory = machine.open_directory(path).map_err(failed)?;
    if !directory.try_lock().map_err(failed)? {
        return Err(in_use(path));
    }
    super::examine::examine_open(machine, path, Some(directory)).map_err(failed)
}

impl Disks {
    /// Claims blank directories as the candidates of a new pool. Nothing is labelled yet.
    pub(crate) fn create(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        geometry: Geometry,
        timeout: Duration,
    ) -> Result<Self> {
        if paths.len() < geometry.n() || paths.len() > MEMBERS_MAX {
            return Err(Error::Invalid(format!(
                "a pool of width {0} needs from {0} to {MEMBERS_MAX} directories, not {1}",
                geometry.n(),
                paths.len()
            )));
        }
        let resolved: Vec<PathBuf> = paths.iter().map(|path| machine.resolve(path)).collect();
        check_distinct(resolved.iter().map(PathBuf::as_path))?;
        for path in paths {
            require_blank(path, &examine_or_fail(&*machine, path)?)?;
            refuse_bare(&*machine, path)?;
            require_size(path, space_at(&*machine, path)?)?;
        }
        let mut claimed = Vec::new();
        for (number, path) in (0..).zip(paths) {
            let found = claim(&*machine, path)?;
            require_blank(path, &found)?;
            claimed.push((Member::new(DiskId(number), path, found.site, true), found));
        }
        let roster = Roster {
            pool: PoolId(machine.random()),
            active: Epoch::default(),
            history: vec![Epoch::default()],
            floor: CheckpointId::default(),
            geometry,
            next_disk: DiskId(paths.len() as u16),
            members: claimed.iter().map(|(member, _)| member.clone()).collect(),
            closed: false,
        };
        let terms = Terms {
            write: true,
            salvage: false,
            accept_minority: true,
            accept_loss: false,
            timeout,
        };
        let disks = Self::new(machine, roster, terms);
        for (member, found) in claimed {
            disks.add_bay(&mut disks.bays.lock(), member.path(), member.id, found);
        }
        disks.warn_of_shared_devices();
        Ok(disks)
    }

    /// Watches a claimed directory from now on, as the present form of a member.
    pub(super) fn add_bay(&self, bays: &mut Vec<Bay>, path: &Path, id: DiskId, found: Found) {
        let mut bay = Bay::new(path, &*self.machine, self.timeout);
        bay.disk = found.directory.clone().map(|directory| self.seat(id, &bay, directory, &found));
        bay.member = Some(id);
        bays.retain(|other| other.path != path);
        bays.push(bay);
    }

    /// Takes back a creation that failed, so that the directories are blank again.
    pub(crate) fn erase_all(&self) {
        for disk in self.present() {
            self.erase(&disk);
        }
    }
}
