//! Making the mount: with mount(2) where that is allowed, and otherwise through `fusermount3`.
//!
//! fuser could make the system call too, but has no way to pass some of the flags, or an SELinux
//! label with a comma in it.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use fuser::{Session, SessionACL};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{getgid, getuid};

use super::flags::MountFlags;
use crate::backend::{mount_table, printable};
use crate::fuse::{Adapter, REQUEST_THREADS};

/// The mount answers once the session is run.
pub(super) fn attach(
    adapter: Adapter,
    point: &Path,
    flags: &MountFlags,
    read_only: bool,
) -> io::Result<Session<Adapter>> {
    let mut flags = flags.clone();
    // mount(8) does the same, so that one fstab serves with SELinux on and off.
    if !flags.labels.is_empty() && !mount_table()?.iter().any(|entry| entry.kind == "selinuxfs") {
        log::warn!("SELinux is off, so the context options have no effect");
        flags.labels.clear();
    }
    let mut config = fuser::Config::default();
    config.n_threads = Some(REQUEST_THREADS);
    config.acl = if flags.allow_other { SessionACL::All } else { SessionACL::Owner };

    let device = File::options().read(true).write(true).open("/dev/fuse")?;
    let words = CString::new(format!(
        "fd={},rootmode={:o},user_id={},group_id={},{}",
        device.as_raw_fd(),
        libc::S_IFDIR,
        getuid().as_raw(),
        getgid().as_raw(),
        flags.words().join(",")
    ))?;
    match rustix::mount::mount(flags.source(), point, "fuse", flags.bits(read_only), &*words) {
        Ok(()) => Session::from_fd(adapter, device.into(), config.acl, config).inspect_err(|_| {
            if let Err(error) = rustix::mount::unmount(point, UnmountFlags::DETACH) {
                log::error!("cannot take back the mount at {}: {error}", printable(point));
            }
        }),
        Err(Errno::PERM) if flags.labels.values().any(|label| label.contains(',')) => {
            Err(io::Error::other("an SELinux label with a comma needs root"))
        }
        Err(Errno::PERM) => {
            config.mount_options = flags.for_fusermount(read_only);
            Session::new(adapter, point, &config)
        }
        Err(error @ (Errno::INVAL | Errno::ACCESS)) if !flags.labels.is_empty() => Err(
            io::Error::other(format!("{error}: check the context options; `dmesg` may say more")),
        ),
        Err(error) => Err(error.into()),
    }
}
