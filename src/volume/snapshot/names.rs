//! What a snapshot, and the directory of them all, may be called.

use std::time::{Duration, SystemTime};

use crate::error::{Error, Result};
use crate::meta::{SnapshotName, Time, View};
use crate::volume::fs::NAME_MAX_BYTES;

/// The last second of the year 9999.
const SECONDS_MAX: i64 = 253_402_300_799;

pub(crate) fn check_snapshot_name(name: &str) -> Result<()> {
    let rule = if name.is_empty() || name.len() > NAME_MAX_BYTES {
        "has 1 to 255 bytes"
    } else if name.contains(['/', '\\']) || name.contains(char::is_control) {
        "has no slash, backslash or control character"
    } else if matches!(name, "." | "..") {
        "is not . or .."
    } else if name.starts_with('-') {
        "does not begin with a dash"
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("{name:?} is not a name for snapshots: choose one that {rule}")))
}

pub(super) fn is_taken(view: &View<'_>, name: &str) -> Result<bool> {
    Ok(view.get::<SnapshotName>(&name.into())?.is_some())
}

/// A name that is free: the prefix and the time in UTC, as in `2026-01-31_23-59-00`, and a number
/// if need be. It has no colon, which Windows does not allow.
pub(super) fn name_by_time(view: &View<'_>, prefix: &str, now: Time) -> Result<String> {
    let seconds = Duration::from_secs(now.seconds.clamp(0, SECONDS_MAX).unsigned_abs());
    let time = humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + seconds).to_string();
    let plain = format!("{prefix}{}", time.replace('T', "_").replace(':', "-").replace('Z', ""));
    let (mut name, mut number) = (plain.clone(), 1);
    while is_taken(view, &name)? {
        number += 1;
        name = format!("{plain}.{number}");
    }
    Ok(name)
}
