//! The live bytes of a stripe, found through its back references. Whoever moves them does so a
//! piece at a time, so that extents which share bytes still share them afterwards.

use std::ops::Range;

use super::extents::Mapped;
use crate::error::Result;
use crate::meta::{FileOffset, InodeId, Reference, View};
use crate::stripe::StripeId;

/// A stripe's extents are looked at this many at a time.
pub(in crate::volume) const REFERENCES_MAX: usize = 1 << 16;

/// The key of an extent.
pub(in crate::volume) type Position = (InodeId, FileOffset);
pub(in crate::volume) const FIRST: Position = (InodeId(0), FileOffset(0));

/// Extents that overlap one another in their stripe, and the bytes they cover together.
pub(in crate::volume) struct Piece {
    pub(in crate::volume) bytes: Range<usize>,
    pub(in crate::volume) extents: Vec<(InodeId, Mapped)>,
}

/// Some of the extents that point into a stripe, by file and offset.
pub(in crate::volume) struct Batch {
    pub(in crate::volume) extents: Vec<(InodeId, Mapped)>,
    /// Where the next batch begins, if there is one.
    pub(in crate::volume) next: Option<Position>,
}

impl Batch {
    pub(in crate::volume) fn read(
        view: &View<'_>,
        stripe: StripeId,
        from: Position,
    ) -> Result<Self> {
        let range = (stripe, from.0, from.1)..=(stripe, InodeId::MAX, FileOffset::MAX);
        let references = view.scan::<Reference>(range, REFERENCES_MAX + 1)?;
        let mut keys = references.into_iter().map(|((_, id, start), _)| (id, start));
        let mut extents = Vec::new();
        for (id, start) in keys.by_ref().take(REFERENCES_MAX) {
            let extent = view.get(&(id, start))?;
            extents.extend(extent.map(|extent| (id, Mapped { start: start.0, extent })));
        }
        Ok(Self { extents, next: keys.next() })
    }

    /// The pieces, in the order of their bytes in the stripe.
    pub(in crate::volume) fn pieces(&self) -> Vec<Piece> {
        let mut extents = self.extents.clone();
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
    }

    /// The pieces by file and offset, so that a file's bytes come together when they are moved.
    pub(in crate::volume) fn sorted_pieces(&self) -> Vec<Piece> {
        let mut pieces = self.pieces();
        pieces.sort_by_key(|piece| piece.extents.first().map(|(id, mapped)| (*id, mapped.start)));
        pieces
    }
}
