//! What the pool says about itself. These types are the JSON that programs read: keys may be
//! added, never renamed or removed. They also cross the control socket, from a daemon that may be
//! older than the command, so a new key needs `#[serde(default)]`.
//!
//! Paths are in the form that `backend::printable` gives them.

use serde::{Deserialize, Serialize};

use crate::backend::{IoCounts, StoreCounts};
use crate::code::Layout;
use crate::disk::Absence;
use crate::maintenance::Progress;
use crate::stripe::Compression;

/// The pool's state in one word, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PoolState {
    /// Every disk is in service and every stripe has all its shards.
    Healthy,
    /// Redundancy is reduced, and repair or a check of a disk is under way.
    Repairing,
    /// Redundancy is reduced, or a disk is away, and nothing can be done about it yet.
    Degraded,
    /// Some data cannot be read.
    Damaged,
}

/// One disk's state in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DiskState {
    Online,
    /// In service, and still short of shards or metadata, or being checked.
    Rebuilding,
    /// In service, and being emptied by `remove` or `replace`.
    Draining,
    /// Deleted, emptied, or not among the directories given.
    Missing,
    /// Its filesystem is gone, or its connection dropped.
    Unplugged,
    /// Readable, but writes to it fail.
    Faulted,
    /// It stopped answering and was set aside.
    Hung,
    /// Its path holds something that is not this disk, which is left untouched.
    Foreign,
}

impl DiskState {
    /// The word that JSON has for it.
    pub(super) fn word(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub(super) fn of_absent(absence: &Absence) -> Self {
        match absence {
            Absence::Missing | Absence::Unlisted | Absence::Misplaced(_) => Self::Missing,
            Absence::Unplugged(_) | Absence::Refused(_) => Self::Unplugged,
            Absence::Faulted(_) => Self::Faulted,
            Absence::Hung => Self::Hung,
            Absence::Waiting => Self::Rebuilding,
            Absence::Foreign(_) => Self::Foreign,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ErrorCounts {
    pub(crate) read: u64,
    pub(crate) write: u64,
    /// Stored bytes that were wrong or gone.
    pub(crate) checksum: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiskStatus {
    pub(crate) id: u16,
    pub(crate) path: String,
    /// It holds the index and the journal, and no shards.
    #[serde(default)]
    pub(crate) metadata_only: bool,
    pub(crate) state: DiskState,
    /// Why the disk is not online, for people.
    pub(crate) detail: Option<String>,
    /// Size and free space of the disk's share of its device; 0 while it is away.
    pub(crate) bytes_total: u64,
    pub(crate) bytes_free: u64,
    /// Counts since the disk was last blank, or they were cleared.
    pub(crate) errors: ErrorCounts,
    /// For a bucket, the requests made of it since the pool was opened.
    #[serde(default)]
    pub(crate) store: Option<StoreCounts>,
}

/// A device that holds several disks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SharedDevice {
    /// Their ids.
    pub(crate) disks: Vec<u16>,
    /// Whether the pool is sure to lose no data if this device fails now.
    pub(crate) may_fail: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastScrub {
    /// Seconds since 1970.
    pub(crate) finished_at: u64,
    pub(crate) bytes_checked: u64,
    /// What it checked in buckets only by name and size. 0 if it read everything.
    #[serde(default)]
    pub(crate) bytes_listed: u64,
    pub(crate) blocks_healed: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SnapshotStatus {
    pub(crate) count: u32,
    /// What was overwritten or deleted and is kept for them. Deleting them all frees at most this.
    pub(crate) bytes_held: u64,
    /// The space of deleted snapshots is still coming back.
    pub(crate) freeing: bool,
    /// The schedule's last attempt failed.
    pub(crate) schedule_failing: bool,
}

/// Repair traffic in symbol bytes, counted where the I/O happens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RepairTraffic {
    pub(crate) bytes_rebuilt: u64,
    /// What helpers sent for the rebuilding, after projecting what they read.
    pub(crate) bytes_collected: u64,
    /// What helpers read from disk.
    pub(crate) bytes_read: u64,
    /// What Reed-Solomon reads to repair the same stripes: all their user data.
    pub(crate) bytes_read_reed_solomon: u64,
    /// How many contiguous runs `bytes_read` came in.
    pub(crate) read_runs: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Status {
    /// The pool's identity, in hex.
    pub(crate) pool: String,
    pub(crate) state: PoolState,
    /// How many more devices may fail without loss, going by the weakest stripe. For a pool that is
    /// all on one device, how many more of its directories.
    pub(crate) tolerance: u32,
    /// How many more devices may fail, even for a pool that is all on one. A daemon of the first
    /// release does not send it.
    #[serde(default)]
    pub(crate) device_tolerance: Option<u32>,
    #[serde(default)]
    pub(crate) shared_devices: Vec<SharedDevice>,
    pub(crate) read_only: bool,
    /// The geometry of new stripes.
    pub(crate) width: usize,
    pub(crate) parity: usize,
    pub(crate) mode: usize,
    #[serde(default)]
    pub(crate) layout: Layout,
    /// Usable bytes, as `df` shows them.
    pub(crate) bytes_total: u64,
    pub(crate) bytes_free: u64,
    /// User bytes in stripes that files still refer to.
    pub(crate) bytes_stored: u64,
    /// User bytes in stripes that compaction can give back.
    pub(crate) bytes_dead: u64,
    /// How new data is compressed.
    #[serde(default)]
    pub(crate) compression: Compression,
    /// The user bytes in stripes over the bytes that they were compressed to.
    #[serde(default = "no_compression")]
    pub(crate) compression_ratio: f64,
    #[serde(default)]
    pub(crate) bytes_saved: u64,
    #[serde(default)]
    pub(crate) encrypted: bool,
    pub(crate) disks: Vec<DiskStatus>,
    /// Whether `fsync` of a small write waits for the metadata-only disks alone.
    #[serde(default)]
    pub(crate) quick_fsync: bool,
    /// The ids of the disks that will be full while the others still have much room.
    #[serde(default)]
    pub(crate) limiting_disks: Vec<u16>,
    pub(crate) progress: Option<Progress>,
    /// Since the pool was opened.
    pub(crate) repaired: RepairTraffic,
    pub(crate) last_scrub: Option<LastScrub>,
    #[serde(default)]
    pub(crate) scrub_paused: bool,
    #[serde(default)]
    pub(crate) snapshots: SnapshotStatus,
    /// How many files are known to be damaged.
    pub(crate) damaged_file_count: u64,
    /// Their paths from the pool's root, each starting with `/`.
    pub(crate) damaged_files: Vec<String>,
    /// What to do next, one piece for each problem. Never holds a file's name.
    pub(crate) advice: Vec<String>,
}

impl Status {
    /// Whether a daemon of the first release sent it.
    pub(crate) fn is_of_first_release(&self) -> bool {
        self.device_tolerance.is_none()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct RepairReport {
    /// The state the pool was left in.
    pub(crate) state: PoolState,
    #[serde(flatten)]
    pub(crate) traffic: RepairTraffic,
    pub(crate) unrecoverable_files: Vec<String>,
    /// Why nothing was rebuilt, if nothing was.
    #[serde(default)]
    pub(crate) reason: Option<String>,
    /// The advice of the status that the pool was left in.
    #[serde(default)]
    pub(crate) advice: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ScrubReport {
    /// The state the pool was left in.
    pub(crate) state: PoolState,
    pub(crate) bytes_checked: u64,
    /// What it checked in buckets only by name and size. 0 if it read everything.
    #[serde(default)]
    pub(crate) bytes_listed: u64,
    pub(crate) blocks_healed: u64,
    /// Whole shards that the scrub found missing and repaired.
    #[serde(flatten)]
    pub(crate) traffic: RepairTraffic,
    pub(crate) unrecoverable_files: Vec<String>,
    #[serde(default)]
    pub(crate) advice: Vec<String>,
}

/// One entry of the history.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct HistoryLine {
    /// Seconds since 1970.
    pub(crate) time: u64,
    pub(crate) event: String,
    pub(crate) message: String,
}

/// What was asked of a disk since it was last found; nothing while it is away.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DiskIo {
    pub(crate) id: u16,
    pub(crate) path: String,
    #[serde(flatten)]
    pub(crate) counts: IoCounts,
    /// As in `DiskStatus`.
    #[serde(default)]
    pub(crate) store: Option<StoreCounts>,
}

/// Something an operator wants to hear of at once.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Event {
    /// Also sent at start for each disk that is away.
    DiskLost {
        path: String,
        state: DiskState,
    },
    DiskReturned {
        path: String,
    },
    RepairFinished {
        traffic: RepairTraffic,
    },
    DataDamaged {
        files: Vec<String>,
    },
}

impl Event {
    /// The word for it in alerts and in the history.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::DiskLost { .. } => "disk_lost",
            Self::DiskReturned { .. } => "disk_returned",
            Self::RepairFinished { .. } => "repair_finished",
            Self::DataDamaged { .. } => "data_damaged",
        }
    }
}

/// The ratio of a daemon that is too old to compress.
fn no_compression() -> f64 {
    1.0
}
