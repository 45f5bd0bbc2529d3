//! Unmounting from outside the daemon, and waiting for its last flush.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::mount::UnmountFlags;

use super::mountpoint::{clear_dead, is_dead, mount_at, table};
use super::namespace::enter_namespace;
use super::timeout::Timeout;
use super::{Client, helper_process};
use crate::backend::{MountEntry, printable, resolve};
use crate::error::{Error, Result};

/// A mount is busy for a moment whenever a program looks at it.
const BUSY_WAIT: Duration = Duration::from_secs(2);

/// Unmounts, and returns once the daemon has made everything durable and released the pool.
pub(crate) fn unmount(point: &Path) -> Result<()> {
    let name = printable(point);
    let Some(mount) = mount_at(point)? else {
        return Err(Error::Refused(format!("no pool is mounted at {name}")));
    };
    let client = match Client::connect(&mount) {
        Ok(client) => client,
        Err(_) if is_dead(point) => return clear_dead(point),
        Err(error) => return Err(error),
    };
    let mut others = table()?;
    others.retain(|entry| entry.device == mount.device && entry.id != mount.id);
    let watch = client.watch()?;
    unmount_when_idle(point)?;
    let remains = |entry: &MountEntry| {
        others.iter().any(|other| other.id == entry.id && other.point == entry.point)
    };
    if let Some(other) = table()?.into_iter().find(remains) {
        return Err(Error::Refused(format!(
            "unmounted {name}, but the pool is still mounted at {}: unmount that too",
            printable(&other.point)
        )));
    }
    // A copy of the mount in another namespace would keep the daemon going.
    watch.stop()
}

fn unmount_when_idle(point: &Path) -> Result<()> {
    let (name, mut timeout) = (printable(point), Timeout::new(BUSY_WAIT));
    loop {
        match helper_process::unmount(point, UnmountFlags::empty()) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() != ErrorKind::ResourceBusy => {
                return Err(Error::io(format!("cannot unmount {name}"), error));
            }
            Err(_) if timeout.sleep() => {}
            Err(_) => {
                return Err(Error::Refused(format!(
                    "{name} is busy: close the files open in it (`fuser -vm` lists who has them)"
                )));
            }
        }
    }
}

/// Does what umount(8) would with these flags and returns its exit code, but waits for the daemon
/// if that was the pool's last mount.
pub(crate) fn umount_and_wait(point: &Path, flags: &[OsString]) -> Result<u8> {
    let namespace = flags.iter().skip_while(|flag| *flag != "-N").nth(1);
    // A daemon that cannot be asked is no reason to leave the mount in place.
    let watch_at = |point: &Path| -> Result<_> {
        Ok(mount_at(point)?.and_then(|mount| Client::connect(&mount).and_then(Client::watch).ok()))
    };
    // umount(8) has resolved a path in another namespace already, and enters that by itself.
    let point = &if namespace.is_some() { point.to_owned() } else { resolve(point) };
    let watch = match namespace.map(|namespace| enter_namespace(namespace.as_ref())) {
        None => watch_at(point)?,
        Some(Ok(origin)) => {
            let watch = watch_at(point)?;
            origin.go_back()?;
            watch
        }
        Some(Err(error)) => {
            log::warn!("not waiting for the daemon's last flush: {error}");
            None
        }
    };
    let status = Command::new("umount")
        .args(["--internal-only", "--no-canonicalize"])
        .args(flags)
        .arg(point)
        .status()
        .map_err(|error| Error::io("cannot run umount", error))?;
    if let Some(watch) = watch {
        watch.wait_if_unmounted()?;
    }
    Ok(status.code().map_or(1, |code| code as u8))
}
