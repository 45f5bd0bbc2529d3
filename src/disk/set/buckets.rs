//! What the disk set does for its buckets: it counts their requests, and tells when one is slow.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::disks::{Disks, State};
use super::slot::DiskSlot;
use super::status::EarlierCounts;
use crate::backend::{Directory, Pending, StoreCounts};
use crate::disk::device::{Disk, Link};
use crate::disk::format::DiskId;

/// How often a reader that waits asks whether its bucket is late.
const POLL: Duration = Duration::from_millis(50);

impl State {
    /// The requests made of a member's store since the pool was opened, if it is known as a bucket.
    pub(super) fn store_counts(&self, id: DiskId) -> Option<StoreCounts> {
        let earlier = self.earlier_counts.get(&id).copied();
        let bucket = self.present.get(&id).filter(|disk| disk.is_bucket());
        let Some(now) = bucket.and_then(|disk| disk.at.directory.store_counts()) else {
            return earlier.map(|earlier| earlier.total);
        };
        let EarlierCounts { total, start } = earlier.unwrap_or_default();
        Some(total.combine(now.combine(start, u64::saturating_sub), u64::saturating_add))
    }

    /// Keeps a member's counts, before its disk is dropped or `successor` takes its place.
    pub(super) fn keep_counts(&mut self, id: DiskId, successor: Option<&dyn Directory>) {
        if let Some(total) = self.store_counts(id) {
            let start = successor.and_then(Directory::store_counts).unwrap_or_default();
            self.earlier_counts.insert(id, EarlierCounts { total, start });
        }
    }
}

impl Disks {
    /// If a directory is a bucket, tells its slot's executor so and returns a link for it.
    pub(super) fn link_to(&self, slot: &DiskSlot, directory: &Arc<dyn Directory>) -> Option<Link> {
        directory.store_counts()?;
        let directory = Arc::downgrade(directory);
        slot.executor.serve_bucket(move || {
            let counts = directory.upgrade()?.store_counts()?;
            Some(counts.bytes_sent.wrapping_add(counts.bytes_received))
        });
        Some(Link::new(Arc::clone(&self.machine)))
    }

    /// Whether any disk that is present is a bucket.
    pub(crate) fn has_bucket(&self) -> bool {
        self.state.read().present.values().any(|disk| disk.is_bucket())
    }

    /// Waits for a read. With `wake_all`, a drive that is slow has the other drives woken. With
    /// `may_hedge`, a bucket that is far slower than the others is avoided for a while, and `None`
    /// tells the caller to decode instead.
    pub(crate) fn wait_for_read<T>(
        &self,
        disk: &Disk,
        mut read: Pending<T>,
        wake_all: bool,
        may_hedge: bool,
    ) -> Option<io::Result<T>> {
        let link = match disk.link() {
            Some(link) if may_hedge => link,
            None if wake_all => return Some(self.wait_and_wake(read)),
            _ => return Some(read.wait()),
        };
        loop {
            let is_avoided = link.is_avoided();
            read = match read.wait_for(if is_avoided { Duration::ZERO } else { POLL }) {
                Ok(result) => return Some(result),
                Err(_) if is_avoided => return None,
                Err(read) => read,
            };
            if self.usual_pace(disk.id).is_some_and(|usual| link.is_late(usual)) {
                log::debug!("{} is slow, so reads go round it for a while", disk.name());
                link.avoid();
            }
        }
    }

    /// The median pace of the buckets other than this one.
    fn usual_pace(&self, except: DiskId) -> Option<Duration> {
        let peers = self.present().into_iter().filter(|disk| disk.id != except);
        let mut paces: Vec<_> = peers.filter_map(|disk| disk.link().map(Link::pace)).collect();
        paces.sort_unstable();
        paces.get(paces.len() / 2).copied()
    }
}
