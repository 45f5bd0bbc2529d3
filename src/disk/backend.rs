//! All that detfs asks of the outside world, so that tests can put a faulty world in its place.
//!
//! Nothing here needs rename, hard links, extended attributes or stable inode numbers, which some
//! network filesystems lack. Names are relative to a disk, and `""` is the disk itself.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

/// The filesystem a path stands on, or would stand on if it were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Site {
    /// Equal for paths that draw on the same free space.
    pub(crate) device: u64,
    /// Equal for paths that fail together, as those on two partitions of one drive do.
    pub(crate) drive: u64,
    /// How many levels the path lies below its mountpoint.
    pub(crate) depth: u16,
    /// Whether that mountpoint is other than `/`.
    pub(crate) own_mount: bool,
    /// Which folder of its filesystem is mounted there.
    pub(crate) root: MountRoot,
}

/// The hash of the folder that a mount shows of its filesystem. Bind mounts and subvolumes show
/// one that is not the top.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct MountRoot(pub(crate) u64);

impl MountRoot {
    pub(crate) const TOP: Self = Self(0);
}

/// Tells a folder from a copy of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    /// Device and inode, which may be compared only while both folders are open.
    pub(crate) number: (u64, u64),
    /// When it was made, in nanoseconds, if its filesystem keeps that. No copy can keep it.
    pub(crate) born: Option<u64>,
}

/// What another program did in a disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Tampering {
    /// It deleted, moved or replaced this file or folder.
    Removed(String),
    /// A label was written, perhaps by this process.
    LabelWritten,
}

/// A note that the machine keeps of a path: which pool had a disk there, on what kind of mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Hint {
    pub(crate) pool: u64,
    pub(crate) depth: u16,
    pub(crate) root: MountRoot,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    pub(crate) total: u64,
    pub(crate) free: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Open {
    Read,
    /// Makes the file if there is none. Never truncates.
    Write,
}

pub(crate) trait Machine: Send + Sync {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>>;
    /// Durably makes a private directory and its parents, if they are not there.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn site(&self, path: &Path) -> io::Result<Site>;
    /// The one name of a path that may have several.
    fn resolve(&self, path: &Path) -> PathBuf;
    /// The hint kept for a path, and where it is kept.
    fn hint(&self, path: &Path) -> io::Result<Option<(Hint, PathBuf)>>;
    /// Keeps a hint for a path, or drops the one it has.
    fn set_hint(&self, path: &Path, hint: Option<Hint>) -> io::Result<()>;
    /// The mountpoint above a path that the machine is set up to mount, and has not.
    fn unmounted_above(&self, path: &Path) -> io::Result<Option<PathBuf>>;
    fn now(&self) -> SystemTime;
    /// A clock that never goes back.
    fn uptime(&self) -> Duration;
    fn random(&self) -> u64;
    /// If not, all I/O runs on the caller's thread, in an order that repeats.
    fn threaded(&self) -> bool;
}

/// An open disk. It stays the same directory whatever becomes of its path, which is what keeps
/// writes off a bare mountpoint.
pub(crate) trait Directory: Send + Sync {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>>;
    /// Opens a file for reads that are to be neither cached nor read ahead of.
    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn exists(&self, name: &str) -> io::Result<bool>;
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Succeeds if the folder is there already.
    fn create_folder(&self, folder: &str) -> io::Result<()>;
    /// Makes durable the names in a folder.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Succeeds if the file is gone already.
    fn remove_file(&self, name: &str) -> io::Result<()>;
    /// Succeeds if the folder is gone already; fails if it is not empty.
    fn remove_folder(&self, folder: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// Whether the path it was opened by still leads here.
    fn is_in_place(&self) -> io::Result<bool>;
    fn identity(&self, folder: &str) -> io::Result<Identity>;
    /// Fails if the filesystem has died or, with `Open::Write`, takes no more writes. It asks only
    /// the kernel, so that a drive can sleep.
    fn check_alive(&self, how: Open) -> io::Result<()>;
    /// What other programs did, since the last call, in the folders that were listed or made while
    /// the lock was held. Not every filesystem can tell.
    fn take_tampering(&self) -> io::Result<Vec<Tampering>>;
    /// False if another process holds the lock. May be called again by the holder.
    fn try_lock(&self) -> io::Result<bool>;
    fn unlock(&self) -> io::Result<()>;
}

pub(crate) trait File: Send + Sync {
    /// Fills `buffer` as far as the file goes, and returns how far that is.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Like `read_at`, for a few bytes of a bulk file that are worth the kernel's cache.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }
    /// Writes all of `parts`, one after another.
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()>;
    /// Makes the content durable. Fails if the file was deleted, for then it is no copy.
    fn sync(&self) -> io::Result<()>;
    fn size(&self) -> io::Result<u64>;
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Sets room aside for the first `size` bytes, where the filesystem can.
    fn allocate(&self, size: u64) -> io::Result<()>;
    /// Makes the next reads come from the medium.
    fn drop_cache(&self) -> io::Result<()>;
}
