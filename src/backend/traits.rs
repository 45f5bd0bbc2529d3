//! The traits that all I/O crosses.
//!
//! Nothing here needs rename, hard links, extended attributes or stable inode numbers, which some
//! network filesystems lack. Names are relative to a disk, and `""` is the disk itself.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::io_counts::IoCounts;
use super::store::StoreCounts;
use crate::crypto::Entropy;

/// Describes the filesystem that holds a path, or would hold it if it were made.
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
    /// Whether a file or folder of detfs in it is a mount of another drive.
    pub(crate) is_split: bool,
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
    /// When it was made, in nanoseconds, if its filesystem keeps that. A copy always gets a new
    /// one.
    pub(crate) born: Option<u64>,
}

/// What another program did in a disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Tampering {
    /// It deleted, moved or replaced this file or folder.
    Removed(String),
    /// This file at the top of the disk was written, perhaps by this process.
    Written(String),
    /// More happened than the kernel could queue, so anything may have been deleted.
    Unknown,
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

/// How an attempt to lock a disk ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Locked {
    Yes,
    /// It is locked, but was written since it was opened, so what was read of it is out of date.
    Changed,
    /// Another process of this machine has it.
    InUse,
    /// Another machine has it. The text follows the disk's name, and says who and for how long.
    Leased(String),
}

impl Locked {
    pub(crate) fn is_held(&self) -> bool {
        matches!(self, Self::Yes | Self::Changed)
    }
}

/// A place on a drive. It means something only beside others of the same drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position(pub(crate) u64);

/// The host: it opens disks, describes their paths, and supplies time and randomness.
pub(crate) trait Machine: Entropy + Send + Sync {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>>;
    /// The store for the shards of an open disk, in one of its folders.
    fn open_shards(&self, directory: Arc<dyn Directory>, folder: String) -> Arc<dyn Shards>;
    /// Durably makes a private directory and its parents, if they are not there.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn site(&self, path: &Path) -> io::Result<Site>;
    /// The absolute form of a path with its symbolic links followed, so that paths can be compared.
    fn resolve(&self, path: &Path) -> PathBuf;
    /// The hint kept for a path, and where it is kept.
    fn hint(&self, path: &Path) -> io::Result<Option<(Hint, PathBuf)>>;
    /// Keeps a hint for a path, or drops the one it has.
    fn set_hint(&self, path: &Path, hint: Option<Hint>) -> io::Result<()>;
    /// Whether a path that only a label of `pool` names may be opened. Whoever can write to one
    /// disk can forge its label, and must not thereby choose where keys and data are sent.
    fn may_follow(&self, _path: &Path, _pool: u64) -> bool {
        true
    }
    /// A mountpoint above `path` that is listed in /etc/fstab but is not mounted, if there is one.
    fn unmounted_above(&self, path: &Path) -> io::Result<Option<PathBuf>>;
    /// A local folder for files that may be deleted at any time. It need not exist yet.
    fn cache_folder(&self) -> Option<PathBuf>;
    fn now(&self) -> SystemTime;
    /// A clock that never goes back.
    fn uptime(&self) -> Duration;
    /// A number that is unlikely to repeat. It is not fit for keys, which come from `Entropy`.
    fn random(&self) -> u64;
    /// Whether each disk's I/O runs on threads of its own. If not, it runs on the caller's thread
    /// in a reproducible order, as the simulator needs.
    fn threaded(&self) -> bool;
}

/// An open disk. It stays the same directory whatever becomes of its path, which is what keeps
/// writes off a bare mountpoint.
pub(crate) trait Directory: Send + Sync {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>>;
    /// Opens a file for reads that bypass the kernel's cache and its readahead.
    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Opens a file as `Open::Write` does, for writes that bypass the kernel's cache if they can.
    fn create_bulk(&self, name: &str) -> io::Result<Arc<dyn File>>;
    /// Whether the kernel says that its drive spins, as it also does of most virtual disks. Sends
    /// the drive no request.
    fn claims_to_spin(&self) -> io::Result<bool>;
    fn exists(&self, name: &str) -> io::Result<bool>;
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// Succeeds if the folder is there already.
    fn create_folder(&self, folder: &str) -> io::Result<()>;
    /// Makes durable the names in a folder.
    fn sync_folder(&self, folder: &str) -> io::Result<()>;
    /// Succeeds if the file is gone already.
    fn remove_file(&self, name: &str) -> io::Result<()>;
    /// Whether a file is there and has a second name.
    fn is_hard_linked(&self, name: &str) -> io::Result<bool>;
    /// Renames `successor` to `name` in one step, and gives it the owner of the file it replaces.
    /// Needed only where files are hard linked.
    fn replace_file(&self, name: &str, successor: &str) -> io::Result<()>;
    /// Succeeds if the folder is gone already; fails if it is not empty.
    fn remove_folder(&self, folder: &str) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// Whether the path it was opened by still leads here.
    fn is_in_place(&self) -> io::Result<bool>;
    fn identity(&self, folder: &str) -> io::Result<Identity>;
    /// Fails if the filesystem has died or, with `Open::Write`, takes no more writes. `file` should
    /// be one that is in use: the kernel then answers from its cache, and a sleeping drive is not
    /// woken.
    fn check_alive(&self, file: &str, how: Open) -> io::Result<()>;
    /// What other programs did, since the last call, in the folders that were listed or made while
    /// the lock was held. Not every filesystem can tell.
    fn take_tampering(&self) -> io::Result<Vec<Tampering>>;
    /// Takes the disk's lock without waiting, or returns false if another process holds it. Other
    /// machines see the lock only through `file`. If that does not exist yet, the holder should
    /// call this again once it does.
    fn try_lock(&self, file: &str) -> io::Result<bool>;
    /// Like `try_lock`, and says more. A bucket that is locked with `Open::Read` is not written to,
    /// and keeps out no other machine.
    fn lock(&self, file: &str, _how: Open) -> io::Result<Locked> {
        Ok(if self.try_lock(file)? { Locked::Yes } else { Locked::InUse })
    }
    fn unlock(&self) -> io::Result<()>;
    /// The shards in one of its folders, unless it keeps them as files.
    fn shards(&self, _folder: &str) -> Option<Arc<dyn Shards>> {
        None
    }
    /// What its files were asked to do since it was opened. Does no I/O.
    fn io_counts(&self) -> IoCounts {
        IoCounts::default()
    }
    /// Whether another machine may have taken its lock unnoticed, as after a long pause. Does no I/O.
    fn may_have_lost_lock(&self) -> bool {
        false
    }
    /// Why a bucket cannot delete the old versions of its files, if it cannot. Does no I/O.
    fn delete_failure(&self) -> Option<String> {
        None
    }
    /// The requests made of its store, if it is a bucket. Does no I/O.
    fn store_counts(&self) -> Option<StoreCounts> {
        None
    }
}

/// The reading half of an open file or shard.
pub(crate) trait Ranges: Send + Sync {
    /// Fills `buffer` as far as the file goes, and returns how far that is.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Like `read_at`, but through the kernel's cache even if the file was opened to bypass it. For
    /// small parts that are read often.
    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }
    fn size(&self) -> io::Result<u64>;
    /// Where it begins, if its filesystem can tell.
    fn position(&self) -> io::Result<Option<Position>> {
        Ok(None)
    }
    /// Fails with `NotFound` if the last read showed that it is not there. A store cannot tell that
    /// when a shard is opened. Does no I/O.
    fn check_found(&self) -> io::Result<()> {
        Ok(())
    }
    /// Makes the next reads come from the medium.
    fn drop_cache(&self) -> io::Result<()>;
}

/// An open file that can also be written.
pub(crate) trait File: Ranges {
    /// Writes all of `parts`, one after another.
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()>;
    /// Makes the content durable. Fails if the file was deleted, since what was written to it is
    /// then lost.
    fn sync(&self) -> io::Result<()>;
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Sets room aside for the first `size` bytes, where the filesystem can.
    fn allocate(&self, size: u64) -> io::Result<()>;
}

/// One disk's shards. It asks no more than an object store can give: a shard is written whole,
/// read in ranges, listed and deleted. A shard's key is `FOLDER/NAME`.
pub(crate) trait Shards: Send + Sync {
    /// Sets room aside for a shard that will be put, where the store can.
    fn reserve(&self, key: &str, size: u64) -> io::Result<()>;
    /// Stores `parts`, one after another, as the whole shard. It is durable once this returns.
    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()>;
    /// Like `put`, for one of many shards, which are cheaper to make durable together. The shard is
    /// durable only after `finish_put` with what this returns, and then `sync_names` of its folder.
    fn start_put(&self, key: &str, parts: &[&[u8]]) -> io::Result<Arc<dyn File>>;
    fn finish_put(&self, shard: &dyn File) -> io::Result<()>;
    fn sync_names(&self, folder: &str) -> io::Result<()>;
    /// Durably changes parts of a shard and keeps the rest. A store that cannot write in place gets
    /// the shard and puts it again. Returns the errors of the writes that failed, which is
    /// `NotFound` if such a store no longer has the shard.
    fn patch(&self, key: &str, patch: &Patch<'_>) -> io::Result<Vec<io::Error>>;
    /// Opens a shard for reads that bypass any cache and readahead.
    fn open(&self, key: &str) -> io::Result<Arc<dyn Ranges>>;
    /// Whether the shards may lie on a drive that seeks. Only timing it can tell for sure.
    fn claims_to_spin(&self) -> io::Result<bool>;
    /// The names of the shards in a folder, or with `""` of the folders. Empty if the folder is not
    /// there.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
    /// The size of each shard in a folder, if the store tells that at the price of a listing.
    fn sizes(&self, _folder: &str) -> io::Result<Option<Vec<(String, u64)>>> {
        Ok(None)
    }
    /// Succeeds if the shard is gone already.
    fn delete(&self, key: &str) -> io::Result<()>;
    /// Succeeds if the folder is gone already; fails if it is not empty.
    fn delete_folder(&self, folder: &str) -> io::Result<()>;
}

/// Changes to a shard.
pub(crate) struct Patch<'a> {
    /// Offsets, and the bytes to write there. Each stage is durable before the next begins, and a
    /// stage in which a write fails is the last.
    pub(crate) stages: Vec<Vec<(u64, &'a [u8])>>,
    /// The size that the shard must have at the end.
    pub(crate) size: Option<u64>,
}
