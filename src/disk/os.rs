//! The real machine behind the backend traits.

use std::fs::DirBuilder;
use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rustix::fs::{self, Advice, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::backend::{Directory, File, Machine, Open, Site, Space};
use super::buffer::{Buffer, PAGE_BYTES};
use super::{mounts, names, paths, prompt};

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub(crate) struct Os;

impl Machine for Os {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        let top = fs::open(path, FOLDER, Mode::empty())?;
        Ok(Arc::new(OsDirectory { path: path.to_owned(), top, locked_label: Mutex::new(None) }))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        let path = paths::follow_links(path);
        let absent = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        if absent > 0
            && let Some(parent) = path.parent()
        {
            std::fs::create_dir_all(parent)?;
            DirBuilder::new().mode(0o700).create(&path)?;
        }
        for parent in path.ancestors().skip(1).take(absent) {
            sync_names(&fs::open(parent, FOLDER, Mode::empty())?)?;
        }
        Ok(())
    }

    fn site(&self, path: &Path) -> io::Result<Site> {
        let path = paths::follow_links(path);
        let table = mounts::mount_table()?;
        // An automounter's trigger is what is left of a disk that is away, not a filesystem.
        let mount = table
            .iter()
            .filter(|mount| mount.kind != "autofs" && path.starts_with(&mount.point))
            .max_by_key(|mount| mount.point.components().count());
        let levels = mount.map_or(1, |mount| mount.point.components().count());
        Ok(Site {
            device: mount.map_or(0, |mount| mount.device),
            depth: path.components().count().saturating_sub(levels) as u16,
            own_mount: levels > 1,
        })
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        paths::follow_links(path)
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn random(&self) -> u64 {
        // The standard hasher's keys come from the kernel, and differ at each call.
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), SystemTime::now())
    }

    fn threaded(&self) -> bool {
        true
    }
}

struct OsDirectory {
    path: PathBuf,
    top: OwnedFd,
    locked_label: Mutex<Option<OwnedFd>>,
}

impl OsDirectory {
    fn folder(&self, folder: &str) -> io::Result<OwnedFd> {
        let folder = if folder.is_empty() { "." } else { folder };
        Ok(fs::openat(&self.top, folder, FOLDER | OFlags::NOFOLLOW, Mode::empty())?)
    }

    fn file(&self, name: &str, how: Open, bulk: bool) -> io::Result<Arc<dyn File>> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags = OFlags::CLOEXEC
            | OFlags::NOFOLLOW
            | OFlags::NONBLOCK
            | if how == Open::Write { OFlags::RDWR | OFlags::CREATE } else { OFlags::RDONLY };
        let cached = fs::openat(&self.top, name, flags, Mode::RUSR | Mode::WUSR)?;
        let mut direct = None;
        if bulk {
            fs::fadvise(&cached, 0, None, Advice::Random)?;
            let flags = flags | OFlags::DIRECT;
            direct = unless(fs::openat(&self.top, name, flags, Mode::empty()), &[Errno::INVAL])?;
        }
        Ok(Arc::new(OsFile { cached, direct }))
    }
}

/// Turns the listed errors into `None`.
fn unless<T>(result: Result<T, Errno>, expected: &[Errno]) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(errno) if expected.contains(&errno) => Ok(None),
        Err(errno) => Err(errno.into()),
    }
}

/// A filesystem that cannot sync a directory, as some network ones, makes names durable itself.
fn sync_names(folder: &OwnedFd) -> io::Result<()> {
    unless(fs::fsync(folder), &[Errno::INVAL, Errno::NOTSUP]).map(drop)
}

/// False only if somebody else holds the lock.
fn lock(fd: &OwnedFd) -> io::Result<bool> {
    match fs::flock(fd, FlockOperation::NonBlockingLockExclusive) {
        Err(Errno::WOULDBLOCK) => Ok(false),
        other => unless(other, &[Errno::NOLCK, Errno::NOTSUP]).map(|_| true),
    }
}

impl Directory for OsDirectory {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        self.file(name, how, false)
    }

    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, Open::Read, true)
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
        // A directory's lock cannot be deleted, but NFS passes on only the lock of a file that is
        // open for writing. So take both, the second if the label can be opened that way.
        if !lock(&self.top)? {
            return Ok(false);
        }
        let mut held = self.locked_label.lock();
        *held = None;
        let flags = OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        *held = fs::openat(&self.top, names::LABELS[0], flags, Mode::empty()).ok();
        held.as_ref().map_or(Ok(true), lock)
    }

    fn unlock(&self) -> io::Result<()> {
        let label = self.locked_label.lock().take();
        for fd in label.iter().chain([&self.top]) {
            unless(fs::flock(fd, FlockOperation::Unlock), &[Errno::NOLCK, Errno::NOTSUP])?;
        }
        Ok(())
    }
}

struct OsFile {
    cached: OwnedFd,
    direct: Option<OwnedFd>,
}

impl OsFile {
    /// Reads through `direct` if the request is aligned for that and the filesystem agrees, and
    /// through the page cache otherwise.
    fn fill(&self, direct: Option<&OwnedFd>, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let (rest, at) = (&mut buffer[done..], offset + done as u64);
            let direct = direct.filter(|_| is_aligned(rest, at));
            let mut read = |fd| retry_on_intr(|| rustix::io::pread(fd, &mut *rest, at));
            let count = direct.map_or(Ok(None), |direct| unless(read(direct), &[Errno::INVAL]))?;
            match count.map_or_else(|| read(&self.cached), Ok)? {
                0 => break,
                count => done += count,
            }
        }
        Ok(done)
    }
}

fn is_aligned(bytes: &[u8], offset: u64) -> bool {
    (bytes.as_ptr().addr() | bytes.len() | offset as usize).is_multiple_of(PAGE_BYTES)
}

impl File for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.fill(self.direct.as_ref(), buffer, offset)
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.fill(None, buffer, offset)
    }

    fn read_promptly(&self, length: usize, offset: u64) -> Option<Buffer> {
        let direct = self
            .direct
            .as_ref()
            .filter(|_| (length | offset as usize).is_multiple_of(PAGE_BYTES))?;
        prompt::read(direct.as_fd(), length, offset)
    }

    fn write_at(&self, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
        const PARTS_PER_CALL: usize = 1024;
        let mut slices: Vec<_> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = slices.as_mut_slice();
        while !rest.is_empty() {
            let batch = &rest[..rest.len().min(PARTS_PER_CALL)];
            let count = retry_on_intr(|| rustix::io::pwritev(&self.cached, batch, offset))?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += count as u64;
            IoSlice::advance_slices(&mut rest, count);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        fs::fdatasync(&self.cached)?;
        // Asking for the link count alone spares the filesystem from keeping fine timestamps.
        if fs::statx(&self.cached, "", AtFlags::EMPTY_PATH, fs::StatxFlags::NLINK)?.stx_nlink == 0 {
            return Err(io::Error::new(io::ErrorKind::NotFound, "a file was deleted while in use"));
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(fs::fstat(&self.cached)?.st_size as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        Ok(fs::ftruncate(&self.cached, size)?)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let allocated =
            retry_on_intr(|| fs::fallocate(&self.cached, FallocateFlags::empty(), 0, size));
        unless(allocated, &[Errno::NOTSUP, Errno::NOSYS]).map(drop)
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(fs::fadvise(&self.cached, 0, None, Advice::DontNeed)?)
    }
}
