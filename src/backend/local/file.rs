//! An open file of a backing directory.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{self, Advice, AtFlags, FallocateFlags, Mode, OFlags, StatxFlags};
use rustix::io::{Errno, retry_on_intr};

use super::calls::unless;
use super::position::position_of;
use crate::backend::buffer::PAGE_BYTES;
use crate::backend::io_counts::IoCounter;
use crate::backend::traits::{File, Open, Position, Ranges};

/// The errors with which a filesystem refuses `O_DIRECT`, at the open or later. ntfs3 gives
/// `NOTSUP` for a compressed file.
const NO_DIRECT_IO: &[Errno] = &[Errno::INVAL, Errno::NOTSUP];

pub(super) struct LocalFile {
    cached: OwnedFd,
    direct: Option<OwnedFd>,
    counter: Arc<IoCounter>,
}

impl LocalFile {
    pub(super) fn open(
        top: &OwnedFd,
        name: &str,
        how: Open,
        bulk: bool,
        counter: &Arc<IoCounter>,
    ) -> io::Result<Arc<dyn File>> {
        // Without NONBLOCK, a FIFO in a file's place would hang the open.
        let flags = OFlags::CLOEXEC
            | OFlags::NOFOLLOW
            | OFlags::NONBLOCK
            | if how == Open::Write { OFlags::RDWR | OFlags::CREATE } else { OFlags::RDONLY };
        let cached = fs::openat(top, name, flags, Mode::RUSR | Mode::WUSR)?;
        let mut direct = None;
        if bulk {
            fs::fadvise(&cached, 0, None, Advice::Random)?;
            let flags = flags | OFlags::DIRECT;
            direct = unless(fs::openat(top, name, flags, Mode::empty()), NO_DIRECT_IO)?;
        }
        Ok(Arc::new(Self { cached, direct, counter: Arc::clone(counter) }))
    }

    /// Reads through `direct` if the request is aligned for that and the filesystem agrees, and
    /// through the page cache otherwise.
    fn fill(&self, direct: Option<&OwnedFd>, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let (rest, at) = (&mut buffer[done..], offset + done as u64);
            let direct = direct.filter(|_| is_aligned(rest, at));
            let mut read = |fd| retry_on_intr(|| rustix::io::pread(fd, &mut *rest, at));
            let count = direct.map_or(Ok(None), |direct| unless(read(direct), NO_DIRECT_IO))?;
            match count.map_or_else(|| read(&self.cached), Ok)? {
                0 => break,
                count => done += count,
            }
        }
        self.counter.count_read(done);
        Ok(done)
    }

    fn is_deleted(&self) -> io::Result<bool> {
        // Asking for the link count alone spares the filesystem from keeping fine timestamps.
        // An old kernel has no `statx`, and a container may forbid it.
        let asked = fs::statx(&self.cached, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK);
        match unless(asked, &[Errno::NOSYS, Errno::PERM])? {
            Some(found) if found.stx_mask & StatxFlags::NLINK.bits() != 0 => {
                Ok(found.stx_nlink == 0)
            }
            _ => Ok(fs::fstat(&self.cached)?.st_nlink == 0),
        }
    }
}

fn is_aligned(bytes: &[u8], offset: u64) -> bool {
    (bytes.as_ptr().addr() | bytes.len() | offset as usize).is_multiple_of(PAGE_BYTES)
}

impl Ranges for LocalFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.fill(self.direct.as_ref(), buffer, offset)
    }

    fn read_cached_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.fill(None, buffer, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(fs::fstat(&self.cached)?.st_size as u64)
    }

    fn position(&self) -> io::Result<Option<Position>> {
        position_of(&self.cached)
    }

    fn drop_cache(&self) -> io::Result<()> {
        Ok(fs::fadvise(&self.cached, 0, None, Advice::DontNeed)?)
    }
}

impl File for LocalFile {
    fn write_at(&self, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
        const PARTS_PER_CALL: usize = 1024;
        let mut slices: Vec<_> =
            parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = slices.as_mut_slice();
        while !rest.is_empty() {
            let batch = &rest[..rest.len().min(PARTS_PER_CALL)];
            let direct =
                self.direct.as_ref().filter(|_| batch.iter().all(|part| is_aligned(part, offset)));
            let write = |fd| retry_on_intr(|| rustix::io::pwritev(fd, batch, offset));
            let count = direct.map_or(Ok(None), |direct| unless(write(direct), NO_DIRECT_IO))?;
            let count = count.map_or_else(|| write(&self.cached), Ok)?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.counter.count_write(count);
            offset += count as u64;
            IoSlice::advance_slices(&mut rest, count);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        // SSHFS and others wait for a write, and report its error, only where it was made.
        self.direct.iter().chain([&self.cached]).try_for_each(fs::fdatasync)?;
        self.counter.count_sync();
        if self.is_deleted()? {
            return Err(io::Error::new(io::ErrorKind::NotFound, "a file was deleted while in use"));
        }
        Ok(())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        Ok(fs::ftruncate(&self.cached, size)?)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let allocated =
            retry_on_intr(|| fs::fallocate(&self.cached, FallocateFlags::empty(), 0, size));
        unless(allocated, &[Errno::NOTSUP, Errno::NOSYS]).map(drop)
    }
}
