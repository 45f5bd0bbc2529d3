//! `Pool`: an open pool whose files are named by their paths.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::io::Errno;

use super::metadata::Metadata;
use super::status::{RepairReport, Status};
use crate::backend::{Local, looks_like_url, resolve_url};
use crate::code::Geometry;
use crate::crypto::{Cost, NewKey, Secret};
use crate::error::{Error, Result};
use crate::meta::{Cookie, FileOffset, InodeId};
use crate::service::Service;
use crate::volume::{Attributes, Changes, NewFile, Replace, Settings, Volume};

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
/// let pool = detfs::Pool::create(&disks, detfs::code::Geometry::from_width_and_parity(6, 2)?)?;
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
/// assert_eq!(pool.repair()?.state, detfs::status::PoolState::Healthy);
/// pool.remove("notes/today")?;
/// pool.sync()?;
/// assert!(pool.list("notes")?.is_empty());
/// # Ok(())
/// # }
/// ```
pub struct Pool {
    pub(super) service: Arc<Service>,
    volume: Arc<Volume>,
}

/// An inode that is kept from being reclaimed.
struct Held<'a>(&'a Volume, InodeId);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1, 1);
    }
}

pub(super) fn to_io(error: Error) -> io::Error {
    match error {
        Error::Posix(errno) => errno.into(),
        other => io::Error::new(io::Error::from(other.errno()).kind(), other.to_string()),
    }
}

fn absolute(disks: &[impl AsRef<Path>]) -> io::Result<Vec<PathBuf>> {
    let invalid = |problem| io::Error::new(io::ErrorKind::InvalidInput, problem);
    let absolute = |disk: &Path| match looks_like_url(disk) {
        true => resolve_url(disk, Path::new("")).map_err(invalid),
        false => std::path::absolute(disk),
    };
    disks.iter().map(|disk| absolute(disk.as_ref())).collect()
}

impl Pool {
    /// Makes a pool of directories that are empty or do not exist, and opens it. It gets the layout
    /// of `geometry`, which [`Geometry::with_layout`] chooses.
    ///
    /// Wherever a directory is taken, so is the URL of a bucket, as in
    /// `s3://BUCKET/PREFIX?endpoint=URL`. Keep the crates `ureq` and `ureq_proto` below the log
    /// level `trace`, at which they show signed requests.
    pub fn create(disks: &[impl AsRef<Path>], geometry: Geometry) -> io::Result<Self> {
        Volume::create(Arc::new(Local), &absolute(disks)?, geometry).map_err(to_io)?;
        Self::open(disks)
    }

    /// Opens the pool in these directories, given in any order, and locks it. One that is encrypted
    /// gives [`PermissionDenied`](io::ErrorKind::PermissionDenied).
    pub fn open(disks: &[impl AsRef<Path>]) -> io::Result<Self> {
        Self::open_with(disks, Settings::default())
    }

    /// Like [`Pool::create`], for a pool that is encrypted. `secret` is a passphrase or the content
    /// of a key file; line ends at its end are ignored. Without it nothing can be recovered.
    ///
    /// Unlike the command, the library does not keep its process from dumping core.
    pub fn create_encrypted(
        disks: &[impl AsRef<Path>],
        geometry: Geometry,
        secret: &[u8],
    ) -> io::Result<Self> {
        let key =
            NewKey { secret: Secret::new(secret.to_vec()), is_from_file: false, cost: Cost::USUAL };
        Volume::create_with(Arc::new(Local), &absolute(disks)?, geometry, Some(&key))
            .map_err(to_io)?;
        Self::open_encrypted(disks, secret)
    }

    /// Like [`Pool::open`], for a pool that is encrypted. A wrong secret, or a pool that is not
    /// encrypted, gives [`PermissionDenied`](io::ErrorKind::PermissionDenied).
    pub fn open_encrypted(disks: &[impl AsRef<Path>], secret: &[u8]) -> io::Result<Self> {
        let key = Arc::new(Secret::new(secret.to_vec()));
        Self::open_with(disks, Settings { key: Some(key), ..Settings::default() })
    }

    fn open_with(disks: &[impl AsRef<Path>], settings: Settings) -> io::Result<Self> {
        let service = Service::open(&absolute(disks)?, settings).map_err(to_io)?;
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

    /// What `lstat` shows of a file, a directory or a symbolic link.
    pub fn metadata(&self, path: impl AsRef<Path>) -> io::Result<Metadata> {
        let file = self.find(path.as_ref()).map_err(to_io)?;
        self.volume.attributes(file.1).map(Metadata::new).map_err(to_io)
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

    /// Sets the length of a file that exists, by cutting it short or by adding zeros.
    pub fn truncate(&self, path: impl AsRef<Path>, length: u64) -> io::Result<()> {
        let file = self.find(path.as_ref()).map_err(to_io)?;
        let changes = Changes { size: Some(length), ..Changes::default() };
        self.volume.set_attributes(file.1, changes).map(drop).map_err(to_io)
    }

    /// Moves a file or a directory, as rename(2) does: a file takes the place of any file at `to`,
    /// and a directory that of an empty one. A crash leaves all of the change or none.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let (old_parent, old_name) = self.find_parent(from.as_ref()).map_err(to_io)?;
        let (new_parent, new_name) = self.find_parent(to.as_ref()).map_err(to_io)?;
        self.volume
            .rename((old_parent.1, old_name), (new_parent.1, new_name), Replace::Yes)
            .map_err(to_io)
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

    /// The state of the pool and its disks, as `detfs status` shows it.
    ///
    /// A pool counts its shards when it is opened. This waits up to two seconds for that, and says
    /// [`Repairing`](super::status::PoolState::Repairing) if it takes longer.
    pub fn status(&self) -> Status {
        Status::new(self.service.status())
    }

    /// Rebuilds all that is missing and waits for it, as `detfs repair` does.
    ///
    /// `Ok` does not mean healthy: a disk may still be away, or a file damaged. The report's
    /// [`state`](RepairReport::state) says so. A pool that is read-only gives an error.
    pub fn repair(&self) -> io::Result<RepairReport> {
        self.service.repair().map(RepairReport::new).map_err(to_io)
    }

    /// Adds an empty directory as a disk for the index and the journal only, and waits until it has
    /// them, as `detfs add --metadata-only` does. From then on, name it among the pool's disks.
    pub fn add_metadata_only(&self, disk: impl AsRef<Path>) -> io::Result<()> {
        self.service.add_metadata_only(&std::path::absolute(disk)?).map_err(to_io)?;
        self.service.settle().map(drop).map_err(to_io)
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
