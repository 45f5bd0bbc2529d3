//! Keeps new disks off bare mountpoints: directories whose filesystem is not mounted, where writes
//! would land on the filesystem beneath.
//!
//! A pool's labels say where its disks were mounted, but with every disk unmounted there is no
//! label to read. So the machine keeps a hint for each path that had a disk on a mount other than
//! `/`.

use std::path::Path;

use super::format::{PoolId, is_bare};
use crate::backend::{Hint, Machine, Site, printable};
use crate::error::{Error, Result};

/// Refuses a path if the machine's hint says that it held a disk on a filesystem that is not
/// mounted now. A hint of the pool `except` is ignored, since that pool's labels are more reliable.
pub(super) fn refuse_by_hint(
    machine: &dyn Machine,
    path: &Path,
    site: Site,
    except: Option<PoolId>,
) -> Result<()> {
    let hint = machine.hint(path).unwrap_or_else(|error| {
        log::warn!("cannot read what this machine remembers of {}: {error}", printable(path));
        None
    });
    match hint {
        Some((Hint { pool, depth, root }, file))
            if except != Some(PoolId(pool)) && is_bare(site, depth, root) =>
        {
            Err(Error::Refused(format!(
                "{} held a disk of pool {}, on a filesystem that is not mounted now: mount the disks, or if that pool is gone for good, delete {}",
                printable(path),
                PoolId(pool),
                printable(&file)
            )))
        }
        _ => Ok(()),
    }
}

/// Refuses to make a disk where a filesystem is meant to be mounted, and is not.
pub(super) fn refuse_bare(machine: &dyn Machine, path: &Path) -> Result<()> {
    let failed = |error| Error::io(format!("cannot use {} as a disk", printable(path)), error);
    refuse_by_hint(machine, path, machine.site(path).map_err(failed)?, None)?;
    let point = machine.unmounted_above(path).unwrap_or_else(|error| {
        log::warn!("cannot tell from /etc/fstab whether {} is mounted: {error}", printable(path));
        None
    });
    point.map_or(Ok(()), |point| {
        Err(Error::Refused(format!(
            "{} is in /etc/fstab but not mounted, so {} would be made on the filesystem beneath: mount it, or take its line out",
            printable(&point),
            printable(path)
        )))
    })
}

/// Notes that a path holds a disk of a pool, or with `None` that it no longer does. A disk on the
/// root filesystem leaves no hint.
pub(super) fn set_hint(machine: &dyn Machine, path: &Path, disk: Option<(PoolId, Site)>) {
    let mounted = disk.filter(|(_, site)| site.own_mount);
    let hint = mounted.map(|(pool, Site { depth, root, .. })| Hint { pool: pool.0, depth, root });
    if let Err(error) = machine.set_hint(path, hint) {
        log::info!("this machine will not remember the disk at {}: {error}", printable(path));
    }
}
