//! The queue through which reads, writes and tasks ask for background work.
//!
//! Asking twice for the same thing is asking once. Nothing here is durable: a mount surveys every
//! disk anyway, and a disk with stripes that are left unhealed is put in doubt.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::record::StripeId;
use crate::disk::{Disk, DiskId, Disks, Sign};
use crate::lock::Mutex;

/// With more stripes than this waiting to be healed, the disk that gives one more is checked whole.
const SUSPECTS_FEW: usize = 16;
/// No more than this wait, since that check finds the rest.
const SUSPECTS_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// Count again which stripes lack shards, since one that does was sealed, changed or freed.
    Census,
    /// List a disk's shards, which may differ from what the stripes' records say.
    Survey(DiskId),
    /// Verify and heal a stripe in which a read failed. No disk is at fault if this machine was.
    Heal { stripe: StripeId, at_fault: Option<DiskId> },
}

#[derive(Default)]
struct Waiting {
    census: bool,
    /// The disks that need no survey. One that has just come is not among them, and so needs one.
    surveyed: BTreeMap<DiskId, Weak<Disk>>,
    suspects: BTreeMap<StripeId, Option<DiskId>>,
}

impl Waiting {
    fn wants_survey(&self, disk: &Arc<Disk>) -> bool {
        self.surveyed.get(&disk.id).is_none_or(|seen| !std::ptr::eq(seen.as_ptr(), &**disk))
    }
}

pub(crate) struct Requests {
    disks: Arc<Disks>,
    waiting: Mutex<Waiting>,
}

impl Requests {
    pub(super) fn new(disks: Arc<Disks>) -> Self {
        Self { disks, waiting: Mutex::default() }
    }

    pub(crate) fn ask(&self, request: Request) {
        match request {
            Request::Census => self.waiting.lock().census = true,
            Request::Survey(disk) => drop(self.waiting.lock().surveyed.remove(&disk)),
            Request::Heal { stripe, at_fault } => {
                let count = self.waiting.lock().suspects.len();
                if count >= SUSPECTS_FEW {
                    self.doubt(at_fault, &Sign::ManySuspects);
                }
                if count < SUSPECTS_MAX {
                    let mut waiting = self.waiting.lock();
                    let known = waiting.suspects.entry(stripe).or_default();
                    *known = known.or(at_fault);
                }
            }
        }
    }

    fn doubt(&self, disks: impl IntoIterator<Item = DiskId>, sign: &Sign) {
        let present = disks.into_iter().filter_map(|id| self.disks.get(id));
        present.for_each(|disk| disk.doubt(sign.clone()));
    }

    pub(crate) fn wants_census(&self) -> bool {
        self.waiting.lock().census
    }

    /// For whoever is about to take a census.
    pub(crate) fn take_census(&self) {
        self.waiting.lock().census = false;
    }

    pub(crate) fn wants_survey(&self, disk: &Arc<Disk>) -> bool {
        self.waiting.lock().wants_survey(disk)
    }

    /// For whoever is about to survey a disk. Returns whether that was wanted.
    pub(crate) fn take_survey(&self, disk: &Arc<Disk>) -> bool {
        let mut waiting = self.waiting.lock();
        let wanted = waiting.wants_survey(disk);
        waiting.surveyed.insert(disk.id, Arc::downgrade(disk));
        wanted
    }

    /// The first stripe that waits to be healed. It stays in the queue until `finish_heal`.
    pub(crate) fn next_heal(&self) -> Option<StripeId> {
        self.waiting.lock().suspects.keys().next().copied()
    }

    pub(crate) fn finish_heal(&self, stripe: StripeId) {
        self.waiting.lock().suspects.remove(&stripe);
    }

    /// The disks that are at fault in the stripes that wait to be healed.
    pub(crate) fn suspected_disks(&self) -> Vec<DiskId> {
        self.waiting.lock().suspects.values().flatten().copied().collect()
    }

    /// Has the disks checked whole whose suspect shards will not be healed before the pool closes.
    pub(crate) fn doubt_unhealed(&self) {
        self.doubt(self.suspected_disks(), &Sign::Damaged("a shard"));
    }
}
