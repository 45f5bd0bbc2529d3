//! An open backing directory.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::calls::{FOLDER, sync_names, unless};
use super::file::OsFile;
use super::lock::Lock;
use crate::disk::backend::{Directory, File, Open, Space};

pub(super) struct OsDirectory {
    path: PathBuf,
    top: OwnedFd,
    lock: Lock,
}

impl OsDirectory {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let top = fs::open(path, FOLDER, Mode::empty())?;
        Ok(Self { path: path.to_owned(), top, lock: Lock::default() })
    }

    fn folder(&self, folder: &str) -> io::Result<OwnedFd> {
        let folder = if folder.is_empty() { "." } else { folder };
        Ok(fs::openat(&self.top, folder, FOLDER | OFlags::NOFOLLOW, Mode::empty())?)
    }
}

impl Directory for OsDirectory {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        OsFile::open(&self.top, name, how, false)
    }

    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        OsFile::open(&self.top, name, Open::Read, true)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(unless(fs::statat(&self.top, name, AtFlags::SYMLINK_NOFOLLOW), &[Errno::NOENT])?
            .is_some())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut found = Vec::new();
        for entry in fs::Dir::new(self.folder(folder)?)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if name != "." && name != ".." {
                found.push(name);
            }
        }
        Ok(found)
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        // SFTP has no word for "exists", so ask before and after rather than trust the error.
        if self.exists(folder)? {
            return Ok(());
        }
        match fs::mkdirat(&self.top, folder, Mode::RWXU) {
            Err(errno) if !self.exists(folder)? => Err(errno.into()),
            _ => Ok(()),
        }
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        sync_names(&self.folder(folder)?)
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        unless(fs::unlinkat(&self.top, name, AtFlags::empty()), &[Errno::NOENT]).map(drop)
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        unless(fs::unlinkat(&self.top, folder, AtFlags::REMOVEDIR), &[Errno::NOENT]).map(drop)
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

    fn try_lock(&self) -> io::Result<bool> {
        self.lock.try_take(&self.top)
    }

    fn unlock(&self) -> io::Result<()> {
        self.lock.release(&self.top)
    }
}
