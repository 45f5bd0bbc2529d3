//! Works out how much more a pool may lose. Whatever is not known counts against it.

use std::cmp::Reverse;
use std::sync::Arc;

use super::report::SharedDevice;
use crate::disk::{Disk, DiskId, DiskKind, MemberState};
use crate::maintenance::{Census, Situation};
use crate::volume::Volume;

/// How many more disks, and how many more devices, may fail without loss of data.
pub(super) struct Tolerance {
    pub(super) disks: u32,
    pub(super) devices: u32,
    pub(super) shared: Vec<SharedDevice>,
}

impl Tolerance {
    /// `surveying` are the disks whose shards are being listed, or are about to be.
    pub(super) fn of(
        volume: &Volume,
        now: &Situation,
        census: Option<&Census>,
        surveying: &[DiskId],
    ) -> Self {
        let is_sure = |id: &DiskId| {
            // A disk that is split over drives may go with any other, so it counts as lost.
            let is_void = |disk: Arc<Disk>| disk.is_blank() || disk.is_split();
            now.members.get(id).is_some_and(|disk| disk.trusted)
                && !volume.disks().get(*id).is_some_and(is_void)
                && !surveying.contains(id)
        };
        let counted = || now.data_disks().filter(|(_, disk)| disk.state != MemberState::Vacated);
        // The limit for new stripes and for the journal: the parity, less each doubtful member.
        let by_members =
            now.geometry.parity() as i32 - counted().filter(|(id, _)| !is_sure(id)).count() as i32;
        let incomplete = volume.incomplete_indexes();
        let has_index = |id: &DiskId| is_sure(id) && incomplete.iter().all(|disk| disk.id != *id);
        let by_index = now.data_disks().filter(|(id, _)| has_index(id)).count() as i32 - 1;
        // A read-only mount copies the journal to no disk, so only those of the last epoch have it.
        let has_journal = |id: &DiskId| is_sure(id) && volume.disks().was_in_last_epoch(*id);
        let by_journal = now.data_disks().filter(|(id, _)| has_journal(id)).count() as i32 - 1;
        let by_stripes = match census {
            Some(census) if census.damaged == 0 => census.weakest.map_or(i32::MAX, |weakest| {
                let members = census.situation.members.iter();
                let lost_since = members.filter(|(id, then)| {
                    then.trusted && !is_sure(id) && census.load(**id).bytes > 0
                });
                weakest - lost_since.count() as i32
            }),
            _ => 0,
        };
        // A stripe that was sealed short of shards for lack of room may be newer than the census.
        // It lacks its shards on the disks that are away as well.
        let without_room = volume.shards_without_room().map_or(i32::MAX, |count| count as i32);
        let by_short = by_members.saturating_sub(without_room);
        // One of the quick disks must be left, since they alone may have the last commits.
        let (drives, quick) = (volume.disks().by_drive(), volume.disks().quick_disks());
        let is_quick = |disk: &Arc<Disk>| quick.contains(&disk.id) && is_sure(&disk.id);
        let by_quick = if quick.is_empty() {
            i32::MAX
        } else if volume.disks().is_on_one_drive() {
            drives.iter().flatten().filter(|disk| is_quick(disk)).count() as i32 - 1
        } else {
            drives.iter().filter(|drive| drive.iter().any(is_quick)).count() as i32 - 1
        };
        let least =
            by_members.min(by_index).min(by_journal).min(by_stripes).min(by_short).min(by_quick);
        // Without a majority, the absent disks may have been written alone and hold the only copy
        // of newer data.
        let may_be_behind = !volume.disks().is_writable() && volume.disks().is_minority();
        let disks = if may_be_behind { 0 } else { least.max(0) as u32 };

        let shared = drives.iter().filter(|drive| drive.len() > 1).map(|drive| SharedDevice {
            disks: drive.iter().map(|disk| disk.id.0).collect(),
            may_fail: cost(drive) <= disks as usize,
        });
        let devices = devices_within(drives.iter().map(|drive| cost(drive)).collect(), disks);
        Self { disks, devices, shared: shared.collect() }
    }
}

/// How much of the tolerance the failure of a drive uses up. Its metadata-only disks add nothing to
/// its data disks, since the two kinds do not stand in for each other.
fn cost(drive: &[Arc<Disk>]) -> usize {
    drive.iter().filter(|disk| disk.kind == DiskKind::Data).count().max(1)
}

/// How many devices may fail, whichever they are, without taking more than `disks` disks with them.
/// `sizes` holds the number of disks on each device.
fn devices_within(mut sizes: Vec<usize>, disks: u32) -> u32 {
    sizes.sort_unstable_by_key(|size| Reverse(*size));
    let totals = sizes.iter().scan(0, |total, size| {
        *total += size;
        Some(*total)
    });
    totals.take_while(|total| *total <= disks as usize).count() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fullest_devices_fail_first() {
        assert_eq!(devices_within(vec![1; 6], 2), 2);
        assert_eq!(devices_within(vec![1, 2, 1, 2], 2), 1);
        assert_eq!(devices_within(vec![1, 2, 1, 1], 3), 2);
        assert_eq!(devices_within(vec![1, 2], 1), 0);
        assert_eq!(devices_within(vec![6], 2), 0);
    }
}
