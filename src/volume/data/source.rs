//! Finds where an extent's bytes are, and loads them.

use crate::error::{Error, Result};
use crate::meta::{Extent, View};
use crate::stripe::{Chunk, ReadHints, Readable, Stripe};
use crate::volume::handle::Volume;

/// Where an extent's bytes are to be had once the metadata's lock is let go.
pub(in crate::volume) enum Source {
    Memory(Chunk),
    Sealed(Readable, Extent),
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
        let stripe = Stripe { id: extent.stripe, record };
        Ok(Source::Sealed(Readable::new(stripe, || view.get(&extent.stripe))?, extent))
    }

    pub(in crate::volume) fn load(&self, source: Source) -> Result<Vec<Chunk>> {
        match source {
            Source::Memory(chunk) => Ok(vec![chunk]),
            Source::Sealed(stripe, extent) => self.store.read(
                &stripe,
                extent.offset,
                extent.length as usize,
                &ReadHints::default(),
            ),
        }
    }
}
