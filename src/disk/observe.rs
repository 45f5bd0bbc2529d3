//! One look at a watched path, made on that path's own threads.
//!
//! While a disk is well it asks only what the kernel has cached, so that an idle drive can sleep.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::device::{Disk, Sign};
use super::format::{Generation, Label, PoolId, names};
use super::probe::{Found, examine, examine_open};
use crate::backend::{Machine, Open, Tampering, is_shortage};

pub(super) enum Observation {
    /// The disk is where it was, with all its files of metadata.
    Unchanged,
    /// The disk is where it was, but this file of it is gone or is another, so that what is written
    /// to it counts for nothing.
    Tampered(String, Sign),
    Examined(Found),
}

/// Looks at a path and the disk that was there, whose label should be of this pool and have reached
/// this generation. With `retry`, the disk is examined anew.
pub(super) fn look(
    machine: &dyn Machine,
    path: &Path,
    disk: Option<&Disk>,
    label: (PoolId, Generation),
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
    match directory.check_alive(names::INDEX, if in_service { Open::Write } else { Open::Read }) {
        Err(error) if refuses_only_writes(&error) => disk.fail(&error),
        other => other?,
    }
    if let Some(observation) = hear_of_tampering(disk, label)? {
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

/// Doubts a disk on which another program was at work. Returns a sight if that was on its metadata.
fn hear_of_tampering(
    disk: &Disk,
    (pool, reached): (PoolId, Generation),
) -> io::Result<Option<Observation>> {
    let (mut observation, mut label_written) = (None, false);
    for tampering in disk.at.directory.take_tampering()? {
        match tampering {
            Tampering::Removed(name) if !names::is_vital(&name) => {}
            Tampering::Removed(name) => {
                disk.doubt(Sign::Removed(name.clone()));
                if !name.contains('/') {
                    observation = Some(Observation::Tampered(name.clone(), Sign::Removed(name)));
                }
            }
            Tampering::Written(name) => label_written |= names::LABELS.contains(&name.as_str()),
        }
    }
    // Most often this process wrote it, and may be at it still: only a whole label is evidence.
    for name in names::LABELS.into_iter().filter(|_| label_written && disk.is_in_service()) {
        let is_other = |label: Label| {
            (label.roster.pool, label.disk) != (pool, disk.id)
                || label.roster.generation() < reached
        };
        match Label::read(&*disk.at.directory, name) {
            Ok(label) if label.clone().is_ok_and(is_other) => {
                return Ok(Some(Observation::Tampered(name.into(), Sign::OldCopy)));
            }
            Ok(_) => {}
            Err(error) => disk.count_read_error(&error),
        }
    }
    Ok(observation)
}
