//! Makes the disks of a new pool.

use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::bare::refuse_bare;
use super::blank::{claim, examine_or_fail, require_blank, require_size, space_at, unusable};
use super::format::{
    CheckpointId, DiskId, Epoch, Generation, MEMBERS_MAX, Member, PoolId, Roster, names,
};
use super::probe::{Content, Found, check_distinct, examine};
use super::set::{Disks, OpenOptions};
use crate::backend::{Executor, Machine, is_other_prefix, is_url, printable};
use crate::code::Geometry;
use crate::error::{Error, Result};

/// Whether any of the directories is a disk of some pool. One that hangs or cannot be read must
/// not keep the others from being mounted, so the first to say yes decides.
pub(crate) fn holds_pool(
    machine: Arc<dyn Machine>,
    paths: &[PathBuf],
    timeout: Duration,
) -> Result<bool> {
    const TURN: Duration = Duration::from_millis(10);
    let start = |path: &PathBuf| {
        let executor = Executor::new(machine.threaded(), timeout);
        let (machine, path) = (Arc::clone(&machine), path.clone());
        executor.start(move || examine(&*machine, &path).map(|found| found.content))
    };
    let mut waiting: VecDeque<_> = paths.iter().map(|path| (path, start(path))).collect();
    let mut failure = None;
    while let Some((path, pending)) = waiting.pop_front() {
        match pending.wait_for(TURN) {
            Ok(Ok(content)) if is_unfinished(&content) => {}
            Ok(Ok(Content::Disk { .. } | Content::Newer(_))) => return Ok(true),
            Ok(Ok(_)) => {}
            Ok(Err(error)) => failure = Some(unusable(path, error)),
            Err(pending) => waiting.push_back((path, pending)),
        }
    }
    failure.map_or(Ok(false), Err)
}

/// Whether a directory holds only the remains of an interrupted pool creation. Making a pool takes
/// two epochs, and nothing can be stored before the second.
fn is_unfinished(content: &Content) -> bool {
    matches!(content, Content::Disk { label: Some(label), .. } if label.roster.generation() <= Generation(1))
}

/// Makes a directory blank again if it `is_unfinished`. The caller has locked it.
fn clear_unfinished(found: &mut Found) -> io::Result<()> {
    if let (Content::Disk { pool, id, .. }, Some(directory)) = (&found.content, &found.directory)
        && is_unfinished(&found.content)
    {
        directory.remove_folder(&names::shards(*pool, *id))?;
        names::FILES.iter().try_for_each(|name| directory.remove_file(name))?;
        found.content = Content::Blank;
    }
    Ok(())
}

/// A bucket that is in use may have been claimed just now, under another endpoint.
fn blame_twin(error: Error, path: &Path, claimed: &[PathBuf]) -> Error {
    let twins = claimed.iter().filter(|other| is_url(path) && !is_other_prefix(path, other));
    let twins: Vec<_> = twins.map(|twin| printable(twin)).collect();
    if twins.is_empty() || !matches!(error, Error::InUse(_)) {
        return error;
    }
    Error::Invalid(format!(
        "{} is taken, and seems to be {} under another endpoint: each disk needs a prefix of its own",
        printable(path),
        twins.join(" or ")
    ))
}

impl Disks {
    /// Locks blank directories as the disks of a new pool, each a candidate for service. No label
    /// is written yet.
    pub(crate) fn create(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        geometry: Geometry,
        timeout: Duration,
    ) -> Result<Self> {
        if paths.len() < geometry.n() || paths.len() > MEMBERS_MAX {
            return Err(Error::Invalid(format!(
                "a pool of width {0} needs from {0} to {MEMBERS_MAX} disks, not {1}",
                geometry.n(),
                paths.len()
            )));
        }
        let resolved: Vec<PathBuf> = paths.iter().map(|path| machine.resolve(path)).collect();
        check_distinct(resolved.iter().map(PathBuf::as_path))?;
        for path in paths {
            let found = examine_or_fail(&*machine, path)?;
            if !is_unfinished(&found.content) {
                require_blank(path, &found)?;
            }
            refuse_bare(&*machine, path)?;
            require_size(path, space_at(&*machine, path)?)?;
        }
        let mut claimed = Vec::new();
        for (number, path) in (0u16..).zip(paths) {
            let mut found = claim(&*machine, path)
                .map_err(|error| blame_twin(error, path, &paths[..number.into()]))?;
            clear_unfinished(&mut found).map_err(|error| unusable(path, error))?;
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
            compressed: false,
            quick_disks: Vec::new(),
            wrapping: None,
        };
        let options = OpenOptions {
            write: true,
            salvage: false,
            accept_minority: true,
            accept_loss: false,
            timeout,
        };
        let disks = Self::new(machine, roster, options);
        for (member, found) in claimed {
            disks.add_slot(&mut disks.slots.lock(), member.path(), member.id, found);
        }
        disks.warn_of_shared_devices();
        Ok(disks)
    }

    /// Takes back a creation that failed, so that the directories are blank again.
    pub(crate) fn erase_all(&self) {
        for disk in self.present() {
            self.erase(&disk);
        }
    }
}
