//! Gets the frames of the journal from memory onto the disks.

use std::sync::Arc;

use super::journal::Durable;
use super::log::{Log, Reach};
use super::log_state::LogState;
use super::replica::Replica;
use crate::backend::{Pending, is_full, is_shortage};
use crate::disk::{Disk, DiskId, DiskKind};
use crate::error::{Error, Result};

/// How appending to the journal went on each of some disks.
type Appends = Vec<(Arc<Disk>, std::io::Result<()>)>;

impl Log<'_> {
    /// Makes every frame durable, so that it outlives the loss of as many disks as the pool may
    /// lose, and of all metadata-only disks besides.
    pub(crate) fn flush(&mut self, reach: Reach) -> Result<()> {
        self.flush_frames(reach, false)
    }

    /// Like `flush`, but quick commits go on while it waits for the data disks. So the journal may
    /// have further frames afterwards, which only the quick disks hold.
    pub(crate) fn flush_yielding(&mut self, reach: Reach) -> Result<()> {
        self.flush_frames(reach, true)
    }

    fn flush_frames(&mut self, reach: Reach, yields: bool) -> Result<()> {
        let disks = &self.meta.disks;
        let (count, pages) = (self.state.frames.len(), self.state.pages);
        let sequence = self.state.cut_sequence;
        let spread = self.spread(count, reach, yields);
        self.state.is_held_up = spread.is_err();
        spread?;
        let has_all =
            |replica: &&Replica| replica.frames >= count && disks.is_in_epoch(replica.disk());
        let on_all = self.state.replicas.iter().filter(has_all).count() == disks.count_in_epoch();
        self.state.durable = Durable { pages, on_all, on_quick: false };
        self.state.durable_sequence = sequence;
        disks.raise_floor(self.state.checkpoint.id);
        disks.set_quick_disks_lead(self.state.frames.len() > count);
        if disks.are_quick_disks_outdated() { disks.confirm_epoch() } else { Ok(()) }
    }

    /// Writes the first `count` frames to as many disks as `reach` asks for.
    fn spread(&mut self, count: usize, reach: Reach, yields: bool) -> Result<()> {
        let disks = &self.meta.disks;
        let mut full = Vec::new();
        loop {
            disks.confirm_epoch()?;
            self.drop_failed();
            let LogState { replicas, frames, .. } = &*self.state;
            let votes = |replica: &Replica| disks.votes(replica.disk().id);
            let voters = || replicas.iter().filter(|replica| votes(replica));
            let needed = disks.copies_needed(replicas.iter().map(|replica| replica.disk().id));
            let have = voters().filter(|replica| replica.frames == count).count();
            // Those that are least behind go first, so that a run of commits stays on the same
            // disks.
            let mut behind: Vec<&Replica> = replicas
                .iter()
                .filter(|replica| replica.frames < count && !full.contains(&replica.disk().id))
                .collect();
            behind.sort_by_key(|replica| count - replica.frames);
            if reach == Reach::Enough {
                behind.retain(|replica| votes(replica));
                behind.truncate(needed.saturating_sub(have));
            }
            if behind.is_empty() && have < needed {
                return Err(Error::NoSpace);
            } else if behind.is_empty() {
                // Disks may have failed since the check above, and none at all may be left.
                return disks.confirm_epoch();
            }
            let start =
                |replica: &Replica| (Arc::clone(replica.disk()), replica.append(&frames[..count]));
            let (data, metadata_only): (Vec<_>, Vec<_>) =
                behind.into_iter().map(start).partition(|(disk, _)| disk.kind == DiskKind::Data);
            // The writes to metadata-only disks must have ended before a quick commit begins.
            let mut settled = settle_appends(metadata_only);
            settled.extend(if yields {
                parking_lot::MutexGuard::unlocked(self.state.raw(), || settle_appends(data))
            } else {
                settle_appends(data)
            });
            full.extend(self.note_appends(count, settled)?);
        }
    }

    /// Records which disks now have `count` frames, and returns those that are full.
    pub(super) fn note_appends(&mut self, count: usize, settled: Appends) -> Result<Vec<DiskId>> {
        let (mut full, mut shortage) = (Vec::new(), None);
        for (disk, result) in settled {
            match result {
                Ok(()) => {
                    let replicas = self.state.replicas.iter_mut();
                    for replica in replicas.filter(|replica| Arc::ptr_eq(replica.disk(), &disk)) {
                        replica.frames = replica.frames.max(count);
                    }
                }
                Err(error) if is_full(&error) => full.push(disk.id),
                Err(error) if is_shortage(&error) => shortage = Some(error),
                Err(_) => {}
            }
        }
        shortage.map_or(Ok(full), |error| Err(Error::io("cannot write the journal", error)))
    }
}

/// Waits for appends to the journal. A metadata-only disk that is full leaves service, since the
/// pool can do without it and deleting files may not give it room.
pub(super) fn settle_appends(started: Vec<(Arc<Disk>, Pending<()>)>) -> Appends {
    let settle = |(disk, pending): (Arc<Disk>, Pending<()>)| {
        let result = match disk.kind {
            DiskKind::Data => disk.settle(pending),
            DiskKind::MetadataOnly => pending.wait().inspect_err(|error| disk.fail(error)),
        };
        (disk, result)
    };
    started.into_iter().map(settle).collect()
}
