//! An open backing directory.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::UNIX_EPOCH;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::calls::{FOLDER, sync_names, unless};
use super::drives::Drive;
use super::file::LocalFile;
use super::lock::Lock;
use super::notices::Notices;
use crate::backend::io_counts::{IoCounter, IoCounts};
use crate::backend::store::Refusal;
use crate::backend::traits::{Directory, File, Identity, Open, Space, Tampering};
use crate::backend::{mounts, paths};

pub(super) struct LocalDirectory {
    path: PathBuf,
    top: OwnedFd,
    lock: Lock,
    notices: Notices,
    counter: Arc<IoCounter>,
    /// Looked up when it is first needed.
    drive: OnceLock<Option<Drive>>,
}

impl LocalDirectory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let top = fs::open(path, FOLDER, Mode::empty())?;
        Ok(Self {
            path: path.to_owned(),
            top,
            lock: Lock::default(),
            notices: Notices::default(),
            counter: Arc::default(),
            drive: OnceLock::new(),
        })
    }

    fn remove(&self, name: &str, flags: AtFlags) -> io::Result<()> {
        let unlink = || unless(fs::unlinkat(&self.top, name, flags), &[Errno::NOENT]).map(drop);
        self.notices.removing(name, unlink)
    }

    fn drive(&self) -> io::Result<Option<&Drive>> {
        if self.drive.get().is_none() {
            let (table, path) = (mounts::mount_table()?, paths::follow_links(&self.path));
            self.drive.get_or_init(|| mounts::mount_of(&table, &path).and_then(Drive::under));
        }
        Ok(self.drive.get().and_then(Option::as_ref))
    }

    fn folder(&self, folder: &str) -> io::Result<OwnedFd> {
        let folder = if folder.is_empty() { "." } else { folder };
        let opened = fs::openat(&self.top, folder, FOLDER | OFlags::NOFOLLOW, Mode::empty());
        opened.map_err(|errno| self.explain(folder, errno.into()))
    }

    fn file(&self, name: &str, how: Open, bulk: bool) -> io::Result<Arc<dyn File>> {
        let opened = LocalFile::open(&self.top, name, how, bulk, &self.counter);
        opened.map_err(|error| self.explain(name, error))
    }

    /// The error of an open, in plain words if `name` is a symbolic link.
    fn explain(&self, name: &str, error: io::Error) -> io::Error {
        let may_be_link = matches!(Errno::from_io_error(&error), Some(Errno::LOOP | Errno::NOTDIR));
        if may_be_link && fs::readlinkat(&self.top, name, []).is_ok() {
            return Refusal::Link(name.into()).into();
        }
        error
    }
}

impl Directory for LocalDirectory {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        self.file(name, how, false)
    }

    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, Open::Read, true)
    }

    fn create_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, Open::Write, true)
    }

    fn claims_to_spin(&self) -> io::Result<bool> {
        Ok(self.drive()?.is_some_and(|drive| drive.claims_to_spin))
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(unless(fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW), &[Errno::NOENT])?
            .is_some())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut found = Vec::new();
        let open = self.folder(folder)?;
        // Watch before listing, so that a deletion between the two cannot be missed.
        self.notices.watch(folder, &open);
        for entry in fs::Dir::new(open)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                found.push(name);
            }
        }
        Ok(found)
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        // SFTP has no error code for "already exists", so check before and after rather than trust
        // the error.
        if !self.exists(folder)?
            && let Err(errno) = fs::mkdirat(&self.top, folder, Mode::RWXU)
            && !self.exists(folder)?
        {
            return Err(errno.into());
        }
        self.notices.watch(folder, &self.folder(folder)?);
        Ok(())
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        sync_names(&self.folder(folder)?).map(|()| self.counter.count_sync())
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        self.remove(name, AtFlags::empty())
    }

    fn is_hard_linked(&self, name: &str) -> io::Result<bool> {
        let found = unless(fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW), &[Errno::NOENT]);
        Ok(found?.is_some_and(|found| found.st_nlink > 1))
    }

    fn replace_file(&self, name: &str, successor: &str) -> io::Result<()> {
        let old = fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let (user, group) = (fs::Uid::from_raw(old.st_uid), fs::Gid::from_raw(old.st_gid));
        let given =
            fs::chownat(&self.top, successor, Some(user), Some(group), AtFlags::SYMLINK_NOFOLLOW);
        // Only root may give a file away, and only to a user that its namespace knows.
        unless(given, &[Errno::PERM, Errno::INVAL, Errno::NOTSUP])?;
        self.notices.removing(name, || Ok(fs::renameat(&self.top, successor, &self.top, name)?))
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        self.remove(folder, AtFlags::REMOVEDIR)
    }

    fn space(&self) -> io::Result<Space> {
        let stats = fs::fstatvfs(&self.top)?;
        let withheld = stats.f_bfree.saturating_sub(stats.f_bavail);
        Ok(Space {
            total: stats.f_blocks.saturating_sub(withheld).saturating_mul(stats.f_frsize),
            free: stats.f_bavail.saturating_mul(stats.f_frsize),
        })
    }

    fn is_in_place(&self) -> io::Result<bool> {
        let held = fs::fstat(&self.top)?;
        let there = unless(fs::stat(&self.path), &[Errno::NOENT, Errno::NOTDIR])?;
        Ok(there.is_some_and(|there| (there.st_dev, there.st_ino) == (held.st_dev, held.st_ino)))
    }

    fn identity(&self, folder: &str) -> io::Result<Identity> {
        // The standard library falls back on `fstat` where the kernel has no `statx`.
        let found = std::fs::File::from(self.folder(folder)?).metadata()?;
        let age = found.created().ok().and_then(|made| made.duration_since(UNIX_EPOCH).ok());
        let born = age.map(|age| age.as_nanos() as u64).filter(|born| *born > 0);
        Ok(Identity { number: (found.dev(), found.ino()), born })
    }

    fn check_alive(&self, file: &str, how: Open) -> io::Result<()> {
        // With no local drive, as on a network share, there is nothing to check here: the call to
        // `space` already shows whether the server answers.
        let Some(drive) = self.drive()? else {
            return Ok(());
        };
        drive.check_attached()?;
        // A filesystem that was shut down still answers `stat` from its cache, but opens nothing.
        let access = if how == Open::Write { OFlags::RDWR } else { OFlags::RDONLY };
        let flags = access | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let opened = unless(fs::openat(&self.top, file, flags, Mode::empty()), &[Errno::NOENT]);
        opened.map(drop).map_err(|error| self.explain(file, error))
    }

    fn take_tampering(&self) -> io::Result<Vec<Tampering>> {
        self.notices.take()
    }

    fn try_lock(&self, file: &str) -> io::Result<bool> {
        let locked = self.lock.try_take(&self.top, file)?;
        if locked {
            self.notices.start(&self.top);
        }
        Ok(locked)
    }

    fn unlock(&self) -> io::Result<()> {
        self.notices.stop();
        self.lock.release(&self.top)
    }

    fn io_counts(&self) -> IoCounts {
        self.counter.counts()
    }
}
