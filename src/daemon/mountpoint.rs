//! Finding, checking and clearing mountpoints. All paths here are already resolved.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::mount::UnmountFlags;

use super::helper_process::{self, HelperProcess};
use crate::backend::{MountEntry, looks_like_url, mount_of, mount_table, printable};
use crate::error::{Error, Result};
use crate::service::Service;

pub(super) const KIND: &str = "fuse.detfs";
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn table() -> Result<Vec<MountEntry>> {
    mount_table().map_err(|error| Error::io("cannot read the mount table", error))
}

/// The detfs mount that is uppermost at `point`, dead or alive.
pub(crate) fn mount_at(point: &Path) -> Result<Option<MountEntry>> {
    Ok(table()?.into_iter().rfind(|entry| entry.point == point).filter(|entry| entry.kind == KIND))
}

/// The detfs mount that a path is in, dead or alive.
pub(crate) fn mount_around(path: &Path) -> Result<Option<MountEntry>> {
    Ok(mount_of(&table()?, path).filter(|entry| entry.kind == KIND).cloned())
}

/// One mount of each pool that is mounted: the oldest, since later ones are binds of it.
pub(crate) fn pool_mounts() -> Result<Vec<MountEntry>> {
    let (mut mounts, mut seen) = (table()?, BTreeSet::new());
    mounts.retain(|entry| entry.kind == KIND && seen.insert(entry.device));
    mounts.sort_by(|one, other| one.point.cmp(&other.point));
    Ok(mounts)
}

/// Like [`mount_at`], but first has an automounter that waits at `point` mount the pool.
pub(crate) fn automount_at(point: &Path) -> Result<Option<MountEntry>> {
    let top = table()?.into_iter().rfind(|entry| entry.point == point);
    if top.is_some_and(|entry| entry.kind == "autofs") {
        rustix::fs::statfs(point).map_err(|error| {
            Error::Refused(format!(
                "the automounter cannot mount {}: {error}: see its log, or give the pool's directories",
                printable(point)
            ))
        })?;
    }
    mount_at(point)
}

/// Whether the kernel says that the mount's daemon is gone.
pub(super) fn is_dead(point: &Path) -> bool {
    HelperProcess::Probe.run(point, PROBE_TIMEOUT).is_err_and(|error| {
        matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::ConnectionAborted)
    })
}

pub(super) fn clear_dead(point: &Path) -> Result<()> {
    helper_process::unmount(point, UnmountFlags::DETACH).map_err(|error| {
        Error::io(format!("cannot clear the dead mount at {}", printable(point)), error)
    })?;
    log::warn!("cleared the mount that a dead daemon left at {}", printable(point));
    Ok(())
}

/// A pool that stored itself in its own mount would wait for itself for ever.
pub(crate) fn check_apart(disks: &[PathBuf], point: &Path) -> Result<()> {
    if looks_like_url(point) {
        return Err(Error::Invalid(format!(
            "{} cannot be a mountpoint: give a directory after the disks",
            printable(point)
        )));
    }
    for disk in disks {
        let (disk_name, point_name) = (printable(disk), printable(point));
        let problem = if disk == point {
            format!("{disk_name} is both a disk and the mountpoint")
        } else if disk.starts_with(point) {
            format!("the disk {disk_name} is inside the mountpoint {point_name}")
        } else if point.starts_with(disk) {
            format!("the mountpoint {point_name} is inside the disk {disk_name}")
        } else {
            continue;
        };
        return Err(Error::Invalid(format!("{problem}: keep the disks and the mountpoint apart")));
    }
    Ok(())
}

/// What has to be done to a mountpoint before mounting on it.
#[derive(PartialEq)]
pub(super) enum Preparation {
    Nothing,
    Create,
    ClearDead,
    /// It holds files, which the mount will hide.
    Warn,
}

/// A directory that cannot be listed can be mounted on all the same.
fn holds_files(point: &Path) -> bool {
    std::fs::read_dir(point).is_ok_and(|mut entries| entries.next().is_some())
}

/// Refuses a mountpoint that cannot work, and changes nothing.
pub(super) fn inspect(point: &Path, may_create: bool) -> Result<Preparation> {
    let name = printable(point);
    let refuse = |message| Err(Error::Refused(message));
    if mount_at(point)?.is_some() {
        if is_dead(point) {
            return Ok(Preparation::ClearDead);
        }
        return refuse(format!("{name} is in use: a pool is already mounted there"));
    }
    match std::fs::metadata(point) {
        Ok(metadata) if !metadata.is_dir() => {
            refuse(format!("the mountpoint {name} is not a directory"))
        }
        // The likely cause is a forgotten last argument.
        Ok(_) if matches!(Service::holds_pool(&[point.to_owned()]), Ok(true)) => {
            refuse(format!("{name} is a disk of a pool: give the mountpoint after the disks"))
        }
        Ok(_) if holds_files(point) => Ok(Preparation::Warn),
        Ok(_) => Ok(Preparation::Nothing),
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(Error::io(format!("cannot use the mountpoint {name}"), error))
        }
        Err(_) if may_create => Ok(Preparation::Create),
        Err(_) => refuse(format!("the mountpoint {name} does not exist: make the directory first")),
    }
}
