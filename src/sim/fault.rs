//! The faults, the phases they strike in, and the count of those that really happened.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    // These recur until the drive is cured.
    ReadError,
    /// Like `ReadError`, but for names and sizes too, so that the monitor sees it.
    LookupError,
    WriteError,
    NoSpace,
    Timeout,
    FailedSync,
    LostWrite,
    MisdirectedWrite,
    // These happen once.
    Filled,
    Unplugged,
    /// The filesystem dies and stays mounted, as when its device is pulled.
    ShutDown,
    Deleted,
    Emptied,
    SwappedForBlank,
    OldCopy,
    BitFlip,
    FileDeleted,
    FileCutShort,
    /// A sector that cannot be read until all of it has been written.
    BadSector,
    /// A bit flip with its checksum put right. Only for encrypted pools, and so not in `ALL`.
    Forged,
}

/// What a fault does to the bytes that a disk had made durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Harm {
    /// They are all there again once the fault ends.
    Passing,
    /// They are gone, and that is plain to see.
    Lasting,
    /// Some are wrong, and only reading them all can tell.
    Silent,
}

impl Fault {
    pub(super) const ALL: [Self; 19] = [
        Self::ReadError,
        Self::LookupError,
        Self::BadSector,
        Self::WriteError,
        Self::NoSpace,
        Self::Timeout,
        Self::FailedSync,
        Self::LostWrite,
        Self::MisdirectedWrite,
        Self::Filled,
        Self::Unplugged,
        Self::ShutDown,
        Self::Deleted,
        Self::Emptied,
        Self::SwappedForBlank,
        Self::OldCopy,
        Self::BitFlip,
        Self::FileDeleted,
        Self::FileCutShort,
    ];

    pub(super) fn harm(self) -> Harm {
        use Fault::*;
        match self {
            ReadError | LookupError | WriteError | NoSpace | Timeout | FailedSync | Filled
            | Unplugged | ShutDown => Harm::Passing,
            Deleted | Emptied | SwappedForBlank => Harm::Lasting,
            LostWrite | MisdirectedWrite | OldCopy | BitFlip | FileDeleted | FileCutShort
            | BadSector | Forged => Harm::Silent,
        }
    }
}

/// How the process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stop {
    /// The disks keep their caches, for a later power cut to drop.
    Kill,
    PowerCut,
    /// A power cut that reaches each disk at a different one of its syncs. The simulator runs the
    /// disks' jobs one after another, so only this leaves several in the middle of the same job.
    Brownout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    Recovery,
    Request,
    Commit,
    Checkpoint,
    Seal,
    Watch,
    Compaction,
    Repair,
    Scrub,
    Add,
    Remove,
    Replace,
    Convert,
    Defragment,
    /// Of a deleted snapshot.
    Fold,
    RollBack,
    Sparing,
    Upkeep,
    Close,
}

/// What only the seeds with buckets bring about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum StoreHit {
    OnlyBuckets,
    SomeBuckets,
    LostReply,
    LatePut,
    LateDelete,
    ShortPage,
}

impl StoreHit {
    pub(super) const ALL: [Self; 6] = [
        Self::OnlyBuckets,
        Self::SomeBuckets,
        Self::LostReply,
        Self::LatePut,
        Self::LateDelete,
        Self::ShortPage,
    ];
}

/// Declares `Hit`, so that no kind can be left out of `Hit::all`.
macro_rules! hits {
    ($($(#[$comment:meta])* $name:ident,)*) => {
        /// Something that the seeds must bring about, or they prove less than they claim.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Hit {
            Fault(Fault),
            Stop(Stop),
            StopIn(Phase),
            FaultIn(Phase),
            Store(StoreHit),
            $($(#[$comment])* $name,)*
        }

        const PLAIN_HITS: &[Hit] = &[$(Hit::$name,)*];
    };
}

hits! {
    TornSector,
    UndoneName,
    /// A crash took back changes that were not acknowledged.
    Rollback,
    DurableByTime,
    PoolFull,
    LongTrim,
    StreamsKeptApart,
    StripeSorted,
    FilePutInOrder,
    LargeIndex,
    Compressed,
    KeyChanged,
    Intrusion,
    MixedSizes,
    MinorityMount,
    DiskLeft,
    DiskVacated,
    ErrorPastLimit,
    RefusalPastLimit,
    ScatteredRot,
    DamagedFile,
    Divergence,

    // Snapshots.
    SnapshotsCompared,
    NothingChanged,
    MountedInFold,
    MountedInRollback,
    DamagedInSnapshot,

    // Metadata-only disks.
    QuickCommit,
    /// They were all lost in a crash, and the mount was refused.
    QuickCommitsMissed,
    /// They came back after the pool had gone on without their last commits.
    QuickCommitsGivenUp,
    MetadataOnlyLostWhileMounted,

    // Faults that take time.
    TamperingHeard,
    SlowRemovalHeard,
    SlowRemovalUnheard,
    ShutDownSeenIdle,
    ReadOnlySeenIdle,
    ShortageInWrite,
    ShortageInListing,

    // Disks that were taken from a clone of the world.
    BudgetProbe,
    HealthProbe,
    RepairingProbe,
    DegradedProbe,
    SharedDeviceProbe,
    OneDeviceProbe,

    // What the owner did.
    ColdCopy,
    HotCopy,
    PartialCopy,
    BadCopy,
    CopyWithoutAddedDisk,
    MixtureRefused,
    StaleRefused,
    SomeDisksRestored,
    AllDisksRestored,
    PathOnOthersDevice,
    BareMountpoint,
    BareBind,
    BareAddRefused,
    BareCreateRefused,
    ReplacementDied,
    BothEndsDied,
    SmallDiskRefused,
    LossPastParity,
    /// `--accept-loss` was given while disks were away that later came back.
    WrittenOffTooSoon,
    /// No more than half of the disks acknowledged a write, and the others were mounted alone.
    OtherHalfMounted,

    // Advice that the owner followed.
    AdvisedToHealth,
    AdvisedBringBack,
    AdvisedBlankDisk,
    AdvisedReplace,
    AdvisedRightPath,
    AdvisedNameDisk,
    AdvisedSameDevice,
    AdvisedMountAgain,
    AdvisedAcceptMinority,
    AdvisedAcceptLoss,
}

impl Hit {
    pub(super) fn all() -> Vec<Self> {
        use Phase::*;
        let phases = [
            Recovery, Request, Commit, Checkpoint, Seal, Watch, Compaction, Repair, Scrub, Add,
            Remove, Replace, Convert, Defragment, Fold, RollBack, Sparing, Upkeep, Close,
        ];
        [
            &Fault::ALL.map(Self::Fault)[..],
            &[Self::Fault(Fault::Forged)],
            &[Stop::Kill, Stop::PowerCut, Stop::Brownout].map(Self::Stop),
            &phases.map(Self::StopIn),
            &phases.map(Self::FaultIn),
            PLAIN_HITS,
        ]
        .concat()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally(BTreeMap<Hit, u64>);

impl Tally {
    pub(super) fn add(&mut self, hit: Hit, count: u64) {
        *self.0.entry(hit).or_default() += count;
    }

    pub(super) fn get(&self, hit: Hit) -> u64 {
        self.0.get(&hit).copied().unwrap_or(0)
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (hit, count) in &other.0 {
            self.add(*hit, *count);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(hit, count)| write!(to, "{hit:?} {count}, "))
    }
}
