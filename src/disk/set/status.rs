//! What is known of each member at one moment.

use std::path::PathBuf;
use std::sync::Arc;

use crate::backend::{Space, StoreCounts};
use crate::disk::device::{Cause, Disk, Errors};
use crate::disk::format::{DiskId, DiskKind, MemberState};

/// Why a member is not in service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Absence {
    /// Deleted or emptied, at a path where it can be rebuilt.
    Missing,
    /// It was not found at any of the paths given, and none of them is free to rebuild it at.
    Unlisted,
    /// The only free path is on the same device as the disk named here, so it is not rebuilt there
    /// unless the user asks. With no name, that path is a new prefix, and may be mistyped.
    Misplaced(Option<String>),
    /// Its filesystem is gone or cannot be reached.
    Unplugged(String),
    /// Its store cannot be used until the owner does what this text says.
    Refused(String),
    /// A write failed: to the disk, which is still read, or in making its directory again.
    Faulted(String),
    Hung,
    /// It is back and is read, but too many others are away for it to be written.
    Waiting,
    /// Its path holds something that must not be touched.
    Foreign(Foreign),
}

/// What a path holds in place of a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Foreign {
    /// A disk of this pool that was written apart from it, and may hold the only copy of something.
    Diverged,
    /// A disk of this pool that is newer than what this read-only mount shows.
    Newer,
    /// A disk that another machine has the lease of, or has written on from this mount's state.
    TakenOver,
    /// An old copy of this disk, which it is not safe to bring up to date.
    Backup,
    /// Anything else, in words that follow the path's name.
    Other(String),
}

impl Foreign {
    /// Words to follow the path's name.
    pub(crate) fn describe(&self) -> &str {
        match self {
            Self::Diverged => "holds a disk whose history has diverged from the pool's",
            Self::Newer => "holds a newer state of the pool than this mount shows",
            Self::TakenOver => "was taken over by another machine",
            Self::Backup => {
                "holds an old copy, perhaps of a backup, that came while other disks were away or behind"
            }
            Self::Other(what) => what,
        }
    }
}

/// What is known of one member.
#[derive(Clone)]
pub(crate) struct MemberStatus {
    pub(crate) id: DiskId,
    pub(crate) kind: DiskKind,
    pub(crate) state: MemberState,
    /// The path that the labels have for it.
    pub(crate) last_seen_at: PathBuf,
    /// This pool is a copy, and the disk at that path belongs to the original.
    pub(crate) path_is_originals: bool,
    /// Where it is, or is expected.
    pub(crate) path: PathBuf,
    pub(crate) disk: Option<Arc<Disk>>,
    pub(crate) absence: Option<Absence>,
    /// Its share of its device; nothing while it is away.
    pub(crate) space: Space,
    /// Its errors since the disk was last blank.
    pub(crate) errors: Errors,
    /// For a bucket, the requests made of it since the pool was opened.
    pub(crate) store_counts: Option<StoreCounts>,
}

/// What makes a bucket's counts go on when it is lost and found again.
#[derive(Clone, Copy, Default)]
pub(in crate::disk) struct EarlierCounts {
    /// Its counts when it was last lost.
    pub(super) total: StoreCounts,
    /// What the present directory had counted when it was attached.
    pub(super) start: StoreCounts,
}

impl MemberStatus {
    /// Whether it is a bucket that could not be reached, and that the monitor has yet to let go of.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.disk.as_ref().is_some_and(|disk| disk.is_set_aside_for(Cause::Unreachable))
    }

    /// Whether new stripes are meant to have shards on it, whether or not it is present.
    pub(crate) fn takes_shards(&self) -> bool {
        self.kind == DiskKind::Data && self.state == MemberState::Serving
    }
}
