//! System calls on a mount, made by a child process that can be given up on.
//!
//! While an automounter waits for a mount or unmount helper, autofs blocks every process that looks
//! up the mountpoint, except those of the automounter's process group. When detfs is that helper it
//! is in the group, so a child that it waits for must stay in the group too.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::time::Duration;

use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, makedev, statx, syncfs};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use rustix::process::{Pid, Signal, getpgid, kill_process_group};

use super::timeout::Timeout;
use crate::backend::SECRET_VARIABLES;

/// The first argument of such a child.
pub(crate) const FLAG: &str = "--helper-process";

/// The variable that names the folder of systemd's credentials, among them the pool's key.
pub(super) const CREDENTIALS: &str = "CREDENTIALS_DIRECTORY";

/// The error of a helper process that finds its mount no longer at the path.
pub(super) const GONE: Errno = Errno::NXIO;

/// The error of a flush that did not find some of its files.
pub(super) const MISSED: Errno = Errno::STALE;

/// What a helper process is to do. The number is the device of the mount that is meant.
#[derive(Clone, Copy, Debug)]
pub(super) enum HelperProcess {
    /// Asks the mount a question that the kernel cannot answer from its cache.
    Probe,
    /// Writes back the pages that programs changed through `mmap`, in the files that its input lists.
    Flush(u64),
    /// Takes the mount out of the tree, even with files open.
    Detach(u64),
}

impl HelperProcess {
    /// The child's arguments before the path.
    fn words(self) -> Vec<String> {
        match self {
            Self::Probe => vec!["probe".into()],
            Self::Flush(device) => vec!["flush".into(), device.to_string()],
            Self::Detach(device) => vec!["detach".into(), device.to_string()],
        }
    }

    fn from_words(words: &[OsString]) -> Option<Self> {
        let words: Vec<&str> = words.iter().map(|word| word.to_str()).collect::<Option<_>>()?;
        match words[..] {
            ["probe"] => Some(Self::Probe),
            ["flush", device] => device.parse().ok().map(Self::Flush),
            ["detach", device] => device.parse().ok().map(Self::Detach),
            _ => None,
        }
    }

    pub(super) fn run(self, point: &Path, timeout: Duration) -> io::Result<()> {
        self.run_on(&[], point, timeout)
    }

    /// Like `run`, with the inode numbers of some files and their paths below `point`. They go
    /// through a pipe, since other users can see arguments.
    pub(super) fn run_on(
        self,
        files: &[(u64, PathBuf)],
        point: &Path,
        timeout: Duration,
    ) -> io::Result<()> {
        let mut input = Vec::new();
        for (inode, path) in files {
            serde_json::to_writer(&mut input, &(inode, path.as_os_str()))?;
        }
        // This path still works after an upgrade has replaced the binary.
        let mut helper_process = command("/proc/self/exe");
        helper_process.arg0("detfs").arg(FLAG).args(self.words()).arg(point);
        // A daemon in the foreground gives the child its own process group, so that a second Ctrl-C
        // cannot kill the last flush. That is safe, as no automounter waits for such a daemon. One
        // in the background has no terminal, and needs no such care.
        if !matches!(self, Self::Probe) && !super::background::is_background() {
            helper_process.process_group(0);
        }
        let child = super::launcher::run(move || {
            if !matches!(self, Self::Flush(_)) {
                return helper_process.spawn();
            }
            // The child reads all of this before it touches the mount.
            let mut child = helper_process.stdin(Stdio::piped()).spawn()?;
            child.stdin.take().expect("it is piped").write_all(&input).map(|()| child)
        });
        let status = wait(child?, timeout)?;
        match status.code() {
            Some(0) => Ok(()),
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => Err(io::Error::other(status.to_string())),
        }
    }

    fn perform(self, point: &Path) -> io::Result<()> {
        match self {
            Self::Probe => Ok(rustix::fs::statfs(point).map(drop)?),
            Self::Flush(device) => {
                let input = serde_json::Deserializer::from_reader(io::stdin().lock());
                let files: Vec<(u64, OsString)> = input.into_iter().collect::<Result<_, _>>()?;
                flush(&find_root(point, device)?, &files)
            }
            Self::Detach(device) => {
                drop(find_root(point, device)?);
                unmount(point, UnmountFlags::DETACH).or_else(|error| {
                    // Somebody else may have unmounted it just now.
                    find_root(point, device).and(Err(error))
                })
            }
        }
    }
}

/// `syncfs` only begins a write-back in FUSE, and passes over files while that is congested. A close
/// waits for it, and unlike `fsync` costs no commit. So each file is opened and closed, and `syncfs`
/// then reports any error.
fn flush(root: &OwnedFd, files: &[(u64, OsString)]) -> io::Result<()> {
    let reopen = |file: &OwnedFd| File::open(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let top = reopen(root)?;
    let device = top.metadata()?.dev();
    // A path may lead anywhere by now, so nothing is opened before it is known to be that file.
    let close = |inode: u64, path: &OsStr| {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = rustix::fs::openat(root, path, flags, Mode::empty())?;
        let found = rustix::fs::fstat(&file)?;
        if (found.st_dev, found.st_ino) != (device, inode) {
            return Err(io::Error::from(MISSED));
        }
        reopen(&file).map(drop)
    };
    let failed = |(inode, path): &(u64, OsString)| Some((*inode, close(*inode, path).err()?));
    let missed: Vec<_> = files.iter().filter_map(failed).collect();
    syncfs(top)?;
    let Some((inode, cause)) = missed.first() else { return Ok(()) };
    // The exit code has no room for the cause, and a failure to tell it must not replace that code.
    writeln!(io::stderr(), "cannot write back the mapped pages of inode {inode}: {cause}").ok();
    Err(MISSED.into())
}

/// The root of the mount at `point`, if that is still the one on `device`. This neither asks the
/// daemon anything nor makes an automounter mount anew.
fn find_root(point: &Path, device: u64) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let root = rustix::fs::open(point, flags, Mode::empty())
        .map_err(|error| if error == Errno::NOENT { GONE } else { error })?;
    let found =
        statx(&root, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    if makedev(found.stx_dev_major, found.stx_dev_minor) != device {
        return Err(GONE.into());
    }
    Ok(root)
}

/// The child's side. Its exit code is the errno.
pub(crate) fn main(arguments: &[OsString]) -> ExitCode {
    let result = arguments
        .split_last()
        .and_then(|(point, words)| Some(HelperProcess::from_words(words)?.perform(point.as_ref())));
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

/// A command for a child process, without the variables that would make systemd or the child itself
/// take it for the daemon, or lead it to the key of the pool or of a store.
pub(super) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for name in
        ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", super::background::MARK, CREDENTIALS]
    {
        command.env_remove(name);
    }
    for name in SECRET_VARIABLES {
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
