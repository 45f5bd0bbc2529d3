//! The records of snapshots, and their keys. The order of fields is the format.

use serde::{Deserialize, Serialize};

use super::key::{self, KeyPart, Record, number_keys};
use super::records::{FileOffset, Inode, InodeId, Link, Listing, Name, Part, Time, table};
use crate::disk::Generation;
use crate::stripe::StripeId;

/// The bits of an `InodeId` below those that number a snapshot.
const INODE_BITS: u32 = 40;
const FORWARDING_BIT: u64 = 1 << 63;

/// Snapshots are numbered from 1 in the order of their taking. No number is used twice, unless a
/// crash undid the taking.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct SnapshotId(pub(crate) u32);
number_keys!(SnapshotId);

impl SnapshotId {
    /// Stands for the live files.
    pub(crate) const LIVE: Self = Self(0);
    /// No snapshot has this number or a greater one.
    pub(crate) const END: Self = Self((1 << 23) - 1);

    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl InodeId {
    /// The greatest number of a live inode.
    pub(crate) const LIVE_MAX: Self = Self((1 << INODE_BITS) - 1);
    /// The directory that lists the snapshots. It has no record.
    pub(crate) const SNAPSHOTS: Self = Self::ROOT.in_snapshot(SnapshotId::END);
    pub(crate) const FIRST_FORWARDING: Self = Self(FORWARDING_BIT);

    /// The number that users see for this inode in a snapshot. The extents that were saved for
    /// that snapshot are stored under it too.
    pub(crate) const fn in_snapshot(self, snapshot: SnapshotId) -> Self {
        Self((snapshot.0 as u64) << INODE_BITS | self.0)
    }

    /// The reverse of `in_snapshot`.
    pub(crate) fn split(self) -> (SnapshotId, Self) {
        (SnapshotId((self.0 >> INODE_BITS) as u32), Self(self.0 & Self::LIVE_MAX.0))
    }

    pub(crate) fn is_live(self) -> bool {
        self <= Self::LIVE_MAX
    }

    /// The number under which extents say where a stripe's bytes have been copied to.
    pub(crate) fn forwarding(stripe: StripeId) -> Option<Self> {
        (stripe.0 < FORWARDING_BIT).then_some(Self(FORWARDING_BIT | stripe.0))
    }

    /// The reverse of `forwarding`.
    pub(crate) fn forwarded_stripe(self) -> Option<StripeId> {
        self.0.checked_sub(FORWARDING_BIT).map(StripeId)
    }
}

/// What it takes to read the records as a snapshot has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Moment {
    pub(crate) snapshot: SnapshotId,
    /// Inodes after this one were made later, and nothing of them is saved for this snapshot.
    pub(crate) last_inode: InodeId,
    /// The mount that took it. This tells it from an earlier snapshot of the same number, which a
    /// crash undid.
    pub(crate) born: Generation,
}

impl Moment {
    fn is_sound(&self) -> bool {
        (SnapshotId(1)..SnapshotId::END).contains(&self.snapshot) && self.last_inode.is_live()
    }
}

/// A rollback that has begun. Until it is done, the live files are read from `target`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rollback {
    pub(crate) target: Moment,
    /// The snapshot that keeps the state from before.
    pub(crate) kept: Moment,
    /// The inodes before this one are restored.
    pub(crate) next: InodeId,
}

/// What there is to know of all snapshots together. It is kept in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timeline {
    /// The last number that was given out.
    pub(crate) last: SnapshotId,
    /// The newest snapshot that has a record, even if it is deleted.
    pub(crate) newest: Option<Moment>,
    /// How many are not deleted.
    pub(crate) count: u32,
    /// The oldest that is deleted and still has a record.
    pub(crate) first_deleted: Option<SnapshotId>,
    /// What `last` was at a user's latest change. Any later snapshot is the same as the live files.
    pub(crate) changed_after: SnapshotId,
    /// The summed lengths of the extents that are saved for snapshots.
    pub(crate) held: u64,
    /// When one was last taken or deleted.
    pub(crate) edited: Time,
    pub(crate) rollback: Option<Rollback>,
}
table!(20, Timeline, (), |timeline| timeline.last < SnapshotId::END
    && timeline.count <= timeline.last.0
    && timeline.newest.iter().all(Moment::is_sound)
    && timeline.rollback.is_none_or(|it| it.target.is_sound() && it.kept.is_sound()));

impl Timeline {
    /// The snapshot for which a change saves what it replaces.
    pub(crate) fn keeper(&self) -> Option<Moment> {
        self.newest.filter(|_| self.count > 0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Period {
    Hourly,
    Daily,
    Weekly,
    Monthly,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) moment: Moment,
    pub(crate) name: String,
    pub(crate) taken: Time,
    /// `None` unless the schedule took it.
    pub(crate) period: Option<Period>,
    /// Users see it no more, and what is saved for it is yet to be passed on or dropped.
    pub(crate) deleted: bool,
}
table!(21, Snapshot, SnapshotId, |snapshot| snapshot.moment.is_sound());

/// A snapshot that is not deleted, by name.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SnapshotName(pub(crate) SnapshotId);
table!(22, SnapshotName, Vec<u8>);

/// The whole key of a record, as the last part of another key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RecordKey(pub(super) Vec<u8>);

impl RecordKey {
    pub(crate) const FIRST: Self = Self(Vec::new());

    /// It sorts after the key of any record.
    pub(crate) fn end() -> Self {
        Self(vec![u8::MAX])
    }

    pub(crate) fn of<R: Record>(key: &R::Key) -> Self {
        Self(key::encode::<R>(key))
    }

    /// `None` unless it is the key of an `R`.
    pub(crate) fn decode<R: Record>(&self) -> Option<R::Key> {
        key::decode::<R>(&self.0)
    }
}

impl KeyPart for RecordKey {
    fn put(&self, key: &mut Vec<u8>) {
        key.extend(&self.0);
    }

    fn take(key: &mut &[u8]) -> Option<Self> {
        Some(Self(std::mem::take(key).to_vec()))
    }
}

/// Lists the `Saved` records by snapshot, so that what changed after one is found without a search.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SavedFor;
table!(23, SavedFor, (SnapshotId, RecordKey));

/// A range of a file that changed after a snapshot, so that its extents and holes are those saved
/// for the snapshot. The key has its end. The ranges of one file and snapshot never touch.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Covered {
    pub(crate) start: FileOffset,
}
table!(24, Covered, (InodeId, SnapshotId, FileOffset));

/// A record as a snapshot has it, or `None` if it did not exist then. Earlier snapshots have the
/// same, back to the one before that has its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Saved<R>(pub(crate) Option<R>);

impl<R: Record> Record for Saved<R> {
    const TABLE: u8 = saved_table(R::TABLE).expect("such records are saved");
    type Key = (R::Key, SnapshotId);

    fn is_sound(&self) -> bool {
        self.0.as_ref().is_none_or(R::is_sound)
    }
}

/// The table in which the records of a table are saved, if they are. Each of these has an inode as
/// the first part of its key.
pub(super) const fn saved_table(table: u8) -> Option<u8> {
    match table {
        Inode::TABLE => Some(25),
        Name::TABLE => Some(26),
        Listing::TABLE => Some(27),
        Link::TABLE => Some(28),
        Part::TABLE => Some(29),
        _ => None,
    }
}
