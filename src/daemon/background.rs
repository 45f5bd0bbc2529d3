//! Going into the background: the command runs itself again, and waits for word from that copy.
//!
//! The copy shares the user's standard error and process group until the mount answers, so its
//! warnings are seen and Ctrl-C reaches it. An automounter depends on that too: only its process
//! group may look up the mountpoint until the command has returned.

use std::io::{self, Read, Write};
use std::process::{Command, Stdio};

use crate::error::{Error, Result};

/// The environment variable that tells the copy that it is the background daemon.
pub(super) const MARK: &str = "DETFS_BACKGROUND";

pub(crate) enum Started {
    Serving,
    /// The daemon gave up with this exit code, and has said why.
    Failed(u8),
}

/// Whether this process is the copy.
pub(crate) fn is_background() -> bool {
    std::env::var_os(MARK).is_some()
}

pub(crate) fn start_in_background() -> Result<Started> {
    let failed = |error| Error::io("cannot start the daemon", error);
    let mut child = Command::new(std::env::current_exe().map_err(failed)?)
        .args(std::env::args_os().skip(1))
        .env(MARK, "1")
        .stdout(Stdio::piped())
        .spawn()
        .map_err(failed)?;
    if child.stdout.take().is_some_and(|mut word| word.read_exact(&mut [0]).is_ok()) {
        return Ok(Started::Serving);
    }
    let status = child.wait().map_err(failed)?;
    match status.code().map(u8::try_from) {
        Some(Ok(code @ 1..)) => Ok(Started::Failed(code)),
        _ => Err(Error::Refused(format!("the daemon ended before the mount answered ({status})"))),
    }
}

/// Lets go of the terminal and releases the waiting command.
pub(super) fn detach() -> io::Result<()> {
    let mut word = std::fs::File::from(rustix::io::fcntl_dupfd_cloexec(io::stdout(), 3)?);
    rustix::process::setsid()?;
    super::logging::switch_to_syslog();
    close_standard_streams()?;
    // The launcher thread has its own table of descriptors, with its own standard streams.
    super::launcher::run(close_standard_streams)?;
    word.write_all(b"\n")
}

fn close_standard_streams() -> io::Result<()> {
    let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    Ok(rustix::stdio::dup2_stderr(&null)?)
}
