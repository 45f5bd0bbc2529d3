//! The kernel's side of a mount.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fuser::Session;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::attach::attach;
use super::flags::MountFlags;
use super::helper_process::{GONE, HelperProcess, MISSED};
use super::mountpoint;
use super::timeout::Timeout;
use crate::backend::{MountEntry, printable};
use crate::error::{Error, Result};
use crate::fuse::{Adapter, OpenFiles, WriteBacks};
use crate::service::Service;
use crate::volume::{AccessTimes, Atime};

/// The kernel reads this much around each page of a mapping that is touched, so it must stay small.
/// Reading far ahead is the volume's job.
const READ_AHEAD_KIB: &str = "256";
/// Time for the kernel to end a connection, or to report the files that have been closed.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(2);
/// A flush misses a file that is renamed meanwhile, and is then made again.
const FLUSH_TRIES: usize = 3;

/// Refuses a mount that the system would refuse, before anything is changed.
pub(super) fn check_system(flags: &MountFlags) -> Result<()> {
    if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
        let way_out = match error.kind() {
            std::io::ErrorKind::PermissionDenied => "give this user access to it",
            _ => "run `modprobe fuse`, or pass the device to the container",
        };
        return Err(Error::Refused(format!("cannot open /dev/fuse: {error}: {way_out}")));
    }
    if flags.allow_other && !rustix::process::geteuid().is_root() {
        let allowed = |text: String| {
            text.lines().any(|line| line.trim_start().starts_with("user_allow_other"))
        };
        if std::fs::read_to_string("/etc/fuse.conf").is_ok_and(|text| !allowed(text)) {
            return Err(Error::Refused(
                "allow_other needs root, or user_allow_other in /etc/fuse.conf".into(),
            ));
        }
    }
    Ok(())
}

/// A mount that is being served.
pub(super) struct Mounted {
    pub(super) device: u64,
    connection: OwnedFd,
    open_files: OpenFiles,
    write_backs: WriteBacks,
    /// Whether it was mounted with `dirsync`, which the kernel lets no remount change.
    dir_sync: bool,
    sync_directories: Arc<AtomicBool>,
    /// Whether anybody reads the kernel's requests.
    answering: AtomicBool,
}

impl Mounted {
    /// Mounts. The mount answers once the session is given to [`Self::serve`].
    pub(super) fn new(
        service: &Service,
        point: &Path,
        flags: &MountFlags,
    ) -> Result<(Self, Session<Adapter>)> {
        let failed = |error: std::io::Error| {
            Error::Refused(format!(
                "cannot mount at {}: {}",
                printable(point),
                error.to_string().trim()
            ))
        };
        let sync_directories = Arc::<AtomicBool>::default();
        let adapter = Adapter::new(service.volume(), sync_directories.clone());
        let (notifier, open_files) = (adapter.notifier_slot(), adapter.open_files());
        let write_backs = adapter.write_backs.clone();
        let session = attach(adapter, point, flags, service.read_only()).map_err(failed)?;
        notifier.get_or_init(|| session.notifier());
        let connection = session.as_fd().try_clone_to_owned().map_err(failed)?;
        let entry = mountpoint::mount_at(point)?
            .ok_or_else(|| failed(std::io::Error::other("it is not in the mount table")))?;
        let (device, answering) = (entry.device, AtomicBool::new(false));
        let mounted = Self {
            device,
            connection,
            open_files,
            write_backs,
            dir_sync: flags.dir_sync,
            sync_directories,
            answering,
        };
        mounted.follow(flags, service.read_only(), service);
        Ok((mounted, session))
    }

    /// Answers the kernel until the connection ends.
    pub(super) fn serve(&self, session: Session<Adapter>) -> std::io::Result<()> {
        self.answering.store(true, SeqCst);
        let result = session.run();
        self.answering.store(false, SeqCst);
        result
    }

    /// Acts on the flags that FUSE leaves to the daemon.
    pub(super) fn follow(&self, flags: &MountFlags, read_only: bool, service: &Service) {
        self.sync_directories.store(flags.sync || self.dir_sync, SeqCst);
        let update = if read_only { Atime::Never } else { flags.access_times.update };
        *service.volume().access_times.lock() = AccessTimes { update, ..flags.access_times };
    }

    /// Whether the kernel refuses writes, which a remount can bring about in a writable pool.
    pub(super) fn is_read_only(&self) -> Result<bool> {
        Ok(self
            .entries()?
            .first()
            .is_some_and(|entry| entry.options.split(',').next() == Some("ro")))
    }

    /// Whether the kernel still uses this mount. Once it does not, the device number and the
    /// mountpoint may be somebody else's.
    pub(super) fn is_connected(&self) -> bool {
        let mut watched = [PollFd::new(&self.connection, PollFlags::empty())];
        poll(&mut watched, Some(&Timespec::default())).is_err()
            || !watched[0].revents().contains(PollFlags::ERR)
    }

    /// The kernel's default of 128 KiB makes a stream take twice as many requests. Only root may
    /// raise it.
    pub(super) fn raise_read_ahead(&self) {
        let (major, minor) = (rustix::fs::major(self.device), rustix::fs::minor(self.device));
        if let Err(error) =
            std::fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KIB)
        {
            log::debug!("read-ahead stays at the kernel's default: {error}");
        }
    }

    /// Has the kernel write back its dirty pages, and detaches the mount even if files are open.
    /// Returns false if some of those pages may not have reached the pool.
    pub(super) fn withdraw(&self, timeout: Duration) -> Result<bool> {
        let detached = self.flush_and_detach(timeout);
        let mut waiting = Timeout::new(timeout);
        while self.write_backs.are_under_way() {
            if !waiting.sleep() {
                log::warn!("writes through mappings still wait for the disks, and may be lost");
                return detached.map(|_| false);
            }
        }
        detached
    }

    /// Returns false if files are open for writing and the mount cannot be reached to flush them.
    fn flush_and_detach(&self, timeout: Duration) -> Result<bool> {
        for entry in self.entries()? {
            if !self.is_connected() {
                return Ok(true);
            }
            // Bind mounts share their pages, so one that can be reached is enough.
            if self.withdraw_from(&entry, timeout)? {
                return Ok(true);
            }
        }
        // An unmount takes the mount out of the table some time before it ends the connection, and
        // a copy in another namespace keeps the connection for as long as it likes. Neither loses
        // anything: only a file that is open for writing can have pages to write back.
        let mut settling = Timeout::new(SETTLE_TIMEOUT);
        while self.is_connected() && self.open_files.has_writers() {
            if !settling.sleep() {
                log::warn!(
                    "the mount is still in use, but it or an open file is detached or covered, so what was written through mappings and not synced may be lost"
                );
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Flushes and detaches one mount, unless it lies under another. Returns whether the flush was
    /// complete.
    fn withdraw_from(&self, entry: &MountEntry, timeout: Duration) -> Result<bool> {
        if !self.is_on_top(entry)? {
            return Ok(false);
        }
        let flushed = self.flush_through(entry, timeout);
        let detached = match HelperProcess::Detach(self.device).run(&entry.point, timeout) {
            Err(error) if error.raw_os_error() == Some(GONE.raw_os_error()) => Ok(()),
            result => result,
        };
        let failed =
            |error| Error::io(format!("cannot unmount {}", printable(&entry.point)), error);
        flushed.and_then(|flushed| detached.map(|()| flushed).map_err(failed))
    }

    /// Waits until the volume has all that was written through mappings. Returns false if some file
    /// cannot be reached for that.
    pub(super) fn flush_mappings(&self, timeout: Duration) -> Result<bool> {
        if self.open_files.mappable()?.is_empty() {
            return Ok(true);
        }
        for entry in self.entries()? {
            if self.is_on_top(&entry)? && self.flush_through(&entry, timeout)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns false if the mount is gone or does not answer, or a mapped file is not found in it.
    ///
    /// The daemon itself must never wait for the mount. If it were killed meanwhile, the waiting
    /// thread would keep the connection open with nobody to answer, and could not end.
    fn flush_through(&self, entry: &MountEntry, timeout: Duration) -> Result<bool> {
        for _ in (0..FLUSH_TRIES).take_while(|_| self.answering.load(SeqCst)) {
            let all = self.open_files.mappable()?;
            let shown = all.iter().filter_map(|(inode, path)| {
                Some((*inode, path.strip_prefix(&entry.root).ok()?.to_owned()))
            });
            let shown: Vec<_> = shown.collect();
            let flush = || HelperProcess::Flush(self.device).run_on(&shown, &entry.point, timeout);
            match self.open_files.flushing_at_close(flush) {
                Ok(()) => return Ok(shown.len() == all.len()),
                Err(error) if error.raw_os_error() == Some(GONE.raw_os_error()) => break,
                Err(error) if error.raw_os_error() == Some(MISSED.raw_os_error()) => {}
                Err(error) => {
                    let name = printable(&entry.point);
                    let what = format!("cannot write back the mapped files of {name}");
                    return Err(Error::io(what, error));
                }
            }
        }
        Ok(false)
    }

    /// The mount and its bind mounts.
    pub(super) fn entries(&self) -> Result<Vec<MountEntry>> {
        let mut mounts = mountpoint::table()?;
        mounts.retain(|entry| entry.device == self.device);
        Ok(mounts)
    }

    /// What covers a mount may hang, so this asks the table and not the path.
    fn is_on_top(&self, entry: &MountEntry) -> Result<bool> {
        Ok(mountpoint::mount_at(&entry.point)?.is_some_and(|top| top.device == self.device))
    }
}
