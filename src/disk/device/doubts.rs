//! The disks that showed a sign of having been tampered with, or copied badly.
//!
//! Such a disk is read and written as usual, but does not count toward the tolerance until all of
//! it has been checked. Repair erases the sign, so a doubt goes into the labels before anything
//! else is written.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::backend::Machine;
use crate::disk::format::{CheckedTo, DiskId};
use crate::lock::Mutex;

/// Why a disk is in doubt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Sign {
    /// Another program deleted, moved or replaced this.
    Removed(String),
    ShardsGone,
    /// Another program wrote to the index or a journal while the disk was in service.
    Overwritten,
    /// This part of it, such as "a label", is wrong, cut short or gone.
    Damaged(&'static str),
    /// A whole label or the index is not there, as after a bad copy.
    Incomplete,
    /// More of its shards are suspect than can be followed up one by one.
    ManySuspects,
    OldCopy,
    Copy,
    /// It lacks a label or its index, and may have been blank until just before a crash.
    Unfinished,
    /// The doubt was read from the labels, which keep only this of its reason.
    Recorded {
        needs_download: bool,
    },
}

impl Sign {
    /// Whether another program may still be at work on the disk.
    fn may_go_on(&self) -> bool {
        matches!(self, Self::Removed(_) | Self::ShardsGone | Self::Overwritten)
    }

    /// Whether shards of the right name and size may hold wrong bytes even in a bucket, where each
    /// is stored whole or not at all. A request that fails must never lead to such a sign.
    fn questions_content(&self) -> bool {
        matches!(
            self,
            Self::Damaged("a shard")
                | Self::Incomplete
                | Self::ManySuspects
                | Self::Recorded { needs_download: true }
        )
    }

    /// Whether this sign restarts a check that is under way. Damage does not, or the check of a
    /// disk with bad blocks all over would never end.
    fn restarts(&self) -> bool {
        self.may_go_on() || matches!(self, Self::OldCopy | Self::Copy)
    }
}

impl fmt::Display for Sign {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Removed(_) => write!(to, "another program deleted or replaced files on it"),
            Self::ShardsGone => write!(to, "shards are gone from it"),
            Self::Overwritten => write!(to, "another program wrote over it, perhaps an old copy"),
            Self::Damaged(what) => write!(to, "{what} on it was damaged"),
            Self::Incomplete => write!(to, "a label or the index is gone from it"),
            Self::ManySuspects => write!(to, "many of its shards may be bad"),
            Self::OldCopy => write!(to, "it was restored from an old copy"),
            Self::Copy => write!(to, "it is a copy of the disk that was last mounted"),
            Self::Unfinished => write!(to, "it was not fully set up"),
            Self::Recorded { .. } => write!(to, "its check was not finished"),
        }
    }
}

/// Tells one check of a disk from the next, when a new sign has it begin again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Round(u64);

#[derive(Clone, Debug)]
pub(crate) struct Doubt {
    pub(crate) sign: Sign,
    pub(crate) round: Round,
    pub(crate) checked_to: CheckedTo,
    /// The uptime at which files were last found to have gone.
    pub(crate) changed_at: Option<Duration>,
    /// Some sign since the doubt began means that a listing will not do to check a bucket.
    pub(crate) needs_download: bool,
    /// Some sign since then showed an old copy or a new disk, which lacks shards by no fault of its
    /// own.
    pub(crate) is_behind: bool,
}

#[derive(Default)]
struct State {
    doubts: BTreeMap<DiskId, Doubt>,
    last_round: Round,
}

pub(crate) struct Doubts {
    machine: Arc<dyn Machine>,
    state: Mutex<State>,
}

impl Doubts {
    pub(in crate::disk) fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, state: Mutex::default() }
    }

    /// Puts a disk in doubt. Returns true if it was not in doubt before.
    pub(in crate::disk) fn raise(&self, disk: DiskId, sign: Sign) -> bool {
        self.raise_from(disk, sign, CheckedTo::default())
    }

    /// Restores a doubt that the labels recorded, with the progress of its check.
    pub(in crate::disk) fn resume(
        &self,
        disk: DiskId,
        checked_to: CheckedTo,
        needs_download: bool,
    ) {
        self.raise_from(disk, Sign::Recorded { needs_download }, checked_to);
    }

    fn raise_from(&self, disk: DiskId, sign: Sign, checked_to: CheckedTo) -> bool {
        let changed_at = sign.may_go_on().then(|| self.machine.uptime());
        let mut state = self.state.lock();
        let is_new = !state.doubts.contains_key(&disk);
        let needs_download = sign.questions_content()
            || state.doubts.get(&disk).is_some_and(|doubt| doubt.needs_download);
        let is_behind = matches!(sign, Sign::OldCopy | Sign::Unfinished)
            || state.doubts.get(&disk).is_some_and(|doubt| doubt.is_behind);
        state.doubts.entry(disk).and_modify(|doubt| doubt.needs_download = needs_download);
        if is_new || sign.restarts() {
            state.last_round.0 += 1;
            let round = state.last_round;
            let doubt = Doubt { sign, round, checked_to, changed_at, needs_download, is_behind };
            state.doubts.insert(disk, doubt);
        }
        is_new
    }

    /// Restarts the wait for deletions to stop, which comes before a check, for a disk that is
    /// attached again. Nobody watched its files while it was out of service, so that time must not
    /// count as quiet.
    pub(in crate::disk) fn restart_quiet_time(&self, disk: DiskId) {
        let now = self.machine.uptime();
        if let Some(doubt) = self.state.lock().doubts.get_mut(&disk) {
            doubt.changed_at = doubt.changed_at.map(|_| now);
        }
    }

    pub(crate) fn get(&self, disk: DiskId) -> Option<Doubt> {
        self.state.lock().doubts.get(&disk).cloned()
    }

    /// Notes how far a check has got, unless a new sign has come since it began.
    pub(crate) fn advance(&self, disk: DiskId, round: Round, checked_to: CheckedTo) {
        if let Some(doubt) = self.state.lock().doubts.get_mut(&disk)
            && doubt.round == round
        {
            doubt.checked_to = doubt.checked_to.max(checked_to);
        }
    }

    /// Ends a doubt, unless a new sign has come since its check began. Returns whether it did.
    pub(crate) fn clear(&self, disk: DiskId, round: Round) -> bool {
        let doubts = &mut self.state.lock().doubts;
        doubts.get(&disk).is_some_and(|doubt| doubt.round == round)
            && doubts.remove(&disk).is_some()
    }

    /// Drops the doubt of a disk that has left the pool, or is blank and so has nothing to check.
    pub(in crate::disk) fn forget(&self, disk: DiskId) {
        self.state.lock().doubts.remove(&disk);
    }
}
