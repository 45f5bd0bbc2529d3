//! Gets a pool's secret from a key file, a systemd credential, the terminal or systemd's agents.
//!
//! A secret is read only when it is needed, only once, and only after core dumps are turned off.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use rustix::process::{DumpableBehavior, Resource, Rlimit, set_dumpable_behavior, setrlimit};

use super::{helper_process, launcher};
use crate::backend::{is_url, printable};
use crate::crypto::{KeySource, Secret, SecretPrint};
use crate::error::{Error, Result};

/// What the user has said about the key.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyOptions {
    /// Absolute, but with its links as they are, since /dev/stdin is one.
    pub(crate) file: Option<PathBuf>,
    /// The option `encrypted`: a pool that is not is refused.
    pub(crate) is_required: bool,
}

impl KeyOptions {
    /// The key file, or else the credential if there is one.
    pub(crate) fn path(&self) -> Option<PathBuf> {
        self.file.clone().or_else(|| {
            let folder = std::env::var_os(helper_process::CREDENTIALS)?;
            // One that cannot be looked at counts as there, so that reading it says why.
            Some(Path::new(&folder).join("detfs.key"))
                .filter(|file| file.try_exists().unwrap_or(true))
        })
    }

    pub(crate) fn expects_encryption(&self) -> bool {
        self.is_required || self.path().is_some()
    }
}

/// Remembers its answer, since a command may open its pool more than once.
pub(crate) struct Secrets {
    options: KeyOptions,
    /// Only a mount may wait for systemd's agents: a job on a timer would hold the disks meanwhile.
    is_for_mount: bool,
    answer: parking_lot::Mutex<Option<Secret>>,
}

impl Secrets {
    pub(crate) fn new(options: KeyOptions, is_for_mount: bool) -> Self {
        Self { options, is_for_mount, answer: parking_lot::Mutex::default() }
    }

    /// That of the secret, if one was needed.
    pub(super) fn print(&self) -> Option<SecretPrint> {
        self.answer.lock().as_ref().map(SecretPrint::of)
    }

    fn get(&self, pool: &str, may_be_passphrase: bool) -> Result<Secret> {
        let prompt = format!("Passphrase for pool {pool}:");
        let is_service =
            ["INVOCATION_ID", "NOTIFY_SOCKET"].iter().any(|name| std::env::var_os(name).is_some());
        match self.options.path() {
            Some(file) => read_key_file(&file),
            None if !may_be_passphrase => Err(Error::Key(format!(
                "pool {pool} is encrypted: give its key file with --key-file, key_file or the credential detfs.key"
            ))),
            None if has_terminal() => ask_terminal(&prompt),
            None if self.is_for_mount && is_service => ask_systemd(pool, prompt),
            None => Err(Error::Key(format!(
                "pool {pool} is encrypted: give --key-file, or run this on a terminal"
            ))),
        }
    }
}

impl KeySource for Secrets {
    fn expects_encryption(&self) -> bool {
        self.options.expects_encryption()
    }

    fn secret(&self, pool: &str, may_be_passphrase: bool) -> Result<Secret> {
        let mut answer = self.answer.lock();
        let secret = answer.clone().map_or_else(|| self.get(pool, may_be_passphrase), Ok)?;
        Ok(answer.insert(secret).clone())
    }
}

/// The limit alone would not stop a dump that is piped to a program.
fn forbid_core_dumps() -> Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)
        .and_then(|()| setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }))
        .map_err(|error| {
            Error::io("cannot turn off core dumps, which would hold the key", error.into())
        })
}

/// To be called before disks are opened, since a bucket's key is read then.
pub(crate) fn protect_store_keys(disks: &[PathBuf]) -> Result<()> {
    if disks.iter().any(|disk| is_url(disk)) { forbid_core_dumps() } else { Ok(()) }
}

pub(crate) fn read_key_file(file: &Path) -> Result<Secret> {
    forbid_core_dumps()?;
    File::open(file)
        .and_then(Secret::read)
        .map_err(|error| Error::io(format!("cannot read the key file {}", printable(file)), error))
}

pub(crate) fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok()
}

pub(crate) fn ask_terminal(prompt: &str) -> Result<Secret> {
    forbid_core_dumps()?;
    let typed = rpassword::prompt_password(format!("{prompt} "));
    typed
        .map(|typed| Secret::new(typed.into()))
        .map_err(|error| Error::io("cannot read the passphrase", error))
}

fn ask_systemd(pool: &str, prompt: String) -> Result<Secret> {
    forbid_core_dumps()?;
    let mut command = helper_process::command("systemd-ask-password");
    // The wait ends before the packaged unit's time to start does.
    command.args(["--no-tty", "--timeout=240", &format!("--id=detfs:{pool}"), &prompt]);
    let asked = launcher::run(move || {
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let secret = Secret::read(child.stdout.take().expect("it is piped"));
        match child.wait()? {
            status if status.success() => secret,
            status => Err(io::Error::other(status.to_string())),
        }
    });
    asked.map_err(|error| {
        Error::Key(format!(
            "pool {pool} is encrypted, and systemd-ask-password gave no passphrase ({error}): answer it, or give a key_file or the credential detfs.key"
        ))
    })
}
