//! Fits the process to a pool: its allocator and its limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Each open shard keeps about 20 KiB of checksums in memory. This many cover some 15 GiB of files.
const OPEN_SHARDS_MAX: u64 = 3072;
/// A disk's metadata files, and two for each of its threads.
const DESCRIPTORS_PER_DISK: u64 = 24;
/// For the daemon's own use, and for a few disks added later.
const DESCRIPTORS_SPARE: u64 = 160;

/// Left alone, glibc keeps freed stripe buffers in a heap for each of many threads, and the daemon
/// holds twice the memory it uses.
pub(super) fn tame_allocator() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [(libc::M_MMAP_THRESHOLD, 1 << 20), (libc::M_ARENA_MAX, 4)] {
        // SAFETY: the call takes two numbers, and locks the allocator while it changes it.
        if unsafe { libc::mallopt(setting, value) } == 0 {
            log::debug!("the allocator refuses setting {setting}");
        }
    }
}

/// Raises the limit on open files, and returns how many shards may then be kept open.
pub(super) fn claim_descriptors(disks: usize) -> usize {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let left = descriptors.saturating_sub(DESCRIPTORS_SPARE + DESCRIPTORS_PER_DISK * disks as u64);
    // An open shard takes two descriptors, and as many again may be waiting to be closed on a disk
    // that hangs.
    (left / 4).min(OPEN_SHARDS_MAX) as usize
}
