//! Unmounting from outside the daemon, and waiting for its last flush.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use rustix::mount::UnmountFlags;

use super::holders::{self, Holder};
use super::mountpoint::{KIND, clear_dead, is_dead, mount_at, table};
use super::namespace::enter_namespace;
use super::timeout::Timeout;
use super::{Client, helper_process};
use crate::backend::{MountEntry, printable, resolve};
use crate::error::{Error, Result};

/// A mount is busy for a moment whenever a program looks at it.
const BUSY_WAIT: Duration = Duration::from_secs(2);
/// How many holders of a mount are named. The rest are counted.
const HOLDERS_SHOWN: usize = 5;

/// What it means for a holder that the daemon has ended, and the way out.
const CUT_OFF: &str = "it gets only errors there now, so restart it or its container once the pool is mounted again; a container that binds the mountpoint's parent with rslave needs no restart";
/// The same while the daemon goes on.
const KEPT_OPEN: &str =
    "that keeps the pool open and its disks in use, so stop the process or its container";

/// Unmounts, and returns once the daemon has made everything durable and released the pool.
/// Warns of each other mount namespace that is left with a dead mount.
pub(crate) fn unmount(point: &Path) -> Result<()> {
    let name = printable(point);
    let Some(mount) = mount_at(point)? else {
        let holders = holders::find(|entry| entry.kind == KIND && entry.point == point);
        return Err(Error::Refused(match holders.first() {
            None => format!("no pool is mounted at {name}"),
            Some(holder) => format!(
                "no pool is mounted at {name}, but {holder}: stop the process or its container, or unmount it there"
            ),
        }));
    };
    let holders = holders::of(&mount);
    match Client::connect(&mount) {
        Ok(client) => unmount_and_stop(&mount, client, &holders)?,
        Err(_) if is_dead(point) => clear_dead(point)?,
        Err(error) => return Err(error),
    }
    warn_of(&holders::remaining(&mount, &holders), CUT_OFF);
    Ok(())
}

fn warn_of(holders: &[Holder], consequence: &str) {
    for holder in holders.iter().take(HOLDERS_SHOWN) {
        log::warn!("{holder}: {consequence}");
    }
    if holders.len() > HOLDERS_SHOWN {
        log::warn!("other namespaces that hold it too: {}", holders.len() - HOLDERS_SHOWN);
    }
}

fn unmount_and_stop(mount: &MountEntry, client: Client, holders: &[Holder]) -> Result<()> {
    let (point, name) = (&mount.point, printable(&mount.point));
    let mut others = table()?;
    // An overlay holds its layers by mounts of its own, which keep none busy and are in no table.
    if let Some(overlay) = others.iter().find(|other| stands_on(other, point)) {
        return Err(Error::Refused(format!(
            "{name} is busy: the overlay at {} has a layer in it, so unmount that first",
            printable(&overlay.point)
        )));
    }
    others.retain(|entry| entry.device == mount.device && entry.id != mount.id);
    let watch = client.watch()?;
    unmount_when_idle(point, holders)?;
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

/// Whether a mount is an overlay whose options name a layer below `point`.
fn stands_on(mount: &MountEntry, point: &Path) -> bool {
    let mut layers = mount.options.split([',', '=', ':']);
    mount.kind == "overlay" && layers.any(|layer| Path::new(layer).starts_with(point))
}

fn unmount_when_idle(point: &Path, holders: &[Holder]) -> Result<()> {
    let (name, mut timeout) = (printable(point), Timeout::new(BUSY_WAIT));
    loop {
        match helper_process::unmount(point, UnmountFlags::empty()) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() != ErrorKind::ResourceBusy => {
                return Err(Error::io(format!("cannot unmount {name}"), error));
            }
            Err(_) if timeout.sleep() => {}
            Err(_) => {
                return Err(Error::Refused(match holders::user(holders) {
                    None => format!(
                        "{name} is busy: close the files open in it (`fuser -vm` lists who has them)"
                    ),
                    Some(user) => format!(
                        "{name} is busy: {user}, and is using it: stop the process or its container"
                    ),
                }));
            }
        }
    }
}

/// Does what umount(8) would with these flags and returns its exit code, but waits for the daemon
/// if that was the pool's last mount. Warns if only other mount namespaces keep the daemon going.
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
    let mount = if namespace.is_none() { mount_at(point)? } else { None };
    let holders = mount.as_ref().map(holders::of).unwrap_or_default();
    let status = Command::new("umount")
        .args(["--internal-only", "--no-canonicalize"])
        .args(flags)
        .arg(point)
        .status()
        .map_err(|error| Error::io("cannot run umount", error))?;
    if let Some(watch) = watch {
        watch.wait_if_unmounted()?;
        if let Some(mount) = &mount {
            warn_of(&holders::remaining(mount, &holders), KEPT_OPEN);
        }
    }
    Ok(status.code().map_or(1, |code| code as u8))
}
