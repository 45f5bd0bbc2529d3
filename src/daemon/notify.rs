//! What systemd is told: readiness, a status line, and that the pool still makes progress.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use sd_notify::NotifyState;

use super::{spawn, word};
use crate::error::Result;
use crate::service::{DiskState, Service, Status};

const STATUS_INTERVAL: Duration = Duration::from_secs(1);

static STOPPING: AtomicBool = AtomicBool::new(false);

pub(super) fn ready(service: &Arc<Service>, disk_timeout: Duration) -> Result<()> {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return Ok(());
    }
    let mut shown = status_line(&service.status());
    send(&[NotifyState::Ready, NotifyState::Status(&shown)]);

    let watched = service.clone();
    spawn("status line", move || {
        loop {
            sleep(STATUS_INTERVAL);
            let line = status_line(&watched.status());
            if STOPPING.load(Ordering::Relaxed) {
                return;
            }
            if line != shown {
                send(&[NotifyState::Status(&line)]);
                shown = line;
            }
        }
    })?;

    let Some(period) = sd_notify::watchdog_enabled() else {
        return Ok(());
    };
    // A disk that hangs stalls the pool until it is set aside, and a restart would not help.
    let patience = disk_timeout * 2 + Duration::from_secs(10);
    let watched = service.clone();
    spawn("watchdog", move || {
        loop {
            let stalled = watched.stalled_for();
            // Closing has a time limit of its own.
            if stalled <= patience || STOPPING.load(Ordering::Relaxed) {
                send(&[NotifyState::Watchdog]);
            } else {
                log::error!("the pool has made no progress for {} s", stalled.as_secs());
            }
            sleep(period / 4);
        }
    })
}

pub(super) fn stopping(timeout: Duration) {
    STOPPING.store(true, Ordering::Relaxed);
    let extension = format!("EXTEND_TIMEOUT_USEC={}", timeout.as_micros());
    send(&[
        NotifyState::Stopping,
        NotifyState::Status("flushing and unmounting"),
        NotifyState::Custom(&extension),
    ]);
}

fn send(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}

fn status_line(status: &Status) -> String {
    let online = status.disks.iter().filter(|disk| disk.state == DiskState::Online).count();
    let mut line = format!(
        "{}: {online} of {} disks online, {} more may fail",
        word(status.state),
        status.disks.len(),
        status.tolerance
    );
    if status.read_only {
        line += ", read-only";
    }
    if let Some(progress) = &status.progress {
        line += &format!(", {} at {}%", word(progress.task), progress.percent());
    }
    line
}
