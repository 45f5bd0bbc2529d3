//! The variables that AWS's own tools read.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::LazyLock;

/// The variables that hold credentials or lead to them, which no child process is given.
pub(crate) const SECRET_VARIABLES: [&str; 5] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_SHARED_CREDENTIALS_FILE",
];

static WORKING_DIRECTORY: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::current_dir().unwrap_or_default());

/// To be called before the process changes its directory, so that a relative path in a variable
/// keeps its meaning.
pub(crate) fn note_working_directory() {
    LazyLock::force(&WORKING_DIRECTORY);
}

/// It is not `Debug`, because it holds secrets.
#[derive(Clone, Default)]
pub(in crate::backend) struct Environment {
    pub(super) variables: BTreeMap<OsString, OsString>,
    pub(super) home: Option<PathBuf>,
}

impl Environment {
    pub(in crate::backend) fn of_process() -> Self {
        let ours = |(name, _): &(OsString, _)| name.as_encoded_bytes().starts_with(b"AWS_");
        Self { variables: std::env::vars_os().filter(ours).collect(), home: std::env::home_dir() }
    }

    /// An empty variable counts as one that is not set.
    pub(super) fn text(&self, name: &str) -> Option<String> {
        let value = self.variables.get(&OsString::from(name))?.to_string_lossy();
        Some(value.trim().to_owned()).filter(|value| !value.is_empty())
    }

    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        let value = self.variables.get(&OsString::from(name)).filter(|value| !value.is_empty())?;
        Some(match (PathBuf::from(value).strip_prefix("~"), &self.home) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => WORKING_DIRECTORY.join(value),
        })
    }
}
