//! Running programs, each with a time limit.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use super::s3_server::CREDENTIALS_FILE;
use super::wait::PATIENCE;

pub(crate) const DETFS: &str = env!("CARGO_BIN_EXE_detfs");
/// The top of the source tree.
pub(crate) const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// A command that has the tests' keys for S3 in place of the user's, and none of the user's servers.
pub(super) fn unlimited(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    let names = std::env::vars_os().map(|(name, _)| name);
    for name in names.filter(|name| name.as_encoded_bytes().starts_with(b"AWS_")) {
        command.env_remove(name);
    }
    command.env("AWS_SHARED_CREDENTIALS_FILE", CREDENTIALS_FILE);
    command
}

/// Such a command that is killed if it takes too long.
pub(crate) fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = unlimited("timeout");
    command.args(["-k", "5", &PATIENCE.as_secs().to_string()]).arg(program).stdin(Stdio::null());
    command
}

/// The exit code of a command, and what it printed on standard output and standard error.
#[derive(Debug)]
pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

/// Runs a command that may fail, but must exit by itself and print only UTF-8.
pub(crate) fn run(command: &mut Command) -> Ran {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (out, err) = (String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap());
    let code = status.code().unwrap_or_else(|| panic!("{command:?}: {status}\n{out}\n{err}"));
    Ran { code, out, err }
}

/// Runs a command that must succeed, and returns what it printed.
pub(crate) fn succeed(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
    assert!(status.success(), "{command:?}: {status}\n{stdout}\n{stderr}");
    stdout.into_owned()
}

/// Runs a bash script that must succeed, in a directory.
pub(crate) fn sh(directory: &Path, script: &str) -> String {
    succeed(command("bash").args(["-euo", "pipefail", "-c", script]).current_dir(directory))
}

/// Fails, saying how to get it, unless a program is on the path.
pub(crate) fn require(program: &str, install: &str) {
    let mut search = command("sh");
    search.args(["-c", "command -v \"$0\"", program]);
    assert!(search.output().unwrap().status.success(), "{program} is missing: run `{install}`");
}
