//! Wakes sleeping drives together, so that a reader waits for one spin-up and not for one a drive.
//!
//! Nothing tells whether the drive behind a directory sleeps. But a read that is slow to answer has
//! probably met one that does, and drives that are used together fall asleep together.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::disks::Disks;
use crate::backend::{Buffer, PAGE_BYTES, Pending};
use crate::disk::device::Disk;
use crate::disk::format::{DiskKind, names};

/// Far more than a seek takes, and far less than a spin-up.
const SLOW_READ: Duration = Duration::from_millis(250);
/// The least time from one waking to the next. Reads are slow on a busy pool too, where each waking
/// costs the drives a seek for nothing.
const WAKING_PAUSE: Duration = Duration::from_secs(1);

impl Disks {
    /// Waits for a read after which other disks are likely to be read. If it is slow, wakes them.
    pub(crate) fn wait_and_wake<T>(&self, read: Pending<T>) -> io::Result<T> {
        read.wait_for(SLOW_READ).unwrap_or_else(|read| {
            self.wake_all();
            read.wait()
        })
    }

    /// Has each disk read a page past the kernel's cache, and does not wait for it.
    fn wake_all(&self) {
        let now = self.machine.uptime();
        let mut woken_at = self.woken_at.lock();
        if woken_at.is_some_and(|then| now < then + WAKING_PAUSE) {
            return;
        }
        *woken_at = Some(now);
        drop(woken_at);
        // A disk that is reading ahead is awake, or being woken by that. A bucket never sleeps.
        let is_drive = |disk: &Arc<Disk>| disk.kind == DiskKind::Data && !disk.is_bucket();
        let drives = self.present().into_iter().filter(is_drive);
        for disk in drives.filter(|disk| !disk.at.executor.is_taking_turns()) {
            // The disk counts and logs a failure. A label that is gone is the monitor's to notice.
            drop(disk.read_in_turn(|directory, _| {
                directory.open_bulk(names::LABELS[0])?.read_at(&mut Buffer::zeroed(PAGE_BYTES), 0)
            }));
        }
    }
}
