//! Checks that a directory can become a new disk, and takes it.

use std::io;
use std::path::Path;

use super::format::names;
use super::probe::{Content, Found, examine, examine_open, in_use};
use crate::backend::{Machine, Open, Space, is_url, looks_like_url, printable};
use crate::crypto::Keys;
use crate::error::{Error, Result};

const DISK_MIN_BYTES: u64 = 4 << 20;

pub(super) fn unusable(path: &Path, error: io::Error) -> Error {
    Error::io(format!("cannot use {} as a disk", printable(path)), error)
}

pub(super) fn examine_or_fail(machine: &dyn Machine, path: &Path) -> Result<Found> {
    examine(machine, path).map_err(|error| unusable(path, error))
}

/// Refuses a directory that holds anything.
pub(super) fn require_blank(path: &Path, found: &Found) -> Result<()> {
    match &found.content {
        Content::Blank => Ok(()),
        other if is_url(path) => Err(Error::Refused(format!(
            "{} {}: give a prefix that holds no objects",
            printable(path),
            other.describe()
        ))),
        occupied @ Content::Occupied(_) => Err(Error::Refused(format!(
            "{} {}: give an empty directory, such as the new subdirectory {}; `detfs move-in` can then move the files into the pool",
            printable(path),
            occupied.describe(),
            printable(&path.join("detfs"))
        ))),
        other => Err(Error::Refused(format!(
            "{} {}: give an empty directory",
            printable(path),
            other.describe()
        ))),
    }
}

/// Refuses a filesystem whose reserve could not hold a journal and a checkpoint. One that reports a
/// size of zero is accepted.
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
    // What is left of a URL without its end names another server.
    let space = if looks_like_url(path) {
        machine.open_directory(path).and_then(|directory| directory.space())
    } else {
        let nearest = path.ancestors().find_map(|ancestor| machine.open_directory(ancestor).ok());
        nearest.map_or(Ok(Space::default()), |directory| directory.space())
    };
    space.map_err(|error| Error::io(format!("cannot measure {}", printable(path)), error))
}

/// Makes a directory if need be, locks it, and examines it under the lock. The caller must check
/// that it is still blank.
pub(super) fn claim(machine: &dyn Machine, path: &Path) -> Result<Found> {
    claim_with(machine, path, None)
}

/// Like `claim`, but a label of the pool of `keys` counts only if it is authentic.
pub(super) fn claim_with(machine: &dyn Machine, path: &Path, keys: Option<&Keys>) -> Result<Found> {
    let failed = |error| Error::io(format!("cannot make {} a disk", printable(path)), error);
    machine.create_directory(path).map_err(failed)?;
    let directory = machine.open_directory(path).map_err(failed)?;
    let locked = directory.lock(names::LABELS[0], Open::Write).map_err(failed)?;
    if !locked.is_held() {
        return Err(in_use(path, &locked));
    }
    examine_open(machine, path, Some(directory), keys).map_err(failed)
}
