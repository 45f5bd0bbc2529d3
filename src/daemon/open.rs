//! Opening a pool that the previous daemon may still be closing.
//!
//! `umount` returns before the daemon has flushed, so whoever comes next has to wait for the lock;
//! yet a pool that is really in use should be refused at once. A closing daemon therefore shows a
//! sign, and only a sign buys a long wait.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::control::address;
use crate::error::{Error, Result};
use crate::scrub::Service;
use crate::volume::Settings;

const CLOSING: &str = "closing";
/// Time for a daemon to notice that it was unmounted.
const NOTICE: Duration = Duration::from_secs(2);

/// How long closing may take: each step can meet a disk that has only just hung.
pub(super) fn close_timeout(settings: &Settings) -> Duration {
    settings.disk_timeout * 4 + Duration::from_secs(60)
}

/// The sign stays up until the value is dropped.
pub(super) fn show_closing() -> std::io::Result<impl Sized> {
    address::bind(CLOSING)
}

/// Left alone, glibc keeps freed stripe buffers in a heap for each of many threads, and the daemon
/// holds twice the memory it uses.
fn tame_allocator() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [(libc::M_MMAP_THRESHOLD, 1 << 20), (libc::M_ARENA_MAX, 4)] {
        // SAFETY: the call takes two numbers, and locks the allocator while it changes it.
        if unsafe { libc::mallopt(setting, value) } == 0 {
            log::debug!("the allocator refuses setting {setting}");
        }
    }
}

pub(crate) fn open_pool(disks: &[PathBuf], settings: &Settings) -> Result<Arc<Service>> {
    tame_allocator();
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::warn!("cannot raise the limit on open files: {error}");
    }
    let any_closing = || address::list(CLOSING).is_ok_and(|signs| !signs.is_empty());
    let start = Instant::now();
    loop {
        let was_closing = any_closing();
        match Service::open(disks, Settings { lock_wait: NOTICE, ..settings.clone() }) {
            Err(Error::InUse(_))
                if (was_closing || any_closing()) && start.elapsed() < close_timeout(settings) => {}
            result => return result,
        }
    }
}
