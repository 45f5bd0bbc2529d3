//! The process that serves a mount: start-up, signals, systemd, alerts and the control socket.
//!
//! The daemon never touches its own mount. A thread waiting there for an answer would outlive
//! `kill -9` and keep the dead mount connected for ever, so such work goes to `helper_process`.
mod alerts;
mod attach;
mod background;
pub(crate) mod control;
mod flags;
pub(crate) mod helper_process;
mod holders;
mod job;
mod launcher;
pub(crate) mod logging;
mod mountpoint;
mod namespace;
mod notify;
mod open;
mod process;
mod remount;
mod request;
mod secrets;
mod serve;
mod session;
mod snapshots;
mod timeout;
mod unmount;
pub(crate) mod wrap;

pub(crate) use background::{Started, is_background, start_in_background};
pub(crate) use control::Client;
pub(crate) use flags::MountFlags;
pub(crate) use job::{Change, Job, NewSettings, Outcome};
pub(crate) use mountpoint::{automount_at, check_apart, mount_around, mount_at, pool_mounts};
pub(crate) use namespace::enter_namespace;
pub(crate) use open::open_pool;
pub(crate) use remount::remount;
pub(crate) use request::MountRequest;
pub(crate) use secrets::{
    KeyOptions, Secrets, ask_terminal, has_terminal, protect_store_keys, read_key_file,
};
pub(crate) use serve::serve;
pub(crate) use snapshots::{DifferenceLine, SnapshotJob, SnapshotLine, SnapshotOutcome, name_some};
pub(crate) use unmount::{umount_and_wait, unmount};

use crate::error::{Error, Result};

/// Starts a thread that nobody joins.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    match std::thread::Builder::new().name(name.into()).spawn(work) {
        Ok(_) => Ok(()),
        Err(error) => Err(Error::io(format!("cannot start the {name} thread"), error)),
    }
}

/// The word that JSON uses for a state or a task.
pub(crate) fn word(value: impl serde::Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(word)) => word,
        other => unreachable!("not a plain enum: {other:?}"),
    }
}
