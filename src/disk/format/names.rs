//! The names at the top of a disk.

use super::ids::{DiskId, PoolId};

pub(crate) const LABELS: [&str; 2] = ["detfs.label.0", "detfs.label.1"];
pub(crate) const JOURNALS: [&str; 2] = ["detfs.journal.0", "detfs.journal.1"];
pub(crate) const INDEX: &str = "detfs.index";
/// Holds space in reserve. It is shrunk when another program fills the disk, so that deletions can
/// still be recorded.
pub(crate) const BALLAST: &str = "detfs.ballast";
/// The unfinished copy of a file that is shared by a hard link, before it takes that file's name.
pub(in crate::disk) const UNSHARED: &str = "detfs.unshared";

pub(in crate::disk) const FILES: [&str; 7] =
    [BALLAST, UNSHARED, INDEX, JOURNALS[0], JOURNALS[1], LABELS[0], LABELS[1]];

const SHARDS: &str = "detfs.shards.";

/// The folder of shards. Its name says whose they are, even when both labels are lost.
pub(in crate::disk) fn shards(pool: PoolId, disk: DiskId) -> String {
    format!("{SHARDS}{pool}.{disk}")
}

pub(in crate::disk) fn parse_shards(name: &str) -> Option<(PoolId, DiskId)> {
    let (pool, disk) = name.strip_prefix(SHARDS)?.split_once('.')?;
    let owner = (PoolId(u64::from_str_radix(pool, 16).ok()?), DiskId(disk.parse().ok()?));
    (shards(owner.0, owner.1) == name).then_some(owner)
}

/// Whether a directory may hold this name and still count as empty.
pub(in crate::disk) fn is_harmless(name: &str) -> bool {
    name == "lost+found"
        || name.starts_with(".nfs")
        || name.starts_with(".fuse_hidden")
        || FILES.contains(&name)
}

/// Whether the file or folder at this path within a disk holds data or metadata of the pool.
pub(in crate::disk) fn is_vital(path: &str) -> bool {
    (![BALLAST, UNSHARED].contains(&path) && FILES.contains(&path)) || path.starts_with(SHARDS)
}
