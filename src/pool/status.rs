//! What [`Pool::status`](crate::Pool::status) and [`Pool::repair`](crate::Pool::repair) return.
//!
//! The fields are the keys of `detfs status --json` and `detfs repair --json`, and serialize as
//! those do; only `mountpoint` is left out. Later releases may add fields and variants.
//!
//! Paths are text that is safe to print: a backslash is doubled, and each byte of a control
//! character or of invalid UTF-8 is written `\xNN`.

// Each `new` takes its source apart without `..`, so that a key added to the JSON does not compile
// until it is added here too.

use serde::Serialize;

use crate::code::Layout;
use crate::{backend, maintenance, service};

/// The state of a pool and its disks.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The pool's identity, in hex.
    pub pool: String,
    /// Its state in one word.
    pub state: PoolState,
    /// How many more devices may fail without loss, going by the weakest stripe. For a pool that is
    /// all on one device, how many more of its directories.
    pub tolerance: u32,
    /// How many more devices may fail, even for a pool that is all on one.
    pub device_tolerance: u32,
    /// The devices that hold several disks.
    pub shared_devices: Vec<SharedDevice>,
    /// Whether the pool is open read-only, as it is without a majority of its disks.
    pub read_only: bool,
    /// How many disks a new stripe spans.
    pub width: usize,
    /// How many of them it may lose.
    pub parity: usize,
    /// The mode of new stripes.
    pub mode: usize,
    /// The layout of new stripes.
    pub layout: Layout,
    /// Usable bytes, as `df` shows them.
    pub bytes_total: u64,
    /// Usable bytes that are free.
    pub bytes_free: u64,
    /// Data in stripes that files refer to.
    pub bytes_stored: u64,
    /// Data in stripes that compaction can give back.
    pub bytes_dead: u64,
    /// How new data is compressed: `none`, `lz4` or `zstd`.
    pub compression: String,
    /// The size of the data in stripes over what it was compressed to, to two decimal places.
    pub compression_ratio: f64,
    /// What compression has saved, before redundancy.
    pub bytes_saved: u64,
    /// Whether the pool was made with a key.
    pub encrypted: bool,
    /// Every member of the pool, whether or not it is there.
    pub disks: Vec<DiskStatus>,
    /// Whether syncing a small write waits for the metadata-only disks alone.
    pub quick_fsync: bool,
    /// The [ids](DiskStatus::id) of the disks that will be full while the others still have much room.
    pub limiting_disks: Vec<u16>,
    /// The long task in hand, if there is one.
    pub progress: Option<Progress>,
    /// The traffic of all repairs since the pool was opened.
    pub repaired: RepairTraffic,
    /// The last scrub that finished.
    pub last_scrub: Option<LastScrub>,
    /// Whether a scrub has been paused.
    pub scrub_paused: bool,
    /// How many snapshots there are, and what they hold.
    pub snapshots: SnapshotStatus,
    /// How many files are known to be damaged. It stops at about 10,000.
    pub damaged_file_count: u64,
    /// Their paths from the pool's root, or `/<inode N>` where that is lost too.
    pub damaged_files: Vec<String>,
    /// What to do next, one piece for each problem, for people.
    pub advice: Vec<String>,
}

impl Status {
    pub(super) fn new(status: service::Status) -> Self {
        let service::Status {
            pool,
            state,
            tolerance,
            device_tolerance,
            shared_devices,
            read_only,
            width,
            parity,
            mode,
            layout,
            bytes_total,
            bytes_free,
            bytes_stored,
            bytes_dead,
            compression,
            compression_ratio,
            bytes_saved,
            encrypted,
            disks,
            quick_fsync,
            limiting_disks,
            progress,
            repaired,
            last_scrub,
            scrub_paused,
            snapshots,
            damaged_file_count,
            damaged_files,
            advice,
        } = status;
        Self {
            pool,
            state: PoolState::new(state),
            tolerance,
            // Only an old daemon leaves it out.
            device_tolerance: device_tolerance.unwrap_or_default(),
            shared_devices: shared_devices.into_iter().map(SharedDevice::new).collect(),
            read_only,
            width,
            parity,
            mode,
            layout,
            bytes_total,
            bytes_free,
            bytes_stored,
            bytes_dead,
            compression: compression.to_string(),
            compression_ratio,
            bytes_saved,
            encrypted,
            disks: disks.into_iter().map(DiskStatus::new).collect(),
            quick_fsync,
            limiting_disks,
            progress: progress.map(Progress::new),
            repaired: RepairTraffic::new(repaired),
            last_scrub: last_scrub.map(LastScrub::new),
            scrub_paused,
            snapshots: SnapshotStatus::new(snapshots),
            damaged_file_count,
            damaged_files,
            advice,
        }
    }
}

/// A pool's state in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PoolState {
    /// Every disk is in service, and every stripe has all its shards.
    Healthy,
    /// A repair, a check of a disk or a count of the shards is under way.
    Repairing,
    /// Redundancy is reduced, or a disk is away, and nothing can be done about it yet.
    Degraded,
    /// Some data cannot be read.
    Damaged,
}

impl PoolState {
    fn new(state: service::PoolState) -> Self {
        match state {
            service::PoolState::Healthy => Self::Healthy,
            service::PoolState::Repairing => Self::Repairing,
            service::PoolState::Degraded => Self::Degraded,
            service::PoolState::Damaged => Self::Damaged,
        }
    }
}

/// One disk of a pool.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Its number in the pool.
    pub id: u16,
    /// Its directory.
    pub path: String,
    /// Whether it holds the index and the journal only, and no file data.
    pub metadata_only: bool,
    /// Its state in one word.
    pub state: DiskState,
    /// More about the state, for people.
    pub detail: Option<String>,
    /// The size of the disk's share of its device; 0 while it is away.
    pub bytes_total: u64,
    /// How much of that is free.
    pub bytes_free: u64,
    /// The errors that it has had.
    pub errors: ErrorCounts,
    /// For a bucket, the requests made of it since the pool was opened.
    pub store: Option<StoreCounts>,
}

impl DiskStatus {
    fn new(disk: service::DiskStatus) -> Self {
        let service::DiskStatus {
            id,
            path,
            metadata_only,
            state,
            detail,
            bytes_total,
            bytes_free,
            errors,
            store,
        } = disk;
        let (state, errors) = (DiskState::new(state), ErrorCounts::new(errors));
        Self {
            id,
            path,
            metadata_only,
            state,
            detail,
            bytes_total,
            bytes_free,
            errors,
            store: store.map(StoreCounts::new),
        }
    }
}

/// The requests made of a bucket, and the bytes of their bodies.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct StoreCounts {
    /// Requests that read an object, or part of one.
    pub gets: u64,
    /// Requests that store an object.
    pub puts: u64,
    /// Requests for a page of a listing.
    pub lists: u64,
    /// Requests that delete an object.
    pub deletes: u64,
    /// How many of all those were second or later attempts.
    pub retries: u64,
    /// What was downloaded.
    pub bytes_received: u64,
    /// What was uploaded.
    pub bytes_sent: u64,
}

impl StoreCounts {
    fn new(counts: backend::StoreCounts) -> Self {
        let backend::StoreCounts {
            gets,
            puts,
            lists,
            deletes,
            retries,
            bytes_received,
            bytes_sent,
        } = counts;
        Self { gets, puts, lists, deletes, retries, bytes_received, bytes_sent }
    }
}

/// A disk's state in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DiskState {
    /// In service.
    Online,
    /// In service, and still short of data or being checked.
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
    /// Its path holds something else, which is left untouched.
    Foreign,
}

impl DiskState {
    fn new(state: service::DiskState) -> Self {
        match state {
            service::DiskState::Online => Self::Online,
            service::DiskState::Rebuilding => Self::Rebuilding,
            service::DiskState::Draining => Self::Draining,
            service::DiskState::Missing => Self::Missing,
            service::DiskState::Unplugged => Self::Unplugged,
            service::DiskState::Faulted => Self::Faulted,
            service::DiskState::Hung => Self::Hung,
            service::DiskState::Foreign => Self::Foreign,
        }
    }
}

/// A disk's errors, by kind.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ErrorCounts {
    /// Reads that failed.
    pub read: u64,
    /// Writes that failed.
    pub write: u64,
    /// Times that stored bytes were wrong or gone.
    pub checksum: u64,
}

impl ErrorCounts {
    fn new(service::ErrorCounts { read, write, checksum }: service::ErrorCounts) -> Self {
        Self { read, write, checksum }
    }
}

/// A device that holds several disks.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SharedDevice {
    /// Their [ids](DiskStatus::id).
    pub disks: Vec<u16>,
    /// Whether the pool is sure to lose no data if this device fails now.
    pub may_fail: bool,
}

impl SharedDevice {
    fn new(service::SharedDevice { disks, may_fail }: service::SharedDevice) -> Self {
        Self { disks, may_fail }
    }
}

/// How far a long task has got.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Progress {
    /// What the task is.
    pub task: Task,
    /// How much of it is done.
    pub bytes_done: u64,
    /// How much there is in all.
    pub bytes_total: u64,
    /// Its rate so far.
    pub bytes_per_second: u64,
    /// The time to its end at that rate; `None` while the rate is 0.
    pub seconds_left: Option<u64>,
}

impl Progress {
    fn new(progress: maintenance::Progress) -> Self {
        let maintenance::Progress { task, bytes_done, bytes_total, bytes_per_second, seconds_left } =
            progress;
        Self { task: Task::new(task), bytes_done, bytes_total, bytes_per_second, seconds_left }
    }
}

/// A long task that a pool does in the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Task {
    /// Rebuilding missing shards.
    Repair,
    /// Verifying every byte.
    Scrub,
    /// Emptying a disk that is to leave.
    Drain,
    /// Spreading the data evenly over the disks.
    Rebalance,
    /// Giving old stripes the new geometry.
    Convert,
    /// Rewriting scattered files in order.
    Defragment,
}

impl Task {
    fn new(activity: maintenance::Activity) -> Self {
        match activity {
            maintenance::Activity::Repair => Self::Repair,
            maintenance::Activity::Scrub => Self::Scrub,
            maintenance::Activity::Drain => Self::Drain,
            maintenance::Activity::Rebalance => Self::Rebalance,
            maintenance::Activity::Convert => Self::Convert,
            maintenance::Activity::Defragment => Self::Defragment,
        }
    }
}

/// A scrub that finished.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LastScrub {
    /// When, in seconds since 1970.
    pub finished_at: u64,
    /// What it verified.
    pub bytes_checked: u64,
    /// What it checked in buckets only by name and size. 0 if it read everything.
    pub bytes_listed: u64,
    /// The blocks of 4 KiB that it put right.
    pub blocks_healed: u64,
}

impl LastScrub {
    fn new(scrub: service::LastScrub) -> Self {
        let service::LastScrub { finished_at, bytes_checked, bytes_listed, blocks_healed } = scrub;
        Self { finished_at, bytes_checked, bytes_listed, blocks_healed }
    }
}

/// All of a pool's snapshots together.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SnapshotStatus {
    /// How many there are.
    pub count: u32,
    /// What was overwritten or deleted and is kept for them. Deleting them all frees at most this.
    pub bytes_held: u64,
    /// Whether the space of deleted snapshots is still coming back.
    pub freeing: bool,
    /// Whether the schedule's last attempt failed. Only a mounted pool has a schedule.
    pub schedule_failing: bool,
}

impl SnapshotStatus {
    fn new(snapshots: service::SnapshotStatus) -> Self {
        let service::SnapshotStatus { count, bytes_held, freeing, schedule_failing } = snapshots;
        Self { count, bytes_held, freeing, schedule_failing }
    }
}

/// What a repair did, and what it left.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RepairReport {
    /// The state that the pool was left in.
    pub state: PoolState,
    /// What was rebuilt and read while the call lasted.
    #[serde(flatten)]
    pub traffic: RepairTraffic,
    /// The same list as [`Status::damaged_files`].
    pub unrecoverable_files: Vec<String>,
    /// Why nothing was rebuilt, if nothing was.
    pub reason: Option<String>,
    /// The same list as [`Status::advice`].
    pub advice: Vec<String>,
}

impl RepairReport {
    pub(super) fn new(report: service::RepairReport) -> Self {
        let service::RepairReport { state, traffic, unrecoverable_files, reason, advice } = report;
        let (state, traffic) = (PoolState::new(state), RepairTraffic::new(traffic));
        Self { state, traffic, unrecoverable_files, reason, advice }
    }
}

/// What repairs rebuilt, and what that cost.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RepairTraffic {
    /// What was rebuilt.
    pub bytes_rebuilt: u64,
    /// What the other disks handed over for that.
    pub bytes_collected: u64,
    /// What they read.
    pub bytes_read: u64,
    /// What Reed-Solomon would have read.
    pub bytes_read_reed_solomon: u64,
    /// How many contiguous runs `bytes_read` came in.
    pub read_runs: u64,
}

impl RepairTraffic {
    fn new(traffic: service::RepairTraffic) -> Self {
        let service::RepairTraffic {
            bytes_rebuilt,
            bytes_collected,
            bytes_read,
            bytes_read_reed_solomon,
            read_runs,
        } = traffic;
        Self { bytes_rebuilt, bytes_collected, bytes_read, bytes_read_reed_solomon, read_runs }
    }
}
