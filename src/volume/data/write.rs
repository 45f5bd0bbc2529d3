//! Changing a file's content: writing, punching holes, and sharing extents.

use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::extents::{BATCH, Mapped, insert};
use super::scatter::{self, Sizes};
use super::truncate::trim;
use crate::error::{Error, Result};
use crate::meta::{FILE_MAX_BYTES, FileOffset, Inode, InodeId, Scattered, Transaction};
use crate::stripe::{AllocationClass, Origin};
use crate::volume::admission::Growth;
use crate::volume::fs::{InGroup, inode, strip_privileges};
use crate::volume::handle::Volume;
use crate::volume::snapshot::{bounded_change, enter, file_extents, punch_file};

/// How often a write retries after making room, before it fails. Other writers may take the room
/// first, or a quota may deny room that the disk shows as free.
const ROOM_TRIES: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Allocate {
    /// Make the range read as zeros, rather than ask for room for it.
    pub(crate) punch: bool,
    pub(crate) keep_size: bool,
}

fn end_of(offset: FileOffset, length: u64) -> Result<u64> {
    offset.0.checked_add(length).filter(|&end| end <= FILE_MAX_BYTES).ok_or(Errno::FBIG.into())
}

impl Volume {
    /// Whether a file's writes go to stripes of its own at present.
    pub(crate) fn is_stream(&self, id: InodeId) -> bool {
        self.appender.writers.is_stream(id, self.appender.pace())
    }

    pub(in crate::volume) fn scatter_sizes(&self) -> Sizes {
        Sizes::of(self.gauge.stripe_bytes())
    }

    /// Changes a file's content within a transaction. First frees any extents that a truncation
    /// left past the end, so that they cannot reappear.
    fn edit<T>(
        &self,
        transaction: &mut Transaction<'_>,
        id: InodeId,
        strip: Option<InGroup<'_>>,
        edit: impl FnOnce(&mut Transaction<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let mut inode = inode(&transaction.view(), id)?.require_file()?;
        while inode.trimming {
            trim(transaction, id, &mut inode)?;
        }
        strip_privileges(transaction, id, &mut inode, strip)?;
        let result = edit(transaction, &mut inode)?;
        inode.mark_modified(self.now());
        transaction.put(&id, &inode);
        Ok(result)
    }

    /// Returns how much was written, which is less than all only if the rest would fail.
    pub(crate) fn write(
        &self,
        id: InodeId,
        offset: FileOffset,
        data: &[u8],
        strip: Option<InGroup<'_>>,
    ) -> Result<usize> {
        self.begin_change(&[id])?;
        end_of(offset, data.len() as u64)?;
        self.counters.writes.fetch_add(1, Relaxed);
        self.require_index_room()?;
        self.finish_trim(id)?;
        let (mut done, mut tries) = (0, 0..ROOM_TRIES);
        let error = loop {
            let before = done;
            match self.write_rest(id, offset, data, strip, &mut done) {
                Ok(()) => return Ok(done),
                Err(Error::NoSpace) if done > before || tries.next().is_some() => {
                    match self.make_room(0) {
                        // The pool is full. But if the last room went to a stripe that is open for
                        // users' data, this write can still go into that, so only give up if not.
                        Ok(false)
                            if self.appender.staging.open_class()
                                != Some(AllocationClass::User) =>
                        {
                            break Error::NoSpace;
                        }
                        Ok(_) => {}
                        Err(error) => break error,
                    }
                }
                Err(error) => break error,
            }
        };
        if done > 0 { Ok(done) } else { Err(error) }
    }

    fn write_rest(
        &self,
        id: InodeId,
        offset: FileOffset,
        data: &[u8],
        strip: Option<InGroup<'_>>,
        done: &mut usize,
    ) -> Result<()> {
        self.admit(Growth::Neutral)?;
        // Held throughout, so that no commit takes half of a write.
        let mut turn = self.appender.lock();
        let (writers, sizes) = (&self.appender.writers, self.scatter_sizes());
        let (lane, history) =
            writers.note_write(id, (data.len() - *done) as u64, self.appender.pace());
        while *done < data.len() {
            let start = offset.0 + *done as u64;
            let (origin, rest) = (Origin { file: id.0, offset: start }, &data[*done..]);
            let extent =
                self.appender.append(&mut turn, lane, origin, rest, AllocationClass::User)?;
            let new = Mapped { start, extent };
            self.update_for_user(|transaction| {
                self.edit(transaction, id, strip, |transaction, inode| {
                    let (replaced, stored) = (new.start..new.end().min(inode.size), inode.stored);
                    punch_file(transaction, id, inode, &replaced)?;
                    inode.stored += u64::from(new.extent.length);
                    inode.size = inode.size.max(new.end());
                    let before = insert(transaction, id, new, true)?;
                    let is_in_order = before.map_or(start == 0, |before| {
                        before.runs_into(new)
                            || (before.end() == start
                                && u64::from(before.extent.length) >= sizes.long)
                    });
                    // Overwriting counts only in a new file, such as a download into zeros. A
                    // database or disk image would be put in order again and again.
                    let counts = inode.stored > stored || history.is_new;
                    if stored == 0 {
                        writers.note_new(id);
                    }
                    if !is_in_order && counts && history.unexamined >= sizes.least {
                        scatter::mark(transaction, id, start..new.end(), sizes)?;
                    }
                    Ok(())
                })
            })?;
            *done += new.extent.length as usize;
        }
        Ok(())
    }

    /// `fallocate`. Asking for room only checks that it is there now. None can be set aside, since
    /// data is never overwritten in place and so every write needs new room.
    pub(crate) fn allocate(
        &self,
        id: InodeId,
        offset: FileOffset,
        length: u64,
        how: Allocate,
    ) -> Result<()> {
        self.begin_change(&[id])?;
        let end = end_of(offset, length)?;
        self.finish_trim(id)?;
        if !how.punch {
            self.require_writable()?;
            let inode = self.attributes(id)?.inode.require_file()?;
            let needed =
                length.saturating_sub(inode.stored.min(inode.size.saturating_sub(offset.0)));
            if needed > self.space().free && !self.make_room(needed)? {
                return Err(Error::NoSpace);
            }
        }
        let mut at = if how.punch { offset.0 } else { end };
        loop {
            at = self.change(Growth::Neutral, |transaction| {
                self.edit(transaction, id, None, |transaction, inode| {
                    let range = bounded_change(&transaction.view(), id, at..end)?;
                    punch_file(transaction, id, inode, &range)?;
                    inode.size = if how.keep_size { inode.size } else { inode.size.max(end) };
                    Ok(range.end)
                })
            })?;
            if at == end {
                return Ok(());
            }
        }
    }

    /// Makes a range of one file share the extents of a range of another, which may be in a
    /// snapshot. Returns how many bytes it did, which may be fewer than asked, and is 0 only at the
    /// end of the source.
    pub(crate) fn share(
        &self,
        from: (InodeId, FileOffset),
        to: (InodeId, FileOffset),
        length: u64,
    ) -> Result<u64> {
        let ((source, FileOffset(source_start)), (id, FileOffset(start))) = (from, to);
        self.begin_change(&[id])?;
        self.finish_trim(id)?;
        let length = length
            .min(self.attributes(source)?.inode.require_file()?.size.saturating_sub(source_start));
        if length == 0 {
            return Ok(0);
        }
        let end = end_of(to.1, length)?;
        self.change(Growth::Grows, |transaction| {
            self.edit(transaction, id, None, |transaction, inode| {
                let view = transaction.view();
                let (source_view, own) = enter(&view, source)?;
                let source_size = if source == id {
                    inode.size
                } else {
                    source_view.get::<Inode>(&own)?.ok_or(Errno::STALE)?.size
                };
                let length = (bounded_change(&view, id, start..end)?.end - start)
                    .min(source_size.saturating_sub(source_start));
                let mut range = source_start..source_start + length;
                let mut shared = file_extents(&source_view, own, &range, BATCH + 1)?;
                range.end = shared.get(BATCH).map_or(range.end, |next| next.start);
                shared.truncate(BATCH);
                let length = range.end - range.start;
                punch_file(transaction, id, inode, &(start..start + length))?;
                // The source may be deleted before its turn comes.
                if shared.len() > 1
                    && transaction.view().first::<Scattered>(scatter::notes_of(source))?.is_some()
                {
                    scatter::mark(transaction, id, start..start + length, self.scatter_sizes())?;
                }
                for mapped in shared.into_iter().filter_map(|mapped| mapped.within(&range)) {
                    insert(
                        transaction,
                        id,
                        Mapped { start: mapped.start - source_start + start, ..mapped },
                        false,
                    )?;
                    inode.stored += u64::from(mapped.extent.length);
                }
                inode.size = if length > 0 { inode.size.max(start + length) } else { inode.size };
                Ok(length)
            })
        })
    }
}
