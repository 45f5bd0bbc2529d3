//! Reading a file, and finding its holes.

use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::extents::{BATCH, overlapping};
use crate::error::{Error, Result};
use crate::meta::{Extent, FileOffset, InodeId, View};
use crate::stripe::{Chunk, Stripe};
use crate::volume::fs::inode;
use crate::volume::handle::Volume;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// Where an extent's bytes are to be had once the metadata's lock is let go.
pub(in crate::volume) enum Source {
    Memory(Chunk),
    Sealed(Stripe, Extent),
}

impl Volume {
    /// Finds an extent's bytes, in memory or in a sealed stripe. A stripe gets its record before it
    /// leaves memory, so within one view it is always found in one of the two.
    pub(in crate::volume) fn locate(&self, view: &View<'_>, extent: Extent) -> Result<Source> {
        if let Some(chunk) =
            self.appender.staging.read(extent.stripe, extent.offset, extent.length as usize)
        {
            return Ok(Source::Memory(chunk));
        }
        let record = view
            .get(&extent.stripe)?
            .ok_or_else(|| Error::Unreadable(format!("stripe {} has no record", extent.stripe)))?;
        Ok(Source::Sealed(Stripe { id: extent.stripe, record }, extent))
    }

    pub(in crate::volume) fn load(&self, source: Source) -> Result<Vec<Chunk>> {
        match source {
            Source::Memory(chunk) => Ok(vec![chunk]),
            Source::Sealed(stripe, extent) => {
                self.store.read(&stripe, extent.offset, extent.length as usize)
            }
        }
    }

    /// Up to `length` bytes; fewer only at the end of the file.
    pub(crate) fn read(&self, id: InodeId, offset: FileOffset, length: usize) -> Result<Chunk> {
        self.counters.reads.fetch_add(1, Relaxed);
        let pin = self.pins.pin();
        let (inode, sources) = self.meta.read(|view| {
            let inode = inode(view, id)?.require_file()?;
            let range = offset.0..offset.0.saturating_add(length as u64).min(inode.size);
            let (mut sources, mut at) = (Vec::new(), range.start);
            let hole = |from: u64, to: u64| {
                (from < to).then(|| Source::Memory(Chunk::zeros((to - from) as usize)))
            };
            for mapped in overlapping(view, id, &range, usize::MAX)?
                .into_iter()
                .filter_map(|mapped| mapped.within(&range))
            {
                sources.extend(hole(at, mapped.start));
                sources.push(self.locate(view, mapped.extent)?);
                at = mapped.end();
            }
            sources.extend(hole(at, range.end));
            Ok((inode, sources))
        })?;
        let chunks =
            sources.into_iter().map(|source| self.load(source)).collect::<Result<Vec<_>>>()?;
        drop(pin);
        self.note_access(id, &inode);
        Ok(Chunk::join(&chunks.concat()))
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
            let (size, extents) = self.meta.read(|view| {
                let size = inode(view, id)?.require_file()?.size;
                Ok((
                    size,
                    overlapping(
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
