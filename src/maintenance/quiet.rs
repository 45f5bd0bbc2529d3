//! Tells whether another program may still be deleting files from a disk.

use std::time::Duration;

use super::shared_status::SharedStatus;
use crate::disk::Doubt;

/// A disk's check begins only once no file has been deleted from it for the grace period, or for
/// this long if that is less. Otherwise it could finish between two deletions of a running `rm`.
const QUIET_MAX: Duration = Duration::from_secs(5);

/// Whether a disk is in doubt because files are going from it, or were until moments ago.
pub(crate) fn is_being_changed(shared: &SharedStatus, doubt: &Doubt) -> bool {
    let quiet = shared.timing().grace.min(QUIET_MAX);
    doubt.changed_at.is_some_and(|at| shared.uptime() < at + quiet)
}
