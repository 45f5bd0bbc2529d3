//! One look at a watched path, made on that path's own threads.
//!
//! While a disk is well it asks only what the kernel has cached, so that an idle drive can sleep.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::device::{Disk, Sign};
use super::format::{CheckpointId, Generation, Label, PoolId, names, roots};
use super::probe::{Found, examine, examine_open};
use crate::backend::{Machine, Open, Tampering, is_shortage};

pub(super) enum Observation {
    /// The disk is where it was, with all its files of metadata.
    Unchanged,
    /// The disk is where it was, but this file of it was deleted or replaced, so that writes
    /// through the open file would be lost.
    Tampered(String, Sign),
    Examined(Found),
}

/// The least that a disk in service is known to hold. A file with less is an old copy.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub(super) pool: PoolId,
    /// The generation that its label has reached.
    pub(super) generation: Generation,
    /// The checkpoint that its root has reached.
    pub(super) checkpoint: CheckpointId,
}

/// Looks at a path and the disk that was there. With `retry`, the disk is examined anew.
pub(super) fn look(
    machine: &dyn Machine,
    path: &Path,
    disk: Option<&Disk>,
    expected: Expected,
    retry: bool,
) -> io::Result<Observation> {
    let disk = match disk.map(|disk| (disk, disk.at.directory.is_in_place())) {
        Some((disk, Ok(true))) => disk,
        Some((_, Err(error))) if is_shortage(&error) => return Err(error),
        _ => return examine(machine, path).map(Observation::Examined),
    };
    let directory = &*disk.at.directory;
    let space = directory.space()?;
    *disk.space.lock() = space;
    let has_label = directory.exists(names::LABELS[0])? || directory.exists(names::LABELS[1])?;
    if retry || !(has_label || disk.is_candidate() || directory.exists(&disk.at.shards_folder)?) {
        let directory = Some(Arc::clone(&disk.at.directory));
        return examine_open(machine, path, directory).map(Observation::Examined);
    }
    let in_service = disk.is_in_service();
    directory.check_alive(names::INDEX, Open::Read)?;
    // Test for writing with the ballast. Closing a file that was open for writing raises an inotify
    // event, which for any other file would look like an overwrite.
    match in_service.then(|| directory.check_alive(names::BALLAST, Open::Write)).transpose() {
        Err(error) if refuses_only_writes(&error) => disk.fail(&error),
        other => drop(other?),
    }
    if let Some(observation) = hear_of_tampering(disk, expected)? {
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

/// Handles what inotify has reported, and puts the disk in doubt if another program deleted files
/// of the pool. Returns `Tampered` if a file or folder at the top of the disk was deleted or
/// replaced.
fn hear_of_tampering(disk: &Disk, expected: Expected) -> io::Result<Option<Observation>> {
    let mut observation = None;
    for tampering in disk.at.directory.take_tampering()? {
        match tampering {
            Tampering::Removed(name) if names::is_vital(&name) => {
                disk.doubt(Sign::Removed(name.clone()));
                if !name.contains('/') {
                    observation = Some(Observation::Tampered(name.clone(), Sign::Removed(name)));
                }
            }
            Tampering::Unknown => disk.doubt(Sign::ShardsGone),
            Tampering::Written(name) if disk.is_in_service() => {
                match is_replaced(disk, &name, expected) {
                    Ok(true) => observation = Some(Observation::Tampered(name, Sign::OldCopy)),
                    Ok(false) => {}
                    Err(error) => disk.count_read_error(&error),
                }
            }
            _ => {}
        }
    }
    Ok(observation)
}

/// Whether a file that was written is now an old copy, or another disk's. Most often this process
/// wrote it, and may still be writing, so content that does not parse is not taken as a sign.
fn is_replaced(disk: &Disk, name: &str, expected: Expected) -> io::Result<bool> {
    let directory = &*disk.at.directory;
    if name == names::INDEX {
        let newest = roots::newest(expected.pool, directory)?;
        let is_empty = || directory.open(name, Open::Read)?.size().map(|size| size == 0);
        return newest
            .map_or_else(is_empty, |(_, checkpoint)| Ok(checkpoint < expected.checkpoint));
    }
    let is_other = |label: Label| {
        (label.roster.pool, label.disk) != (expected.pool, disk.id)
            || label.roster.generation() < expected.generation
    };
    Ok(names::LABELS.contains(&name) && Label::read(directory, name)?.is_ok_and(is_other))
}
