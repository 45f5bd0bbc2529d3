//! One look at a watched path, made on that path's own threads.
//!
//! While a disk is well it asks only what the kernel has cached, so that an idle drive can sleep.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::device::{Disk, Sign};
use super::format::{Generation, KeyedPool, Label, names};
use super::probe::{Found, examine_open, examine_with};
use crate::backend::{Machine, Open, Tampering, is_shortage};

pub(super) enum Observation {
    /// The disk is where it was, with all its files of metadata.
    Unchanged,
    /// The disk is where it was, but this file of it was deleted, replaced or overwritten, so that
    /// what was written to it may be lost.
    Tampered(String, Sign),
    Examined(Found),
}

/// The least that a disk in service is known to hold. A file with less is an old copy.
pub(super) struct Expected {
    pub(super) pool: KeyedPool,
    /// The generation that its label has reached.
    pub(super) generation: Generation,
}

/// Looks at a path and the disk that was there. With `retry`, the disk is examined anew.
pub(super) fn look(
    machine: &dyn Machine,
    path: &Path,
    disk: Option<&Disk>,
    expected: &Expected,
    retry: bool,
) -> io::Result<Observation> {
    let keys = expected.pool.keys.as_deref();
    let disk = match disk.map(|disk| (disk, disk.at.directory.is_in_place())) {
        Some((disk, Ok(true))) => disk,
        Some((_, Err(error))) if is_shortage(&error) => return Err(error),
        _ => return examine_with(machine, path, keys).map(Observation::Examined),
    };
    let directory = &*disk.at.directory;
    let space = directory.space()?;
    *disk.space.lock() = space;
    let has_label = directory.exists(names::LABELS[0])? || directory.exists(names::LABELS[1])?;
    if retry || !(has_label || disk.is_candidate() || directory.exists(&disk.at.shards_folder)?) {
        let directory = Some(Arc::clone(&disk.at.directory));
        return examine_open(machine, path, directory, keys).map(Observation::Examined);
    }
    let in_service = disk.is_in_service();
    directory.check_alive(names::INDEX, Open::Read)?;
    // Test for writing with the ballast. Closing a file that was open for writing raises an inotify
    // event, which for any other file would look like an overwrite.
    match in_service.then(|| directory.check_alive(names::BALLAST, Open::Write)).transpose() {
        Err(error) if refuses_only_writes(&error) => disk.fail(&error),
        other => drop(other?),
    }
    if let Some(observation) = hear_of_tampering(disk, in_service.then_some(expected))? {
        return Ok(observation);
    }
    if in_service {
        let files = names::FILES.into_iter().filter(|name| names::is_vital(name));
        for name in files.chain([disk.at.shards_folder.as_str()]) {
            if !directory.exists(name)? {
                return Ok(Observation::Tampered(name.into(), Sign::Removed(name.into())));
            }
        }
        disk.ballast.lay(directory, space).unwrap_or_else(|error| disk.fail(&error));
    }
    Ok(Observation::Unchanged)
}

fn refuses_only_writes(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied)
}

/// Passes over the writes that inotify has reported so far, for a disk that is about to enter
/// service. This process closed the index and the journals when the disk last left service, and
/// that must not be taken for another program's write.
pub(super) fn forget_writes(disk: &Disk) -> io::Result<()> {
    hear_of_tampering(disk, None).map(drop)
}

/// Handles what inotify has reported, and puts the disk in doubt if another program deleted files
/// of the pool. Returns `Tampered` if a file or folder at the top of the disk was deleted or
/// replaced. Writes count only on a disk in service, which comes with what is `expected` of it.
fn hear_of_tampering(disk: &Disk, expected: Option<&Expected>) -> io::Result<Option<Observation>> {
    let mut observation = None;
    for tampering in disk.at.directory.take_tampering()? {
        match (tampering, expected) {
            (Tampering::Removed(name), _) if names::is_vital(&name) => {
                disk.doubt(Sign::Removed(name.clone()));
                if !name.contains('/') {
                    observation = Some(Observation::Tampered(name.clone(), Sign::Removed(name)));
                }
            }
            (Tampering::Unknown, _) => disk.doubt(Sign::ShardsGone),
            (Tampering::Written(name), Some(expected)) => {
                match sign_of_overwrite(disk, &name, expected) {
                    Ok(Some(sign)) => observation = Some(Observation::Tampered(name, sign)),
                    Ok(None) => {}
                    Err(error) => disk.count_read_error(&error),
                }
            }
            _ => {}
        }
    }
    Ok(observation)
}

/// The sign that it was another program which wrote and closed a file of a disk in service.
///
/// This process keeps the index and the journals open all that time, so for them the close is sign
/// enough. A label it most often wrote itself, and may be writing again, so there only an old label
/// or another disk's is a sign, and one that does not parse is not.
fn sign_of_overwrite(disk: &Disk, name: &str, expected: &Expected) -> io::Result<Option<Sign>> {
    if name == names::INDEX || names::JOURNALS.contains(&name) {
        return Ok(Some(Sign::Overwritten));
    }
    let is_other = |label: Label| {
        (label.roster.pool, label.disk) != (expected.pool.id, disk.id)
            || label.roster.generation() < expected.generation
    };
    let is_replaced = names::LABELS.contains(&name)
        && Label::read(&*disk.at.directory, name, expected.pool.keys.as_deref())?
            .is_ok_and(is_other);
    Ok(is_replaced.then_some(Sign::OldCopy))
}
