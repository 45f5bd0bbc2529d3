//! The faults, the phases they strike in, and the count of those that really happened.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    // These ail a disk until it is cured.
    ReadError,
    /// Like `ReadError`, but for names and sizes too, so that the watcher sees it.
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
    Deleted,
    Emptied,
    SwappedForBlank,
    OldCopy,
    BitFlip,
    FileDeleted,
    FileCutShort,
    /// A sector that cannot be read until all of it has been written.
    BadSector,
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
    pub(super) const ALL: [Self; 18] = [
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
            | Unplugged => Harm::Passing,
            Deleted | Emptied | SwappedForBlank => Harm::Lasting,
            LostWrite | MisdirectedWrite | OldCopy | BitFlip | FileDeleted | FileCutShort
            | BadSector => Harm::Silent,
        }
    }
}

/// How the process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stop {
    /// The disks keep their caches, for a later power cut to drop.
    Kill,
    PowerCut,
    /// Each disk goes dark at a sync of its own. As jobs run one after another here, this is what
    /// leaves several disks in the middle of the same job.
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
    Sparing,
    Upkeep,
    Close,
}

/// Something that the seeds must bring about, or they prove less than they claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Hit {
    Fault(Fault),
    Stop(Stop),
    StopIn(Phase),
    FaultIn(Phase),
    TornSector,
    UndoneName,
    /// A crash took back changes that were not acknowledged.
    Rollback,
    DurableByTime,
    PoolFull,
    LongTrim,
    LargeIndex,
    Intrusion,
    MixedSizes,
    MinorityMount,
    DiskLeft,
    DiskVacated,
    ErrorPastLimit,
    RefusalPastLimit,
    BudgetProbe,
    HealthProbe,
    ScatteredRot,
    DamagedFile,
    Divergence,
    StaleRefused,
}

impl Hit {
    pub(super) fn all() -> Vec<Self> {
        use Hit::*;
        use Phase::*;
        let phases = [
            Recovery, Request, Commit, Checkpoint, Seal, Watch, Compaction, Repair, Scrub, Add,
            Remove, Replace, Convert, Sparing, Upkeep, Close,
        ];
        let stops = [self::Stop::Kill, self::Stop::PowerCut, self::Stop::Brownout];
        let others = [
            TornSector,
            UndoneName,
            Rollback,
            DurableByTime,
            PoolFull,
            LongTrim,
            MixedSizes,
            MinorityMount,
            DiskLeft,
            DiskVacated,
            ErrorPastLimit,
            RefusalPastLimit,
            BudgetProbe,
            HealthProbe,
            ScatteredRot,
            DamagedFile,
            Divergence,
            LargeIndex,
            Intrusion,
            StaleRefused,
        ];
        [
            &self::Fault::ALL.map(Fault)[..],
            &stops.map(Stop),
            &phases.map(StopIn),
            &phases.map(FaultIn),
            &others,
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
