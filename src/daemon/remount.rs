//! Changing the flags of a live mount, from outside the daemon.
//!
//! The daemon is asked first and the kernel second, so a refusal by either changes nothing. The
//! daemon follows only once the kernel has agreed.

use std::collections::BTreeSet;
use std::path::Path;

use rustix::io::Errno;

use super::Client;
use super::flags::MountFlags;
use super::mountpoint::mount_at;
use super::request::{MountRequest, Remount};
use crate::backend::printable;
use crate::error::{Error, Result};
use crate::volume::{Access, Atime};

/// Gives the mount the flags of `request`. `named` are the options that the user spelled out.
pub(crate) fn remount(
    request: &MountRequest,
    named: &BTreeSet<String>,
    only_check: bool,
) -> Result<()> {
    let (point, name) = (&request.mountpoint, printable(&request.mountpoint));
    let mount = mount_at(point)?.ok_or_else(|| {
        Error::Refused(format!("no pool is mounted at {name}: leave out `remount` to mount one"))
    })?;
    let client = Client::connect(&mount)?;
    let mut wanted = Remount {
        read_only: request.settings.access != Access::ReadWrite,
        flags: request.flags.clone(),
        fixed: request.fixed_options(),
    };
    wanted.fixed.retain(|option, _| named.contains(option));
    keep_unnamed(&mut wanted.flags, named, point)?;
    client.check_remount(&wanted)?;
    if only_check {
        return Ok(());
    }
    rustix::mount::mount_remount(point, wanted.flags.bits(wanted.read_only), "").map_err(
        |error| match error {
            Errno::BUSY => Error::Refused(format!(
                "{name} is busy: close the files that are open for writing or deleted (`fuser -vm` lists who has them)"
            )),
            Errno::PERM => Error::Refused(format!(
                "a remount needs root: run it as root, or unmount {name} and mount it again"
            )),
            _ => Error::io(format!("cannot remount {name}"), error.into()),
        },
    )?;
    Client::connect(&mount)?.finish_remount(&wanted)
}

/// mount(8) never passes `suid` or `dev`, so their absence says nothing. Access times stay as they
/// are unless named, as on every filesystem.
fn keep_unnamed(flags: &mut MountFlags, named: &BTreeSet<String>, point: &Path) -> Result<()> {
    let present = rustix::fs::statvfs(point).map_err(|error| {
        Error::io(format!("cannot read the flags of {}", printable(point)), error.into())
    })?;
    let has = |flag: libc::c_ulong| present.f_flag.bits() as libc::c_ulong & flag != 0;
    if !named.contains("suid") && !named.contains("nosuid") {
        flags.suid = !has(libc::ST_NOSUID);
    }
    if !named.contains("dev") && !named.contains("nodev") {
        flags.dev = !has(libc::ST_NODEV);
    }
    if !named.iter().any(|option| option.ends_with("atime")) {
        flags.access_times.skip_directories = has(libc::ST_NODIRATIME);
        flags.access_times.update = match (has(libc::ST_NOATIME), has(libc::ST_RELATIME)) {
            (true, _) => Atime::Never,
            (_, true) => Atime::WhenStale,
            _ => Atime::Always,
        };
    }
    Ok(())
}
