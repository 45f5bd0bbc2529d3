//! Every kind of record, and its key. The order of fields is the format.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::key::{KeyPart, Record, number_keys};
use crate::disk::{DiskId, Errors, Generation};
use crate::stripe::{STRIPE_MAX_BYTES, StripeId, StripeOffset, StripeRecord};

/// The largest size of a file, as the kernel has it.
pub(crate) const FILE_MAX_BYTES: u64 = i64::MAX as u64;
/// Values are stored in parts of at most this size, so that any record fits a page.
pub(crate) const PART_BYTES: usize = 2048;

/// An inode's number. It is never used twice, unless a crash undid the creation of its first file.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct InodeId(pub(crate) u64);

impl InodeId {
    pub(crate) const ROOT: Self = Self(1);
    pub(crate) const MAX: Self = Self(u64::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct FileOffset(pub(crate) u64);

impl FileOffset {
    pub(crate) const MAX: Self = Self(u64::MAX);
}

/// An entry's place in its directory's listing, which it keeps for life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cookie(pub(crate) u64);

impl Cookie {
    pub(crate) const MAX: Self = Self(u64::MAX);
}

number_keys!(InodeId, FileOffset, Cookie, StripeId, DiskId, Grade);

/// Since 1970; the nanoseconds count forward even before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time {
    pub(crate) seconds: i64,
    pub(crate) nanoseconds: u32,
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanoseconds = match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            seconds: nanoseconds.div_euclid(1_000_000_000) as i64,
            nanoseconds: nanoseconds.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let seconds = Duration::from_secs(time.seconds.unsigned_abs());
        let whole = if time.seconds < 0 {
            Self::UNIX_EPOCH.checked_sub(seconds)
        } else {
            Self::UNIX_EPOCH.checked_add(seconds)
        };
        whole
            .and_then(|whole| whole.checked_add(Duration::from_nanos(time.nanoseconds.into())))
            .unwrap_or(Self::UNIX_EPOCH)
    }
}

/// Makes a type a `Record`, given its table number, its key type, and optionally its `is_sound`.
macro_rules! table {
    ($table:literal, $record:ty, $key:ty $(, |$it:ident| $sound:expr)?) => {
        impl Record for $record {
            const TABLE: u8 = $table;
            type Key = $key;
            $(fn is_sound(&self) -> bool {
                let $it = self;
                $sound
            })?
        }
    };
}
pub(super) use table;

/// Counters of the whole pool.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Totals {
    pub(crate) last_inode: InodeId,
    pub(crate) inodes: u64,
    /// How many stripes were ever sealed. A mount starts from this when it rotates which disk gets
    /// which node of a new stripe.
    pub(crate) stripes_sealed: u64,
    /// The sums of these fields over every `Usage`.
    pub(crate) filled: u64,
    pub(crate) live: u64,
}
table!(1, Totals, ());

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    /// Type and permissions, as in `st_mode`.
    pub(crate) mode: u32,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) links: u32,
    /// For a directory, the number of its entries.
    pub(crate) size: u64,
    /// The total length of its extents.
    pub(crate) stored: u64,
    pub(crate) device: u32,
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
    /// The mount that made it. This tells it from an earlier inode of the same number, whose
    /// creation a crash undid.
    pub(crate) born: Generation,
    /// For a directory, the last cookie given out.
    pub(crate) last_cookie: Cookie,
    /// How much of the limit on extended attributes it has used.
    pub(crate) xattr_cost: u32,
    /// A truncation is unfinished: extents past `size` remain, and must be deleted before it grows.
    pub(crate) trimming: bool,
}
table!(2, Inode, InodeId, |inode| inode.size <= FILE_MAX_BYTES && inode.stored <= FILE_MAX_BYTES);

/// A directory's entry, by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Name {
    pub(crate) inode: InodeId,
    pub(crate) cookie: Cookie,
}
table!(3, Name, (InodeId, Vec<u8>));

/// A directory's entry, by cookie.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Listing {
    pub(crate) inode: InodeId,
    /// The type bits of the inode's mode, shifted down by 12.
    pub(crate) kind: u8,
    pub(crate) name: Vec<u8>,
}
table!(4, Listing, (InodeId, Cookie));

impl Listing {
    pub(crate) fn of_directory(inode: InodeId, name: &[u8]) -> Self {
        Self { inode, kind: (libc::S_IFDIR >> 12) as u8, name: name.to_vec() }
    }
}

/// A back reference, from an inode to the directory and cookie of an entry that names it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Link;
table!(5, Link, (InodeId, InodeId, Cookie));

/// Where a run of a file's bytes is. The extents of a file never overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) stripe: StripeId,
    pub(crate) offset: StripeOffset,
    pub(crate) length: u32,
}
table!(6, Extent, (InodeId, FileOffset), |extent| extent.length > 0
    && extent.offset.index().saturating_add(extent.length as usize) <= STRIPE_MAX_BYTES);

/// A back reference, from a stripe to an extent that points into it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Reference;
table!(7, Reference, (StripeId, InodeId, FileOffset));

/// One part of an extended attribute's value. Under the empty name, part of a symbolic link's
/// target.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part(pub(crate) Vec<u8>);
table!(8, Part, (InodeId, Vec<u8>, u64));

/// Marks an inode that still needs cleaning up: it has no name left, or is `trimming`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Orphan;
table!(9, Orphan, InodeId);

table!(10, StripeRecord, StripeId, |record| StripeRecord::is_sound(record));

/// How much of a stripe, sealed or not, is in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Usage {
    /// The bytes that were appended to it.
    pub(crate) filled: u32,
    /// The bytes that extents point to; an underestimate once extents that shared bytes are gone.
    pub(crate) live: u32,
    /// The summed lengths of the extents. The stripe is free exactly when this is zero.
    pub(crate) referenced: u64,
    pub(crate) sealed: bool,
    /// Sealed far short of full, and so worth merging with others.
    pub(crate) short: bool,
}
table!(11, Usage, StripeId);

/// How much a sealed stripe is worth compacting; the lower, the more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Grade(pub(crate) u8);

impl Grade {
    /// Nothing points into it.
    pub(crate) const FREE: Self = Self(0);
    /// Grades from 1 up to this one: a stripe of grade g is less than g/32 live.
    pub(crate) const SPARSE: Self = Self(31);
    /// Almost all live, but short enough to be worth merging.
    pub(crate) const SHORT: Self = Self(32);
}

impl Usage {
    pub(crate) fn grade(&self) -> Option<Grade> {
        let sparse =
            Grade((u64::from(self.live) * 32 / u64::from(self.filled.max(1))).min(32) as u8 + 1);
        match self {
            Self { sealed: false, .. } => None,
            Self { referenced: 0, .. } => Some(Grade::FREE),
            _ if sparse <= Grade::SPARSE => Some(sparse),
            _ => self.short.then_some(Grade::SHORT),
        }
    }
}

/// Lists the stripes by grade, so that a scan finds the emptiest first.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Graded;
table!(12, Graded, (Grade, StripeId));

table!(13, Errors, DiskId);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubTally {
    pub(crate) bytes_checked: u64,
    pub(crate) blocks_healed: u64,
}

/// What background work must remember over a restart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Upkeep {
    pub(crate) created: Time,
    /// When the last scrub ended, and what it found.
    pub(crate) last_scrub: Option<(Time, ScrubTally)>,
    /// The next stripe of a scrub under way, and what it has found so far.
    pub(crate) scrub: Option<(StripeId, ScrubTally)>,
    /// A disk was added, and shards have yet to be spread onto it.
    pub(crate) rebalance: bool,
}
table!(14, Upkeep, ());

/// A stripe that was sealed without a shard, because a disk in service had no room for it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SealedShort;
table!(15, SealedShort, StripeId);

/// A range of a file that may lie scattered, and is yet to be looked at and put in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Scattered {
    pub(crate) end: FileOffset,
}
table!(16, Scattered, (InodeId, FileOffset));

/// How far the search for scattered files has got, which a pool of format 1 needs once. Without
/// this record it has not begun.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScatterSearch {
    /// `InodeId::MAX` once the search is over.
    pub(crate) next: InodeId,
}
table!(17, ScatterSearch, ());

/// One thing that happened to the pool, or was done to it. Entries are numbered in order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct HistoryEntry {
    pub(crate) time: Time,
    /// Its kind, as a word for programs.
    pub(crate) event: String,
    pub(crate) message: String,
}
table!(18, HistoryEntry, u64);

/// How the owner last stopped a scrub. Its empty key sorts before every entry of the history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubStop {
    pub(crate) paused: bool,
    pub(crate) cancelled_at: Option<Time>,
}
table!(18, ScrubStop, ());

/// How scrubs have treated buckets. A pool that never had one lacks this record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubListing {
    /// Whether the scrub under way only lists them.
    pub(crate) only_lists: bool,
    /// The bytes of the shards that were listed and not read: by that scrub, and by the last to end.
    pub(crate) bytes_so_far: u64,
    pub(crate) bytes_of_last: u64,
}
table!(19, ScrubListing, ());

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_extent_whose_end_overflows_32_bits_is_not_sound() {
        let extent = Extent { stripe: StripeId(1), offset: StripeOffset(u32::MAX), length: 2 };
        assert!(!extent.is_sound());
    }
}
