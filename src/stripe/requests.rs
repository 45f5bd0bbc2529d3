//! The queue through which reads, writes and tasks ask for background work.
//!
//! Asking twice for the same thing is asking once. Nothing here is durable: a mount surveys every
//! disk anyway, and a disk with stripes that are left unhealed is put in doubt.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use super::record::StripeId;
use crate::disk::{Disk, DiskId, Disks, Sign};
use crate::lock::Mutex;

/// Once this many stripes wait to be healed, a disk that is at fault in another is put in doubt,
/// and so checked whole.
const SUSPECTS_FEW: usize = 16;
/// The most stripes that are queued. The check of the disk in doubt finds the rest.
const SUSPECTS_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// Count again which stripes lack shards, because such a stripe was sealed, changed or freed.
    Census,
    /// List a disk's shards, which may differ from what the stripes' records say.
    Survey(DiskId),
    /// Verify and heal a stripe in which a read failed. `at_fault` is `None` if the cause was a
    /// shortage on this machine, or a request that a bucket failed.
    Heal { stripe: StripeId, at_fault: Option<DiskId> },
    /// Name the files of a stripe that cannot be read although its shards are good.
    FindDamaged(StripeId),
}

#[derive(Default)]
struct Waiting {
    census: bool,
    /// The disks that need no survey. A disk that is attached again is a new `Disk`, which does not
    /// match its entry here, and so needs one.
    surveyed: BTreeMap<DiskId, Weak<Disk>>,
    suspects: BTreeMap<StripeId, Option<DiskId>>,
    undecodable: BTreeSet<StripeId>,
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
            Request::FindDamaged(stripe) => {
                let mut waiting = self.waiting.lock();
                if waiting.suspects.len() < SUSPECTS_MAX {
                    waiting.suspects.entry(stripe).or_default();
                    waiting.undecodable.insert(stripe);
                }
            }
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

    /// Clears the request for a census. Call it before taking one, so that no new request is lost.
    pub(crate) fn take_census(&self) {
        self.waiting.lock().census = false;
    }

    pub(crate) fn wants_survey(&self, disk: &Arc<Disk>) -> bool {
        self.waiting.lock().wants_survey(disk)
    }

    /// Clears the request to survey a disk, and returns whether there was one. Call it before the
    /// survey, so that no new request is lost.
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

    /// Whether a stripe that waits to be healed does so for `Request::FindDamaged`.
    pub(crate) fn is_undecodable(&self, stripe: StripeId) -> bool {
        self.waiting.lock().undecodable.contains(&stripe)
    }

    pub(crate) fn finish_heal(&self, stripe: StripeId) {
        let mut waiting = self.waiting.lock();
        waiting.suspects.remove(&stripe);
        waiting.undecodable.remove(&stripe);
    }

    /// The disks that are at fault in the stripes that wait to be healed.
    pub(crate) fn suspected_disks(&self) -> Vec<DiskId> {
        self.waiting.lock().suspects.values().flatten().copied().collect()
    }

    /// Puts in doubt the disks that are at fault in the stripes still queued. For a pool that is
    /// closing: the queue is then lost, but a doubt is kept in the labels.
    pub(crate) fn doubt_unhealed(&self) {
        self.doubt(self.suspected_disks(), &Sign::Damaged("a shard"));
    }
}
