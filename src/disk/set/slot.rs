//! A slot is a path that the pool watches, and what it last saw there.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::status::Foreign;
use crate::backend::{Executor, Machine, Pending, Site};
use crate::disk::device::Disk;
use crate::disk::format::DiskId;
use crate::disk::observe::Observation;

const BACKOFF_MAX: Duration = Duration::from_secs(3600);
/// The first and the longest pause between attempts to write to a bucket that the pool cannot do
/// without.
const URGENT_PAUSE_MIN: Duration = Duration::from_millis(250);
const URGENT_PAUSE_MAX: Duration = Duration::from_secs(60);

/// What was last seen at a path that holds no disk of ours.
pub(in crate::disk) enum Finding {
    Blank(Site),
    Unreachable(io::Error),
    Foreign(Foreign),
}

impl Finding {
    pub(in crate::disk) fn describe(&self) -> String {
        match self {
            Self::Blank(_) => "is empty or gone".into(),
            Self::Unreachable(error) => format!("cannot be read: {error}"),
            Self::Foreign(what) => format!("{}, and is left untouched", what.describe()),
        }
    }
}

/// A path that is watched.
pub(in crate::disk) struct DiskSlot {
    pub(in crate::disk) path: PathBuf,
    pub(in crate::disk) executor: Arc<Executor>,
    pub(in crate::disk) disk: Option<Arc<Disk>>,
    /// The member that is here, or that would be rebuilt here.
    pub(in crate::disk) member: Option<DiskId>,
    pub(in crate::disk) finding: Finding,
    pub(in crate::disk) look: Option<Pending<Observation>>,
    /// Since when the disk has been out of service, or the path blank.
    pub(in crate::disk) waiting_since: Option<Duration>,
    /// How many times in a row the disk was retried, and the uptime of the last retry.
    pub(in crate::disk) retries: (u32, Duration),
    /// Why the path, which is blank, could not be made a disk again.
    pub(in crate::disk) rebuild_failure: Option<String>,
    /// A disk of a backup was seen here, and no disk of the pool since.
    pub(in crate::disk) had_backup: bool,
}

impl DiskSlot {
    pub(in crate::disk) fn new(path: &Path, machine: &dyn Machine, timeout: Duration) -> Self {
        Self {
            path: path.to_owned(),
            executor: Arc::new(Executor::new(machine.threaded(), timeout)),
            disk: None,
            member: None,
            finding: Finding::Unreachable(io::ErrorKind::NotFound.into()),
            look: None,
            waiting_since: None,
            retries: (0, Duration::ZERO),
            rebuild_failure: None,
            had_backup: false,
        }
    }

    /// Whether to start another look at the path. Not while one is under way, nor while an
    /// unreachable path still hangs, since more would only pile up behind the stuck one.
    pub(in crate::disk) fn wants_look(&self) -> bool {
        let is_unreachable = self.disk.is_none() && matches!(self.finding, Finding::Unreachable(_));
        self.look.is_none() && !(is_unreachable && self.executor.is_stuck())
    }

    /// Whether it holds a bucket that was retried too lately to be tried again, even in need.
    pub(in crate::disk) fn is_resting_bucket(&self, now: Duration) -> bool {
        let (count, last) = self.retries;
        let pause = (URGENT_PAUSE_MIN * (1 << count.min(16))).min(URGENT_PAUSE_MAX);
        self.disk.as_ref().is_some_and(|disk| disk.is_bucket())
            && count > 0
            && now.saturating_sub(last) < pause
    }

    /// Whether the grace period, doubled for each recent retry, has passed.
    pub(in crate::disk) fn is_due(&mut self, now: Duration, grace: Duration) -> bool {
        if now.saturating_sub(self.retries.1) > 2 * BACKOFF_MAX {
            self.retries.0 = 0;
        }
        let wait = grace.saturating_mul(1 << self.retries.0.min(16)).min(BACKOFF_MAX.max(grace));
        now.saturating_sub(*self.waiting_since.get_or_insert(now)) >= wait
    }
}
