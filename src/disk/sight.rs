//! One look at a watched path, made on that path's own threads.
//!
//! While a disk is well it asks only what the kernel has cached, so that an idle drive can sleep.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::backend::{Machine, Open, Tampering};
use super::doubts::Sign;
use super::examine::{Found, examine, examine_open};
use super::ids::{Generation, PoolId};
use super::label::Label;
use super::names;
use super::present::Disk;
use super::shortage::is_shortage;

pub(super) enum Sight {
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
) -> io::Result<Sight> {
    let disk = match disk.map(|disk| (disk, disk.directory.is_in_place())) {
        Some((disk, Ok(true))) => disk,
        Some((_, Err(error))) if is_shortage(&error) => return Err(error),
        _ => return examine(machine, path).map(Sight::Examined),
    };
    let directory = &*disk.directory;
    *disk.space.lock() = directory.space()?;
    let has_label = directory.exists(names::LABELS[0])? || directory.exists(names::LABELS[1])?;
    if retry || !(has_label || disk.is_candidate() || directory.exists(&disk.shards)?) {
        let directory = Some(Arc::clone(&disk.directory));
        return examine_open(machine, path, directory).map(Sight::Examined);
    }
    let in_service = disk.is_in_service();
    match directory.check_alive(if in_service { Open::Write } else { Open::Read }) {
        Err(error) if refuses_only_writes(&error) => disk.fail(&error),
        other => other?,
    }
    if let Some(sight) = hear_of_tampering(disk, label)? {
        return Ok(sight);
    }
    if in_service {
        let files = names::FILES.into_iter().filter(|name| names::is_vital(name));
        for name in files.chain([disk.shards.as_str()]) {
            if !directory.exists(name)? {
                return Ok(Sight::Tampered(name.into(), Sign::Removed(name.into())));
            }
        }
        disk.lay_ballast().unwrap_or_else(|error| disk.fail(&error));
    }
    Ok(Sight::Unchanged)
}

fn refuses_only_writes(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied)
}

/// Doubts a disk on which another program was at work. Returns a sight if that was on its metadata.
fn hear_of_tampering(
    disk: &Disk,
    (pool, reached): (PoolId, Generation),
) -> io::Result<Option<Sight>> {
    let (mut sight, mut label_written) = (None, false);
    for tampering in disk.directory.take_tampering()? {
        match tampering {
            Tampering::Removed(name) => {
                disk.doubt(Sign::Removed(name.clone()));
                if !name.contains('/') {
                    sight = Some(Sight::Tampered(name.clone(), Sign::Removed(name)));
                }
            }
            Tampering::LabelWritten => label_written = true,
        }
    }
    // Most often this process wrote it, and may be at it still: only a whole label is evidence.
    for name in names::LABELS.into_iter().filter(|_| label_written && disk.is_in_service()) {
        let is_other = |label: Label| {
            (label.roster.pool, label.disk) != (pool, disk.id)
                || label.roster.generation() < reached
        };
        match Label::read(&*disk.directory, name) {
            Ok(label) if label.clone().is_ok_and(is_other) => {
                return Ok(Some(Sight::Tampered(name.into(), Sign::OldCopy)));
            }
            Ok(_) => {}
            Err(error) => disk.count_read_error(&error),
        }
    }
    Ok(sight)
}
