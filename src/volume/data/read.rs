//! Reading a file, and finding its holes.

use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::extents::BATCH;
use super::source::Source;
use crate::error::Result;
use crate::meta::{FileOffset, InodeId};
use crate::stripe::{Chunk, ReadHints};
use crate::volume::fs::inode;
use crate::volume::handle::Volume;
use crate::volume::snapshot::file_extents;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// The reader of a file this large will probably need most of the disks, so they are woken together.
/// A smaller file wakes only those that it is on.
const WAKES_ALL_BYTES: u64 = 2 << 20;

impl Volume {
    /// Up to `length` bytes; fewer only at the end of the file.
    pub(crate) fn read(&self, id: InodeId, offset: FileOffset, length: usize) -> Result<Chunk> {
        self.counters.reads.fetch_add(1, Relaxed);
        self.read_range(id, offset, length, None)
    }

    /// Like `read`, but quicker for a small one if `may_hang` agrees. From then on this thread is
    /// lost for as long as the disk hangs.
    pub(crate) fn read_at_risk(
        &self,
        id: InodeId,
        offset: FileOffset,
        length: usize,
        may_hang: &mut dyn FnMut() -> bool,
    ) -> Result<Chunk> {
        self.counters.reads.fetch_add(1, Relaxed);
        self.read_range(id, offset, length, Some(may_hang))
    }

    fn read_range(
        &self,
        id: InodeId,
        offset: FileOffset,
        length: usize,
        may_hang: Option<&mut dyn FnMut() -> bool>,
    ) -> Result<Chunk> {
        if id == InodeId::SNAPSHOTS {
            return Err(Errno::ISDIR.into());
        }
        let pin = self.pins.pin();
        let (inode, range, sources) = self.look(id, |view, id| {
            let inode = inode(view, id)?.require_file()?;
            let range = offset.0..offset.0.saturating_add(length as u64).min(inode.size);
            let (mut sources, mut at) = (Vec::new(), range.start);
            let hole = |from: u64, to: u64| {
                (from < to).then(|| Source::Memory(Chunk::zeros((to - from) as usize)))
            };
            for mapped in file_extents(view, id, &range, usize::MAX)?
                .into_iter()
                .filter_map(|mapped| mapped.within(&range))
            {
                sources.extend(hole(at, mapped.start));
                sources.push(self.locate(view, mapped.extent)?);
                at = mapped.end();
            }
            sources.extend(hole(at, range.end));
            Ok((inode, range, sources))
        })?;
        let prefetches = self.read_ahead(id, &range, inode.size);
        if let Some(may_hang) = may_hang
            && let ([Source::Sealed(stripe, extent)], []) = (&sources[..], &prefetches[..])
            && let Some(single) =
                self.store.plan_single_read(stripe, extent.offset, extent.length as usize)
            && may_hang()
        {
            drop(pin);
            let read = self.store.read_single(single).inspect(|_| self.note_access(id, &inode));
            return read.map_or_else(|| self.read_range(id, offset, length, None), Ok);
        }
        let hints =
            ReadHints { prefetches, wake_all: inode.size >= WAKES_ALL_BYTES, may_hedge: true };
        let load = |source| match source {
            Source::Sealed(stripe, extent) => {
                self.store.read(&stripe, extent.offset, extent.length as usize, &hints)
            }
            in_memory => self.load(in_memory),
        };
        let chunks = sources.into_iter().map(load).collect::<Result<Vec<_>>>()?;
        drop(pin);
        self.note_access(id, &inode);
        Ok(Chunk::join(&chunks.concat()))
    }

    /// Where the bytes of a file are, for tests that count them.
    #[cfg(test)]
    pub(crate) fn extents_of(&self, id: InodeId) -> Result<Vec<crate::meta::Extent>> {
        self.look(id, |view, id| {
            let all = 0..inode(view, id)?.size;
            let extents = file_extents(view, id, &all, usize::MAX)?.into_iter();
            Ok(extents.filter_map(|mapped| Some(mapped.within(&all)?.extent)).collect())
        })
    }

    /// Tidies the cache. Call it after a read's reply has been sent, so that the reader does not
    /// wait for it. If nobody does, a later read does the work.
    pub(crate) fn after_read(&self) {
        self.store.tidy_cache();
    }

    /// The first data or hole at or after `offset`. The end of the file counts as a hole.
    pub(crate) fn seek(&self, id: InodeId, offset: FileOffset, wanted: Seek) -> Result<FileOffset> {
        let mut at = offset.0;
        loop {
            let (size, extents) = self.look(id, |view, id| {
                let size = inode(view, id)?.require_file()?.size;
                Ok((
                    size,
                    file_extents(
                        view,
                        id,
                        &(at..size),
                        if wanted == Seek::Data { 1 } else { BATCH },
                    )?,
                ))
            })?;
            if offset.0 >= size {
                return Err(Errno::NXIO.into());
            } else if wanted == Seek::Data {
                return extents
                    .first()
                    .map(|first| FileOffset(first.start.max(at)))
                    .ok_or(Errno::NXIO.into());
            }
            let from = at;
            for mapped in extents {
                at = if mapped.start <= at {
                    mapped.end()
                } else {
                    break;
                };
            }
            if at == from {
                return Ok(FileOffset(at.min(size)));
            }
        }
    }
}
