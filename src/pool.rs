//! The public way to use a pool without mounting it.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use crate::backend::Local;
use crate::code::Geometry;
use crate::error::{Error, Result};
use crate::meta::{Cookie, FileOffset, InodeId};
use crate::service::Service;
use crate::volume::{Attributes, NewFile, Settings, Volume};

/// Reads and writes are cut into pieces of this size, as the kernel's are.
const PIECE_BYTES: usize = 1 << 20;

/// An open pool, which heals itself in the background as a mounted one does.
///
/// Paths start at the pool's root. Symbolic links are not followed, and permissions are not
/// checked. Dropping a pool closes it, but only [`Pool::close`] can report an error in that.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let scratch = tempfile::tempdir()?;
/// let disks: Vec<_> = (0..6).map(|disk| scratch.path().join(disk.to_string())).collect();
/// let pool = detfs::Pool::create(&disks, detfs::code::Geometry::new(6, 4, 2)?)?;
/// pool.create_directory("notes")?;
/// pool.write_at("notes/today", b"two disks may go", 0)?;
/// pool.close()?;
///
/// std::fs::remove_dir_all(&disks[1])?;
/// std::fs::remove_dir_all(&disks[4])?;
/// let pool = detfs::Pool::open(&disks)?;
/// let mut text = [0; 64];
/// let length = pool.read_at("notes/today", &mut text, 0)?;
/// assert_eq!(&text[..length], b"two disks may go");
/// assert_eq!(pool.list("notes")?, ["today"]);
/// pool.remove("notes/today")?;
/// pool.sync()?;
/// assert!(pool.list("notes")?.is_empty());
/// # Ok(())
/// # }
/// ```
pub struct Pool {
    service: Arc<Service>,
    volume: Arc<Volume>,
}

/// An inode that is kept from being reclaimed.
struct Held<'a>(&'a Volume, InodeId);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1, 1);
    }
}

fn to_io(error: Error) -> io::Error {
    match error {
        Error::Posix(errno) => errno.into(),
        other => io::Error::new(io::Error::from(other.errno()).kind(), other.to_string()),
    }
}

fn absolute(disks: &[impl AsRef<Path>]) -> io::Result<Vec<PathBuf>> {
    disks.iter().map(std::path::absolute).collect()
}

impl Pool {
    /// Makes a pool of directories that are empty or do not exist, and opens it.
    pub fn create(disks: &[impl AsRef<Path>], geometry: Geometry) -> io::Result<Self> {
        Volume::create(Arc::new(Local), &absolute(disks)?, geometry).map_err(to_io)?;
        Self::open(disks)
    }

    /// Opens the pool in these directories, given in any order, and locks it.
    pub fn open(disks: &[impl AsRef<Path>]) -> io::Result<Self> {
        let service = Service::open(&absolute(disks)?, Settings::default()).map_err(to_io)?;
        let pool = Self { volume: service.volume(), service };
        pool.service.start(Box::new(drop)).map_err(to_io)?;
        Ok(pool)
    }

    fn hold(&self, found: Attributes) -> Held<'_> {
        Held(&self.volume, found.id)
    }

    fn find(&self, path: &Path) -> Result<Held<'_>> {
        let root = self.hold(self.volume.lookup(InodeId::ROOT, b".")?);
        let mut names = path.components().filter(|component| *component != Component::RootDir);
        names.try_fold(root, |parent, name| {
            Ok(self.hold(self.volume.lookup(parent.1, name.as_os_str().as_bytes())?))
        })
    }

    fn find_parent<'a>(&self, path: &'a Path) -> Result<(Held<'_>, &'a [u8])> {
        let (parent, name) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        Ok((self.find(parent)?, name.as_bytes()))
    }

    fn make(&self, path: &Path, mode: u32) -> Result<Held<'_>> {
        let (parent, name) = self.find_parent(path)?;
        Ok(self.hold(self.volume.make(parent.1, Some(name), NewFile::own(mode))?))
    }

    /// Makes a directory, whose parent must exist.
    pub fn create_directory(&self, path: impl AsRef<Path>) -> io::Result<()> {
        self.make(path.as_ref(), libc::S_IFDIR | 0o755).map(drop).map_err(to_io)
    }

    /// The names in a directory, oldest first, without `.` and `..`.
    pub fn list(&self, path: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let directory = self.find(path.as_ref()).map_err(to_io)?;
        let entries = self.volume.list(directory.1, Cookie(0), usize::MAX).map_err(to_io)?;
        Ok(entries.into_iter().skip(2).map(|(_, entry)| OsString::from_vec(entry.name)).collect())
    }

    /// Reads a file from `offset` on. Returns less than fills `buffer` only at the file's end.
    pub fn read_at(
        &self,
        path: impl AsRef<Path>,
        buffer: &mut [u8],
        offset: u64,
    ) -> io::Result<usize> {
        let (file, mut done) = (self.find(path.as_ref()).map_err(to_io)?, 0);
        for piece in buffer.chunks_mut(PIECE_BYTES) {
            let bytes = self
                .volume
                .read(file.1, FileOffset(offset.saturating_add(done as u64)), piece.len())
                .map_err(to_io)?;
            piece[..bytes.len()].copy_from_slice(&bytes);
            done += bytes.len();
            if bytes.len() < piece.len() {
                break;
            }
        }
        Ok(done)
    }

    /// Writes all of `data` into a file at `offset`, making the file if there is none.
    pub fn write_at(
        &self,
        path: impl AsRef<Path>,
        mut data: &[u8],
        mut offset: u64,
    ) -> io::Result<()> {
        let file = match self.make(path.as_ref(), libc::S_IFREG | 0o644) {
            Err(Error::Posix(Errno::EXIST)) => self.find(path.as_ref()),
            made => made,
        };
        let file = file.map_err(to_io)?;
        while !data.is_empty() {
            let count = self
                .volume
                .write(file.1, FileOffset(offset), &data[..data.len().min(PIECE_BYTES)], None)
                .map_err(to_io)?;
            (data, offset) = (&data[count..], offset + count as u64);
        }
        Ok(())
    }

    /// Removes a file or an empty directory.
    pub fn remove(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let (parent, name) = self.find_parent(path.as_ref()).map_err(to_io)?;
        match self.volume.remove(parent.1, name, false) {
            Err(Error::Posix(Errno::ISDIR)) => self.volume.remove(parent.1, name, true),
            removed => removed,
        }
        .map_err(to_io)
    }

    /// Makes every change so far durable, as `fsync` does.
    pub fn sync(&self) -> io::Result<()> {
        self.volume.sync().map_err(to_io)
    }

    /// Makes every change durable, and releases the pool.
    pub fn close(self) -> io::Result<()> {
        self.service.close().map_err(to_io)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let Err(error) = self.service.close() {
            log::error!("cannot close the pool: {error}");
        }
    }
}
