//! Reads a sealed stripe's user data, through its frames if it has any.

use std::ops::Range;

use super::codec::Decoder;
use super::table::{FrameTable, Frames};
use crate::backend::Buffer;
use crate::error::{Error, Result};
use crate::stripe::cache::Chunk;
use crate::stripe::read::ReadHints;
use crate::stripe::record::{Stripe, StripeOffset};
use crate::stripe::requests::Request;
use crate::stripe::store::Store;

/// A sealed stripe, with all that it takes to find its user data.
pub(crate) struct Readable {
    pub(crate) stripe: Stripe,
    frames: Option<Frames>,
}

impl Readable {
    /// `table` is called only for a stripe that has frames.
    pub(crate) fn new(
        stripe: Stripe,
        table: impl FnOnce() -> Result<Option<FrameTable>>,
    ) -> Result<Self> {
        if stripe.record.saved() == 0 {
            return Ok(Self { stripe, frames: None });
        }
        let (length, stored) = (stripe.record.length as usize, stripe.record.stored() as usize);
        match table()?.and_then(|table| Frames::new(&table, length, stored)) {
            None => {
                Err(Error::Unreadable(format!("stripe {} has no sound table of frames", stripe.id)))
            }
            frames => Ok(Self { stripe, frames }),
        }
    }

    /// The stored bytes that some user bytes need. `None` if there are none, or they lie past the end.
    pub(crate) fn stored(&self, bytes: &Range<usize>) -> Option<Range<usize>> {
        (!bytes.is_empty() && bytes.end <= self.stripe.record.length as usize)
            .then(|| self.frames.as_ref().map_or(bytes.clone(), |frames| frames.stored(bytes)))
    }

    /// Like `stored`, but also `None` if any of the bytes is compressed.
    pub(in crate::stripe) fn stored_as_is(&self, bytes: &Range<usize>) -> Option<Range<usize>> {
        let is_packed = |frames: &Frames| frames.covering(bytes).any(|it| frames.is_compressed(it));
        self.stored(bytes).filter(|_| !self.frames.as_ref().is_some_and(is_packed))
    }

    /// Where in the user data a prefetch that begins at `offset` is best ended, if it should read
    /// about `length` bytes.
    pub(crate) fn prefetch_end(&self, offset: usize, length: usize) -> usize {
        match self.frames.as_ref().zip(self.stored(&(offset..offset + 1))) {
            Some((frames, stored)) => {
                frames.boundary_from(self.stripe.prefetch_end(stored.start, length))
            }
            None => self.stripe.prefetch_end(offset, length),
        }
    }
}

impl Store {
    /// The user bytes in order, exactly as they were written, or an error.
    pub(crate) fn read(
        &self,
        readable: &Readable,
        offset: StripeOffset,
        length: usize,
        hints: &ReadHints,
    ) -> Result<Vec<Chunk>> {
        let (Readable { stripe, frames }, bytes) =
            (readable, offset.index()..offset.index() + length);
        if length == 0 {
            return Ok(Vec::new());
        }
        let stored = readable.stored(&bytes).ok_or_else(|| {
            Error::Unreadable(format!("an extent points past the end of stripe {}", stripe.id))
        })?;
        match frames {
            Some(frames) if readable.stored_as_is(&bytes).is_none() => {
                self.read_frames(stripe, frames, bytes, hints)
            }
            _ => self.read_stored(stripe, stored, hints),
        }
    }

    /// A frame that is wanted only in part is cached, since the next read will want the rest. Such
    /// frames are at the edges of a range.
    fn read_frames(
        &self,
        stripe: &Stripe,
        frames: &Frames,
        mut bytes: Range<usize>,
        hints: &ReadHints,
    ) -> Result<Vec<Chunk>> {
        let cached = |bytes: &Range<usize>| {
            (!bytes.is_empty()).then(|| self.cache.prefix(stripe.decoded_name(), bytes)).flatten()
        };
        let last = frames.plain(frames.covering(&bytes).end - 1);
        let head = cached(&bytes);
        bytes.start += head.as_ref().map_or(0, |head| head.len());
        let tail = cached(&(last.start.max(bytes.start)..bytes.end));
        bytes.end -= tail.as_ref().map_or(0, |tail| tail.len());
        let middle = (!bytes.is_empty()).then(|| self.decompress(stripe, frames, bytes, hints));
        Ok([head, middle.transpose()?, tail].into_iter().flatten().collect())
    }

    fn decompress(
        &self,
        stripe: &Stripe,
        frames: &Frames,
        bytes: Range<usize>,
        hints: &ReadHints,
    ) -> Result<Chunk> {
        let from = |start: usize, range: &Range<usize>| range.start - start..range.end - start;
        let span = frames.stored(&bytes);
        let read = Chunk::join(&self.read_stored(stripe, span.clone(), hints)?);
        let mut decoder = Decoder::new(stripe.record.compression())?;
        let mut output = Buffer::scratch(bytes.len());
        for frame in frames.covering(&bytes) {
            let plain = frames.plain(frame);
            let wanted = plain.start.max(bytes.start)..plain.end.min(bytes.end);
            let stored = &read[from(span.start, &frames.stored(&wanted))];
            let into = &mut output[from(bytes.start, &wanted)];
            let mut decode = |into: &mut [u8]| {
                decoder
                    .decompress(stored, into)
                    .then_some(())
                    .ok_or_else(|| self.undecodable(stripe))
            };
            if !frames.is_compressed(frame) {
                into.copy_from_slice(stored);
            } else if wanted == plain {
                decode(into)?;
            } else {
                let mut whole = vec![0; plain.len()];
                decode(&mut whole)?;
                into.copy_from_slice(&whole[from(plain.start, &wanted)]);
                self.cache.insert(stripe.decoded_name(), plain.start, Buffer::from(whole).into());
            }
        }
        Ok(output.into())
    }

    /// Reports a frame that does not decode although its blocks are good. Only a bug or forgery
    /// makes one.
    fn undecodable(&self, stripe: &Stripe) -> Error {
        let message = format!("stripe {} has a frame that cannot be decompressed", stripe.id);
        log::error!("{message}");
        self.requests.ask(Request::FindDamaged(stripe.id));
        Error::Unreadable(message)
    }
}
