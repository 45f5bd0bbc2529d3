//! System calls on a mount, made by a child process that can be given up on.
//!
//! While an automounter waits for a mount or unmount helper, autofs blocks every process that looks
//! up the mountpoint, except those of the automounter's process group. The helper is in that group,
//! so a child that the helper waits for must stay in it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, getpgid, kill_process_group};

use super::timeout::Timeout;

/// The first argument of such a child.
pub(crate) const FLAG: &str = "--errand";

#[derive(Clone, Copy, Debug)]
pub(super) enum Errand {
    /// Asks the mount a question that the kernel cannot answer from its cache.
    Probe,
    /// Writes back the pages that programs changed through `mmap`.
    Flush,
    /// Takes the mount out of the tree, even with files open.
    Detach,
}

impl Errand {
    fn name(self) -> &'static str {
        match self {
            Self::Probe => "probe",
            Self::Flush => "flush",
            Self::Detach => "detach",
        }
    }

    pub(super) fn run(self, point: &Path, timeout: Duration) -> io::Result<()> {
        // This path still works after an upgrade has replaced the binary.
        let mut errand = command("/proc/self/exe");
        errand.arg0("detfs").args([FLAG, self.name()]).arg(point);
        // A second Ctrl-C must not kill the last flush of a daemon in the foreground. No helper
        // waits for such a daemon, and one in the background has no terminal.
        if !matches!(self, Self::Probe) && !super::background::is_background() {
            errand.process_group(0);
        }
        let status = wait(super::launcher::launch(errand)?, timeout)?;
        match status.code() {
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => Err(io::Error::other(status.to_string())),
        }
    }

    fn perform(self, point: &Path) -> io::Result<()> {
        match self {
            Self::Probe => Ok(rustix::fs::statfs(point).map(drop)?),
            Self::Flush => Ok(rustix::fs::syncfs(std::fs::File::open(point)?)?),
            Self::Detach => unmount(point, UnmountFlags::DETACH),
        }
    }
}

/// The child's side. Its exit code is the errno.
pub(crate) fn main(arguments: &[OsString]) -> ExitCode {
    let errands = [Errand::Probe, Errand::Flush, Errand::Detach];
    let result = match arguments {
        [name, point] => errands
            .into_iter()
            .find(|errand| name == errand.name())
            .map(|errand| errand.perform(point.as_ref())),
        _ => None,
    };
    match result.unwrap_or(Err(Errno::INVAL.into())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => ExitCode::from(error.raw_os_error().unwrap_or(libc::EIO) as u8),
    }
}

/// Unmounts directly or, for an ordinary user, through `fusermount3`.
pub(super) fn unmount(point: &Path, flags: UnmountFlags) -> io::Result<()> {
    match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let options = if flags.contains(UnmountFlags::DETACH) { "-uz" } else { "-u" };
    let output = Command::new("fusermount3").args([options, "--"]).arg(point).output()?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()))
}

/// A child that cannot be mistaken for the daemon.
pub(super) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for name in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", super::background::MARK] {
        command.env_remove(name);
    }
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command
}

/// Waits for a child. When the time is up it is killed, with its process group if it leads one.
pub(super) fn wait(mut child: Child, timeout: Duration) -> io::Result<ExitStatus> {
    let mut left = Timeout::new(timeout);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        if !left.sleep() {
            break;
        }
    }
    let id = Pid::from_child(&child);
    if getpgid(Some(id))? == id {
        kill_process_group(id, Signal::KILL)?;
    } else {
        child.kill()?;
    }
    // A process stuck in the kernel ignores even that signal, so it is reaped on the side.
    std::thread::Builder::new().spawn(move || child.wait())?;
    Err(io::Error::new(
        io::ErrorKind::TimedOut,
        format!("no answer within {} s", timeout.as_secs()),
    ))
}
