//! Runs the operator's command for each event, one at a time and in order.
//!
//! The shell gets the command exactly as configured. Paths and file names travel only in the
//! environment, where they cannot be taken for commands.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use super::timeout::Timeout;
use super::{helper_process, launcher, spawn, word};
use crate::backend::printable;
use crate::error::Result;
use crate::service::{Event, Service};

const QUEUE_LENGTH: usize = 256;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(60);
/// How long queued alerts may delay the daemon's exit.
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);
/// The kernel refuses a variable of 128 KiB.
const FILE_LIST_BYTES: usize = 32 << 10;

pub(super) struct Alerts {
    /// `None` ends the queue.
    queue: SyncSender<Option<Event>>,
    finished: Receiver<()>,
}

impl Alerts {
    pub(super) fn start(command: String, mountpoint: &Path, service: Arc<Service>) -> Result<Self> {
        let (queue, events) = mpsc::sync_channel(QUEUE_LENGTH);
        let (running, finished) = mpsc::channel();
        let mountpoint = printable(mountpoint);
        spawn("alerts", move || {
            let _running = running;
            while let Ok(Some(event)) = events.recv() {
                let status = service.status();
                let mut shell = helper_process::command("/bin/sh");
                // So that what the shell starts can be killed with it.
                shell.process_group(0);
                shell.arg("-c").arg(&command).envs(variables(&event)).envs([
                    ("DETFS_MOUNTPOINT", mountpoint.clone()),
                    ("DETFS_POOL", status.pool),
                    ("DETFS_STATE", word(status.state)),
                    ("DETFS_TOLERANCE", status.tolerance.to_string()),
                ]);
                match launcher::launch(shell)
                    .and_then(|child| helper_process::wait(child, COMMAND_TIMEOUT))
                {
                    Ok(exit) if exit.success() => {}
                    Ok(exit) => log::error!("the alert command failed ({exit})"),
                    Err(error) => log::error!("the alert command failed: {error}"),
                }
            }
        })?;
        Ok(Self { queue, finished })
    }

    /// A callback that never blocks.
    pub(super) fn listener(&self) -> Box<dyn Fn(Event) + Send + Sync> {
        let queue = self.queue.clone();
        Box::new(move |event| {
            if queue.try_send(Some(event)).is_err() {
                log::error!("dropped an alert: the alert command cannot keep up");
            }
        })
    }

    pub(super) fn finish(self) {
        let ended = self.queue.try_send(None).is_ok();
        if !ended
            || Timeout::new(FINISH_TIMEOUT).receive(&self.finished)
                == Err(mpsc::RecvTimeoutError::Timeout)
        {
            log::warn!("stopping before the alert command has finished");
        }
    }
}

fn variables(event: &Event) -> Vec<(&'static str, String)> {
    let (message, mut variables) = match event {
        Event::DiskLost { path, state } => (
            format!("disk {path} is {}", word(state)),
            vec![("DETFS_DISK", path.clone()), ("DETFS_DISK_STATE", word(state))],
        ),
        Event::DiskReturned { path } => {
            (format!("disk {path} is back"), vec![("DETFS_DISK", path.clone())])
        }
        Event::RepairFinished { traffic } => (
            format!("a repair has rebuilt {} bytes", traffic.bytes_rebuilt),
            vec![
                ("DETFS_BYTES_REBUILT", traffic.bytes_rebuilt.to_string()),
                ("DETFS_BYTES_READ", traffic.bytes_read.to_string()),
            ],
        ),
        Event::DataDamaged { files } => {
            let mut length = 0;
            let listed = files.iter().map(String::as_str).take_while(|file| {
                length += file.len() + 1;
                length <= FILE_LIST_BYTES
            });
            (
                format!("files that cannot be read in full: {}", files.len()),
                vec![
                    ("DETFS_FILES", listed.collect::<Vec<_>>().join("\n")),
                    ("DETFS_FILE_COUNT", files.len().to_string()),
                ],
            )
        }
    };
    variables.extend([("DETFS_EVENT", event.name().to_owned()), ("DETFS_MESSAGE", message)]);
    variables
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_of_files_is_cut_at_a_whole_name() {
        let files = vec![format!("/{}", "x".repeat(1022)); 500];
        let variables: std::collections::HashMap<_, _> =
            variables(&Event::DataDamaged { files: files.clone() }).into_iter().collect();
        assert_eq!(variables["DETFS_FILES"], files[..32].join("\n"));
        assert_eq!(variables["DETFS_FILE_COUNT"], "500");
    }
}
