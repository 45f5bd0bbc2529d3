//! Opening a pool that the previous daemon may still be closing.
//!
//! `umount` returns before the daemon has flushed, so whoever comes next has to wait for the lock;
//! yet a pool that is really in use should be refused at once. A closing daemon therefore binds a
//! socket named `closing`, and the long wait happens only while such a socket exists.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::control::address;
use super::process;
use super::secrets::protect_store_keys;
use super::timeout::Timeout;
use crate::error::{Error, Result};
use crate::service::Service;
use crate::volume::Settings;

const CLOSING: &str = "closing";
/// Time for a daemon to notice that it was unmounted.
const NOTICE: Duration = Duration::from_secs(2);

/// How long closing may take: each step can meet a disk that has only just hung.
pub(super) fn close_timeout(settings: &Settings) -> Duration {
    settings.disk_timeout * 4 + Duration::from_secs(60)
}

/// Announces that this daemon is closing its pool, until the returned value is dropped.
pub(super) fn show_closing() -> std::io::Result<impl Sized> {
    address::bind(CLOSING)
}

pub(crate) fn open_pool(disks: &[PathBuf], settings: &Settings) -> Result<Arc<Service>> {
    protect_store_keys(disks)?;
    process::tame_allocator();
    let settings = Settings {
        lock_wait: NOTICE,
        open_shards: process::claim_descriptors(disks.len()),
        ..settings.clone()
    };
    let any_closing = || address::list(CLOSING).is_ok_and(|signs| !signs.is_empty());
    let mut timeout = Timeout::with_step(close_timeout(&settings), NOTICE);
    loop {
        let was_closing = any_closing();
        match Service::open(disks, settings.clone()) {
            Err(Error::InUse(_)) if (was_closing || any_closing()) && !timeout.is_over() => {}
            result => return result,
        }
    }
}
