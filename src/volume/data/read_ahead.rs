//! Reads ahead of a stream, along its file's extents, in whatever stripes they lie.
//!
//! It runs on the reader's own thread, which only queues reads on the disks. Nothing that fails
//! here reaches the reader.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::extents::Mapped;
use super::source::Source;
use super::streams::{Room, StreamId};
use crate::error::Result;
use crate::meta::{Extent, InodeId, View};
use crate::stripe::{Prefetch, Readable, SharedFiles, Stripe, StripeId};
use crate::volume::handle::Volume;
use crate::volume::snapshot::file_extents;

/// The length of a batch, in the streams' units. Memory is given back a batch at a time.
const BATCH_UNITS: u64 = 2;
const BATCH_EXTENTS_MAX: usize = 128;
/// An extent is made one batch only if the window has room for so many, or the disks would stand
/// idle between them.
const WHOLE_EXTENTS_MIN: u64 = 3;

/// A range of a file, and where its sealed bytes are in the stored bytes of each stripe.
struct Stretch {
    range: Range<u64>,
    stripes: BTreeMap<StripeId, (Stripe, Vec<Range<usize>>)>,
}

impl Volume {
    /// Notes a read of a file of this size, and reads further ahead if it continues a stream.
    /// Returns the prefetches that may hold its bytes.
    pub(super) fn read_ahead(
        &self,
        file: InodeId,
        range: &Range<u64>,
        size: u64,
    ) -> Vec<Arc<Prefetch>> {
        if range.is_empty() {
            return Vec::new();
        }
        let now = self.disks.machine.uptime();
        let mut streams = self.streams.lock();
        let stream = streams.note_read(file, range, size, now);
        if streams.needs_top_up(stream, now) {
            let batch_bytes = BATCH_UNITS * streams.unit();
            drop(streams);
            if let Err(error) = self.top_up(stream, (file, size), batch_bytes, now) {
                log::debug!("cannot read ahead in inode {}: {error}", file.0);
            }
            streams = self.streams.lock();
        }
        streams.prefetches(stream, range)
    }

    /// Starts batch after batch, until the stream's window is full.
    fn top_up(
        &self,
        stream: StreamId,
        (file, size): (InodeId, u64),
        batch_bytes: u64,
        now: Duration,
    ) -> Result<()> {
        let mut files = SharedFiles::default();
        while !self.is_closed() {
            let Some(room) = self.streams.lock().room(stream, now) else { break };
            let Stretch { range, stripes } = self.look(file, |view, file| {
                self.next_stretch(view, (file, size), &room, batch_bytes)
            })?;
            let plans: Vec<_> = (stripes.values())
                .flat_map(|(stripe, ranges)| self.store.plan_prefetch(stripe, ranges))
                .collect();
            let footprint = plans.iter().map(|plan| plan.footprint() as u64).sum();
            if range.is_empty()
                || !self.streams.lock().reserve(stream, range.clone(), footprint, now)
            {
                break;
            }
            let start = |plan| Arc::new(self.store.prefetch(plan, &mut files));
            let started = plans.into_iter().map(start).collect();
            self.streams.lock().fill(stream, &range, started);
        }
        Ok(())
    }

    /// What the next batch covers of a file of this size. That is nothing if it is better to wait
    /// for more room.
    fn next_stretch(
        &self,
        view: &View<'_>,
        (file, size): (InodeId, u64),
        room: &Room,
        batch_bytes: u64,
    ) -> Result<Stretch> {
        let (start, limit) = (room.start, size.min(room.start + room.length));
        let in_view = start..size.min(start + room.window);
        let extents = file_extents(view, file, &in_view, BATCH_EXTENTS_MAX)?;
        let mut stretch = Stretch { range: start..start, stripes: BTreeMap::new() };
        for mapped in extents.iter().filter_map(|mapped| mapped.within(&in_view)) {
            let stripe = self.sealed_stripe(view, mapped)?;
            let offset = mapped.extent.offset.index();
            let best_end = stripe.as_ref().map_or(mapped.end(), |stripe| {
                if mapped.end() - mapped.start <= room.window / WHOLE_EXTENTS_MIN
                    && self.store.decodes_across_groups(&stripe.stripe)
                {
                    return mapped.end();
                }
                let length = stripe.prefetch_end(offset, batch_bytes as usize) - offset;
                mapped.end().min(mapped.start + length as u64)
            });
            // A piece is cut short only if the window is too small ever to have room for it.
            let fits_later = !stretch.range.is_empty() || best_end - start <= room.window / 2;
            if best_end > limit && fits_later {
                return Ok(stretch);
            }
            stretch.range.end = best_end.min(limit);
            if let Some((readable, piece)) = stripe.zip(mapped.within(&stretch.range)) {
                let (stored, stripe) = (readable.stored(&piece.stripe_bytes()), readable.stripe);
                let (_, ranges) = stretch.stripes.entry(stripe.id).or_insert((stripe, Vec::new()));
                ranges.extend(stored);
            }
            if stretch.range.end < mapped.end() || stretch.range.end - start >= batch_bytes {
                break;
            }
        }
        if extents.is_empty() {
            stretch.range.end = limit;
        }
        Ok(stretch)
    }

    /// The stripe that holds an extent, unless its bytes are still in memory.
    fn sealed_stripe(&self, view: &View<'_>, mapped: Mapped) -> Result<Option<Readable>> {
        // One byte is enough to ask about, and bytes that are in memory get copied.
        Ok(match self.locate(view, Extent { length: 1, ..mapped.extent })? {
            Source::Sealed(stripe, _) => Some(stripe),
            Source::Memory(_) => None,
        })
    }
}
