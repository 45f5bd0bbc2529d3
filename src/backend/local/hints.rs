//! Keeps the machine's hints, one small JSON file for each path. No pool needs them to mount.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::backend::paths::{is_url, printable};
use crate::backend::traits::Hint;
use crate::checksum::Place;

#[derive(Serialize, Deserialize)]
struct Stored {
    /// Only for a person who reads the file, whose name is just a hash of this path.
    path: String,
    #[serde(flatten)]
    hint: Hint,
}

/// Where this machine keeps its notes. `None` for a user with no home directory.
pub(super) fn state_folder() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value: &OsString| !value.is_empty());
    let usual = || {
        let state = if rustix::process::geteuid().is_root() {
            PathBuf::from("/var/lib")
        } else {
            let home = || Some(Path::new(&variable("HOME")?).join(".local/state"));
            variable("XDG_STATE_HOME").map(PathBuf::from).or_else(home)?
        };
        Some(state.join("detfs"))
    };
    variable("DETFS_STATE_DIR").map(PathBuf::from).or_else(usual)
}

/// The file that keeps the hint for a path.
fn file_of(path: &Path) -> Option<PathBuf> {
    let folder = state_folder()?;
    Some(
        folder.join(format!("disk-{:016x}.json", Place::TOP.checksum(path.as_os_str().as_bytes()))),
    )
}

pub(super) fn read(path: &Path) -> io::Result<Option<(Hint, PathBuf)>> {
    let Some(file) = file_of(path) else {
        return Ok(None);
    };
    let text = match fs::read(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let Stored { hint, .. } = serde_json::from_slice(&text)?;
    Ok((is_url(path) || !is_outdated(path, hint, &file)?).then_some((hint, file)))
}

/// Whether the mountpoint itself was wiped after the hint was written, as by a script that clears
/// away a trial. An unmount leaves the mountpoint, or with some automounters only its parent.
fn is_outdated(path: &Path, hint: Hint, file: &Path) -> io::Result<bool> {
    let Some(point) = path.ancestors().nth(hint.depth.into()) else {
        return Ok(true);
    };
    let written = fs::metadata(file)?.modified()?;
    let Some(Ok(parent)) = point.parent().map(fs::metadata) else {
        return Ok(true);
    };
    let nearest = fs::metadata(point).unwrap_or(parent);
    Ok(nearest.created().is_ok_and(|made| made > written))
}

pub(super) fn write(path: &Path, hint: Option<Hint>) -> io::Result<()> {
    let Some(file) = file_of(path) else {
        return Ok(());
    };
    let Some(hint) = hint else {
        return match fs::remove_file(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        };
    };
    // Skip the write only if the same hint is there. An unreadable file is overwritten.
    if matches!(read(path), Ok(Some((kept, _))) if kept == hint) {
        return Ok(());
    }
    file.parent().map(fs::create_dir_all).transpose()?;
    let draft = file.with_extension("new");
    fs::write(&draft, serde_json::to_vec(&Stored { path: printable(path), hint })?)?;
    fs::rename(draft, file)
}
