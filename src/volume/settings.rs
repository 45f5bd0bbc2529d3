//! What the user may choose when opening a pool.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::crypto::KeySource;
use crate::meta::INDEX_MAX_BYTES;
use crate::stripe::{Compression, FRAME_SHIFT, STRIPE_MAX_BYTES};

/// How far an open pool may be changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    ReadWrite,
    /// Nothing is written to any disk.
    ReadOnly,
    /// Read-only, from however few disks remain.
    Salvage,
}

/// When a read updates an access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Atime {
    Never,
    /// As `relatime` does.
    #[default]
    WhenStale,
    Always,
}

/// How access times are kept. A remount may change it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AccessTimes {
    pub(crate) update: Atime,
    pub(crate) skip_directories: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) access: Access,
    /// Write even though no majority of the disks is present.
    pub(crate) accept_minority: bool,
    /// Go on without the disks that are away or take no writes, although they are more than the
    /// parity.
    pub(crate) accept_loss: bool,
    /// Keep access times, in the way that the volume's [`AccessTimes`] say.
    pub(crate) atime: bool,
    /// How new data is compressed, until `set` changes it.
    pub(crate) compression: Compression,
    /// Size of the cache of file data.
    pub(crate) cache_bytes: u64,
    /// How many shards are kept open for reading, with two descriptors each.
    pub(crate) open_shards: usize,
    /// How long a deleted or emptied directory is left alone before it is rebuilt.
    pub(crate) grace: Duration,
    /// How long a disk may be away before its shards are rebuilt onto the others.
    pub(crate) spare_after: Duration,
    /// How long a disk may leave a request unanswered before it is set aside.
    pub(crate) disk_timeout: Duration,
    /// Time from one scheduled scrub to the next; `None` for no schedule.
    pub(crate) scrub_every: Option<Duration>,
    /// Whether a scheduled scrub downloads what buckets hold, and does not only list it.
    pub(crate) scrub_download: bool,
    /// Bytes a second that background work may read; `None` for no limit.
    pub(crate) rate_limit: Option<u64>,
    /// How long to wait for another process to release the pool.
    pub(crate) lock_wait: Duration,
    /// The name in the root under which the snapshots are found.
    pub(crate) snapshot_directory: String,
    /// Where the key comes from, if the pool turns out to need one. An open pool does not keep it.
    pub(crate) key: Option<Arc<dyn KeySource>>,
    pub(crate) limits: Limits,
}

/// Sizes that only tests change, to reach every path with little data.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub(crate) stripe_bytes: usize,
    /// Frames hold 2^`frame_shift` bytes.
    pub(crate) frame_shift: u8,
    /// A journal longer than this is ended by a checkpoint, which bounds the time to mount.
    pub(crate) journal_bytes: usize,
    /// Writers wait for a checkpoint when the changes in memory take more than this.
    pub(crate) overlay_bytes: usize,
    /// Nothing may be added to an index larger than this, so that deleting still finds pages.
    pub(crate) index_bytes: u64,
    /// How many records one step of a diff, a rollback or a snapshot's deletion takes on.
    pub(crate) snapshot_batch: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            access: Access::ReadWrite,
            accept_minority: false,
            accept_loss: false,
            atime: true,
            compression: Compression::None,
            cache_bytes: 64 << 20,
            // Well within the 1,024 descriptors that a process has unless it asks for more.
            open_shards: 128,
            grace: Duration::from_secs(5),
            spare_after: Duration::from_secs(30 * 60),
            disk_timeout: Duration::from_secs(30),
            scrub_every: Some(Duration::from_secs(30 * 24 * 60 * 60)),
            scrub_download: false,
            rate_limit: None,
            lock_wait: Duration::ZERO,
            snapshot_directory: ".snapshots".into(),
            key: None,
            limits: Limits {
                stripe_bytes: STRIPE_MAX_BYTES,
                frame_shift: FRAME_SHIFT,
                journal_bytes: 16 << 20,
                overlay_bytes: 24 << 20,
                index_bytes: INDEX_MAX_BYTES / 16 * 15,
                snapshot_batch: 512,
            },
        }
    }
}
