//! Changing a file's content: writing, punching holes, and sharing extents.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::attributes::strip_privileges;
use super::extents::{Mapped, bounded, insert, overlapping, punch};
use super::{Growth, InGroup, Volume, inode, reclaim};
use crate::error::{Error, Result};
use crate::meta::{Extent, FILE_MAX_BYTES, FileOffset, Inode, InodeId, Transaction};
use crate::stripe::{Claim, StripeId};

/// A writer waits while this many stripes are waiting for the disks.
const CLOSED_MAX: usize = 3;
/// How often a write finds room that others take first, or that a quota denies, before it fails.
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
    /// Appends the start of `bytes`, which is not empty, to the open stripe. The caller must record
    /// the extent before it appends again or lets go of the appender.
    pub(super) fn append(
        &self,
        appender: &mut MutexGuard<'_, usize>,
        bytes: &[u8],
        claim: Claim,
    ) -> Result<Extent> {
        if claim == Claim::User
            && self.staging.open_claim() == Some(Claim::Upkeep)
            && !self.store.has_room_for(Claim::User)
        {
            return Err(Error::NoSpace);
        }
        loop {
            if let Some((stripe, offset, count)) = self.staging.append(bytes) {
                return Ok(Extent { stripe, offset, length: count as u32 });
            }
            self.staging.close();
            self.seal_while_at_least(CLOSED_MAX)?;
            let id = StripeId(self.next_stripe.load(SeqCst));
            let changes = self.disks.changes();
            let placed = match self.store.place(id, **appender, Claim::User, None) {
                Err(Error::NoSpace) if claim == Claim::Upkeep => {
                    self.store.place(id, **appender, claim, None)
                }
                other => other,
            };
            self.note_space();
            // A disk that failed meanwhile may keep a file, which is swept only below the horizon.
            if placed.is_err()
                && (self.disks.changes() != changes || matches!(placed, Err(Error::Io { .. })))
            {
                self.next_stripe.store(id.next().0, SeqCst);
            }
            self.staging.open(id, placed?);
            self.next_stripe.store(id.next().0, SeqCst);
            **appender += 1;
        }
    }

    /// Changes a file's content within a transaction, once what was cut off it is gone.
    fn edit<T>(
        &self,
        transaction: &mut Transaction<'_>,
        id: InodeId,
        strip: Option<InGroup<'_>>,
        edit: impl FnOnce(&mut Transaction<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let mut inode = inode(&transaction.view(), id)?.require_file()?;
        while inode.trimming {
            reclaim::trim(transaction, id, &mut inode)?;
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
        end_of(offset, data.len() as u64)?;
        self.writes.fetch_add(1, Relaxed);
        self.require_index_room()?;
        self.finish_trim(id)?;
        let (mut done, mut tries) = (0, 0..ROOM_TRIES);
        let error = loop {
            let before = done;
            match self.write_rest(id, offset, data, strip, &mut done) {
                Ok(()) => return Ok(done),
                Err(Error::NoSpace) if done > before || tries.next().is_some() => {
                    match self.make_room(0) {
                        // The last room may have gone to a stripe that is open to this write too.
                        Ok(false) if self.staging.open_claim() != Some(Claim::User) => {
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
        let mut appender = self.appender.lock();
        while *done < data.len() {
            let new = Mapped {
                start: offset.0 + *done as u64,
                extent: self.append(&mut appender, &data[*done..], Claim::User)?,
            };
            self.update(|transaction| {
                self.edit(transaction, id, strip, |transaction, inode| {
                    let replaced = punch(transaction, id, &(new.start..new.end().min(inode.size)))?;
                    inode.stored =
                        (inode.stored + u64::from(new.extent.length)).saturating_sub(replaced);
                    inode.size = inode.size.max(new.end());
                    insert(transaction, id, new, true)
                })
            })?;
            *done += new.extent.length as usize;
        }
        Ok(())
    }

    /// Asking for room checks that it is there now, and sets none aside: every write needs new room.
    pub(crate) fn allocate(
        &self,
        id: InodeId,
        offset: FileOffset,
        length: u64,
        how: Allocate,
    ) -> Result<()> {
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
                    let range = bounded(&transaction.view(), id, at..end)?;
                    inode.stored = inode.stored.saturating_sub(punch(transaction, id, &range)?);
                    inode.size = if how.keep_size { inode.size } else { inode.size.max(end) };
                    Ok(range.end)
                })
            })?;
            if at == end {
                return Ok(());
            }
        }
    }

    /// Makes a range of one file share the extents of a range of another. Returns how many bytes
    /// it did, which may be fewer than asked, and is 0 only at the end of the source.
    pub(crate) fn share(
        &self,
        from: (InodeId, FileOffset),
        to: (InodeId, FileOffset),
        length: u64,
    ) -> Result<u64> {
        let ((source, FileOffset(source_start)), (id, FileOffset(start))) = (from, to);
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
                let source_size =
                    if source == id { inode.size } else { super::inode(&view, source)?.size };
                let length = (bounded(&view, id, start..end)?.end - start)
                    .min(source_size.saturating_sub(source_start));
                let range = bounded(&view, source, source_start..source_start + length)?;
                let (shared, length) =
                    (overlapping(&view, source, &range, usize::MAX)?, range.end - range.start);
                inode.stored =
                    inode.stored.saturating_sub(punch(transaction, id, &(start..start + length))?);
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
