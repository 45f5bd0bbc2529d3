//! Moves what is live out of a stripe, so that the stripe can be freed.
//!
//! The bytes are appended like any write. Extents that shared them still share them afterwards,
//! and one that changed meanwhile is left as it now is.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::disk::{MemberState, MemberStatus};
use crate::error::{Error, Result};
use crate::meta::{Extent, FileOffset, Grade, Graded, InodeId, Reference, Transaction, Usage};
use crate::stripe::{AllocationClass, Chunk, StripeId, StripeOffset, StripeRecord, coalesce};
use crate::volume::admission::Growth;
use crate::volume::data::{Mapped, adjust_usage, insert, overlapping, punch};
use crate::volume::handle::Volume;

/// A stripe's extents are moved this many at a time. Extents that share bytes still do so
/// afterwards only if they are in the same batch.
const REFERENCES_MAX: usize = 1 << 16;
const WINDOW_BYTES: usize = 1 << 20;
/// With more pieces than this, a stripe is read whole rather than piece by piece.
const PIECES_MAX: usize = 32;
/// Short stripes are merged once there are this many.
const SHORT_BATCH: usize = 16;

/// How hard to compact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Users are writing, and may be about to empty the stripes themselves.
    Busy,
    Idle,
    /// A writer is waiting for room.
    Full,
}

/// Extents that overlap one another in their stripe, and the bytes they cover together.
struct Piece {
    bytes: Range<usize>,
    extents: Vec<(InodeId, Mapped)>,
}

impl Piece {
    fn windows(&self) -> impl Iterator<Item = Range<usize>> {
        self.bytes
            .clone()
            .step_by(WINDOW_BYTES)
            .map(|start| start..self.bytes.end.min(start + WINDOW_BYTES))
    }
}

fn extent_of(stripe: StripeId, bytes: &Range<usize>) -> Extent {
    Extent { stripe, offset: StripeOffset(bytes.start as u32), length: bytes.len() as u32 }
}

impl Volume {
    /// Empties the stripe most worth it, if any is. Returns the size of what it went through.
    pub(crate) fn compact(&self, urgency: Urgency) -> Result<u64> {
        // A full pool compacts into its reserve, which has room for few stripes. So first free
        // those that were already emptied.
        if urgency != Urgency::Full && self.gauge.is_full() {
            self.free_stripes()?;
        }
        let mut stuck = self.unreadable_stripes.lock();
        if self.appender.staging.open_class().is_none()
            && !self.store.has_room_for(AllocationClass::Upkeep)
        {
            return Ok(0);
        }
        let (totals, space) = (self.totals()?, self.space());
        let dead = totals.filled.saturating_sub(totals.live);
        let pressed =
            urgency == Urgency::Full || (space.free < space.total / 8 && dead > space.free / 4);
        // With a disk away, new stripes are short of a shard that the old ones may have.
        let is_away = |member: &MemberStatus| {
            member.state == MemberState::Serving && member.absence.is_some()
        };
        if !pressed && self.disks.members().iter().any(is_away) {
            return Ok(0);
        }
        let worst = match urgency {
            Urgency::Full => Grade::SPARSE,
            Urgency::Idle if dead > totals.live / 25 => Grade::SPARSE,
            _ if pressed => Grade(24),
            _ if dead > totals.live / 2 => Grade(12),
            _ => Grade::FREE,
        };
        let graded = |from, to, count: usize| -> Result<Vec<StripeId>> {
            let found = self.meta.read(|view| {
                view.scan::<Graded>(
                    (from, StripeId(0))..=(to, StripeId(u64::MAX)),
                    count + stuck.len(),
                )
            })?;
            Ok(found
                .into_iter()
                .map(|((_, id), _)| id)
                .filter(|id| !stuck.contains(id))
                .take(count)
                .collect())
        };
        let mut chosen = graded(Grade(1), worst, 1)?;
        if let [id] = chosen[..]
            && let Some(filled) = self.correct_usage(id)?
        {
            return Ok(filled);
        }
        if chosen.is_empty() && urgency != Urgency::Full {
            chosen = Some(graded(Grade::SHORT, Grade::SHORT, SHORT_BATCH)?)
                .filter(|short| short.len() == SHORT_BATCH)
                .unwrap_or_default();
        }
        let mut size = 0;
        for id in chosen {
            size += self
                .meta
                .read(|view| view.get::<Usage>(&id))?
                .map_or(1, |usage| u64::from(usage.filled));
            match self.evacuate(id) {
                Ok(true) => {}
                Ok(false) => {
                    stuck.insert(id);
                }
                Err(Error::NoSpace) => return Ok(0),
                Err(error) => return Err(error),
            }
        }
        Ok(size)
    }

    /// Lets compaction try again the stripes it could not read.
    pub(crate) fn retry_compaction(&self) {
        self.unreadable_stripes.lock().clear();
    }

    /// Measures a stripe whose extents may share bytes. If more is live than its usage said,
    /// corrects that and returns the stripe's size.
    fn correct_usage(&self, id: StripeId) -> Result<Option<u64>> {
        let Some(usage) = self
            .meta
            .read(|view| view.get::<Usage>(&id))?
            .filter(|usage| usage.referenced > u64::from(usage.live))
        else {
            return Ok(None);
        };
        let mut live = Vec::new();
        self.for_pieces(id, |pieces| {
            live = coalesce(
                std::mem::take(&mut live)
                    .into_iter()
                    .chain(pieces.into_iter().map(|piece| piece.bytes))
                    .collect(),
            );
            Ok(())
        })?;
        let live = live.iter().map(|bytes| bytes.len() as u32).sum::<u32>();
        if live <= usage.live {
            return Ok(None);
        }
        self.maintain(|transaction| match transaction.view().get::<Usage>(&id)? {
            Some(_) => adjust_usage(transaction, id, |usage| usage.live = live),
            None => Ok(()),
        })?;
        Ok(Some(usage.filled.into()))
    }

    /// Calls `visit` with the live pieces of a stripe, a batch at a time. Each batch is sorted by
    /// file and offset, so that a file's bytes stay together when they are moved.
    fn for_pieces(
        &self,
        stripe: StripeId,
        mut visit: impl FnMut(Vec<Piece>) -> Result<()>,
    ) -> Result<()> {
        let mut from = Some((stripe, InodeId(0), FileOffset(0)));
        while let Some(start) = from {
            let mut extents = self.meta.read(|view| {
                let references = view.scan::<Reference>(
                    start..=(stripe, InodeId::MAX, FileOffset::MAX),
                    REFERENCES_MAX + 1,
                )?;
                from = references.get(REFERENCES_MAX).map(|(next, _)| *next);
                let extent = |((_, id, start), _): &(_, _)| {
                    Ok(view
                        .get(&(*id, *start))?
                        .map(|extent| (*id, Mapped { start: FileOffset::clone(start).0, extent })))
                };
                references
                    .iter()
                    .take(REFERENCES_MAX)
                    .filter_map(|reference| extent(reference).transpose())
                    .collect::<Result<Vec<(InodeId, Mapped)>>>()
            })?;
            extents.sort_by_key(|(_, mapped)| mapped.extent.offset);
            let mut pieces: Vec<Piece> = Vec::new();
            for (id, mapped) in extents {
                let bytes = mapped.stripe_bytes();
                match pieces.last_mut().filter(|piece| bytes.start < piece.bytes.end) {
                    Some(piece) => {
                        piece.bytes.end = piece.bytes.end.max(bytes.end);
                        piece.extents.push((id, mapped));
                    }
                    None => pieces.push(Piece { bytes, extents: vec![(id, mapped)] }),
                }
            }
            pieces
                .sort_by_key(|piece| piece.extents.first().map(|(id, mapped)| (*id, mapped.start)));
            visit(pieces)?;
        }
        Ok(())
    }

    fn read_stripe(&self, stripe: StripeId, bytes: &Range<usize>) -> Result<Chunk> {
        let _pin = self.pins.pin();
        let source = self.meta.read(|view| self.locate(view, extent_of(stripe, bytes)))?;
        Ok(Chunk::join(&self.load(source)?))
    }

    /// Moves all that is live and readable out of a sealed stripe. Returns whether all was
    /// readable.
    pub(crate) fn evacuate(&self, stripe: StripeId) -> Result<bool> {
        let mut whole = true;
        let length = self
            .meta
            .read(|view| view.get::<StripeRecord>(&stripe))?
            .map_or(0, |record| record.length as usize);
        self.for_pieces(stripe, |pieces| {
            let all = (pieces.len() > PIECES_MAX)
                .then(|| self.read_stripe(stripe, &(0..length)).ok())
                .flatten();
            for piece in &pieces {
                for window in piece.windows() {
                    match all.as_ref().and_then(|all| all.get(window.clone())) {
                        Some(bytes) => self.relocate(piece, window.start, bytes)?,
                        None => match self.read_stripe(stripe, &window) {
                            Ok(bytes) => self.relocate(piece, window.start, &bytes)?,
                            Err(Error::Unreadable(_)) => whole = false,
                            Err(error) => return Err(error),
                        },
                    }
                }
            }
            Ok(())
        })?;
        Ok(whole)
    }

    /// Appends bytes of a piece, which start at `from` in its stripe, and points its extents there.
    fn relocate(&self, piece: &Piece, mut from: usize, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            self.admit(Growth::Neutral)?;
            let mut turn = self.appender.lock();
            let new = self.appender.append(&mut turn, bytes, AllocationClass::Upkeep)?;
            let moved = from..from + new.length as usize;
            self.update(|transaction| {
                let mut used = Vec::new();
                for (id, old) in &piece.extents {
                    used.extend(repoint(transaction, *id, *old, &moved, new)?);
                }
                // Bytes that several extents share are live only once.
                let live: usize = coalesce(used).iter().map(Range::len).sum();
                if live == 0 {
                    return Ok(());
                }
                adjust_usage(transaction, new.stripe, |usage| usage.live += live as u32)
            })?;
            (from, bytes) = (moved.end, &bytes[moved.len()..]);
        }
        Ok(())
    }

    /// Adds to `damaged` the inodes with bytes in a stripe that cannot be read.
    pub(crate) fn find_damaged(
        &self,
        stripe: StripeId,
        damaged: &mut BTreeSet<InodeId>,
    ) -> Result<()> {
        self.for_pieces(stripe, |pieces| {
            for (id, mapped) in pieces.iter().flat_map(|piece| &piece.extents) {
                let own = Piece { bytes: mapped.stripe_bytes(), extents: Vec::new() };
                if damaged.contains(id) {
                    continue;
                }
                match own.windows().find_map(|window| self.read_stripe(stripe, &window).err()) {
                    // An I/O error, such as a shortage of memory, does not show that the file is
                    // damaged. It must not be listed, since users delete the files that are.
                    Some(error @ Error::Io { .. }) => return Err(error),
                    Some(_) => drop(damaged.insert(*id)),
                    None => {}
                }
            }
            Ok(())
        })
    }
}

/// Redirects part of the extent `old` to `new`, which is a copy of the `moved` bytes of its stripe.
/// Parts of the file that changed since `old` was read are left alone. Returns the ranges of the
/// old stripe that were redirected.
fn repoint(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    old: Mapped,
    moved: &Range<usize>,
    new: Extent,
) -> Result<Vec<Range<usize>>> {
    let mut repointed = Vec::new();
    let (start, end) =
        (old.stripe_bytes().start.max(moved.start), old.stripe_bytes().end.min(moved.end));
    if start >= end {
        return Ok(repointed);
    }
    let in_file = |offset: usize| old.start + (offset - old.extent.offset.index()) as u64;
    let range = in_file(start)..in_file(end);
    for current in overlapping(&transaction.view(), id, &range, usize::MAX)?
        .into_iter()
        .filter_map(|current| current.within(&range))
    {
        let place = current.start..current.end();
        if old.within(&place).is_some_and(|old| old.extent == current.extent) {
            let offset =
                StripeOffset(new.offset.0 + (current.extent.offset.index() - moved.start) as u32);
            punch(transaction, id, &place)?;
            insert(
                transaction,
                id,
                Mapped {
                    start: current.start,
                    extent: Extent { offset, length: current.extent.length, ..new },
                },
                false,
            )?;
            repointed.push(current.stripe_bytes());
        }
    }
    Ok(repointed)
}
