//! Reads the stored bytes of a sealed stripe, decoding only what the disks cannot give.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::cache::Chunk;
use super::fetch::{Miss, Purpose, Span};
use super::prefetch::Prefetch;
use super::record::Stripe;
use super::shard_layout::BLOCK_BYTES;
use super::store::Store;
use crate::backend::Buffer;
use crate::code::{Code, NodeSet, Slot};
use crate::error::{Error, Result};

/// What the caller knows that can make a read quicker.
#[derive(Default)]
pub(crate) struct ReadHints {
    /// Reads that were started ahead, and may hold the bytes.
    pub(crate) prefetches: Vec<Arc<Prefetch>>,
    /// Whether more reads will probably follow, from other disks, which should then be awake.
    pub(crate) wake_all: bool,
    /// Whether to decode rather than wait for a slow bucket. A read's last resort waits.
    pub(crate) may_hedge: bool,
}

impl Store {
    /// Stored bytes in order, exactly as they were sealed, or an error. They must lie in the stripe.
    pub(super) fn read_stored(
        &self,
        stripe: &Stripe,
        bytes: Range<usize>,
        hints: &ReadHints,
    ) -> Result<Vec<Chunk>> {
        let code = Code::shared(stripe.record.geometry);
        let pieces = stripe.data_pieces(&code, bytes);
        let lost = self.unread_nodes(stripe);
        let shortages = self.disks.shortages().mark();
        let read = self.gather(stripe, &pieces, lost, hints);
        let complete = |((slot, part), read): ((Slot, Range<usize>), Result<Chunk, Miss>)| {
            let lost = if matches!(read, Err(Miss::Shard)) {
                lost.union([slot.node].into_iter().collect())
            } else {
                lost
            };
            read.or_else(|_| self.reconstruct(&code, stripe, slot, part, lost, hints))
        };
        pieces.into_iter().zip(read).map(complete).collect::<Result<_>>().map_err(|loss| {
            let unread = |error| Error::io(format!("cannot read stripe {}", stripe.id), error);
            shortages.check().map_or_else(unread, |()| loss)
        })
    }

    /// Parts of symbols from the cache or the prefetches, or else from the disks of the nodes that
    /// are not `lost`.
    fn gather(
        &self,
        stripe: &Stripe,
        pieces: &[(Slot, Range<usize>)],
        lost: NodeSet,
        hints: &ReadHints,
    ) -> Vec<Result<Chunk, Miss>> {
        let mut wanted = Vec::new();
        let at_hand = |shard, bytes: &Range<usize>| {
            self.cache.prefix(shard, bytes).or_else(|| {
                hints.prefetches.iter().find_map(|ahead| ahead.prefix(&self.disks, shard, bytes))
            })
        };
        let from_cache = |(slot, part): &(Slot, Range<usize>)| {
            let mut bytes = stripe.layout().in_symbol(slot.symbol, part.clone());
            let mut cached = Vec::new();
            while !bytes.is_empty()
                && let Some(chunk) = at_hand(stripe.shard_name(slot.node), &bytes)
            {
                bytes.start += chunk.len();
                cached.push(chunk);
            }
            if bytes.is_empty() {
                Ok((cached, None))
            } else if lost.contains(slot.node) {
                Err(Miss::Shard)
            } else {
                wanted.push(Span { node: slot.node, bytes });
                Ok((cached, Some(wanted.len() - 1)))
            }
        };
        let begun: Vec<_> = pieces.iter().map(from_cache).collect();
        let may_hedge = hints.may_hedge && lost.count() < stripe.record.geometry.parity();
        let fetched =
            self.fetch_and_wake(stripe, &wanted, Purpose::User, hints.wake_all, may_hedge);
        let finish = |begun: Result<(Vec<Chunk>, Option<usize>), Miss>| {
            let (mut chunks, rest) = begun?;
            chunks.extend(rest.map(|rest| fetched[rest].clone()).transpose()?);
            Ok(Chunk::join(&chunks))
        };
        begun.into_iter().map(finish).collect()
    }

    /// Gets part of a symbol that a plain read could not.
    fn reconstruct(
        &self,
        code: &Code,
        stripe: &Stripe,
        slot: Slot,
        part: Range<usize>,
        lost: NodeSet,
        hints: &ReadHints,
    ) -> Result<Chunk> {
        match self.decode(code, stripe, slot, &part, lost, hints) {
            Some(chunk) => Ok(chunk),
            None => self.salvage(code, stripe, slot, part),
        }
    }

    /// The last resort of a read. It also tries shards that are marked missing, which may still
    /// hold good blocks. And it halves the range down to single blocks, since damage that is too
    /// much for the whole range may be decodable block by block.
    fn salvage(
        &self,
        code: &Code,
        stripe: &Stripe,
        slot: Slot,
        part: Range<usize>,
    ) -> Result<Chunk> {
        let (absent, hints) = (self.absent_nodes(stripe), &ReadHints::default());
        let stored =
            self.gather(stripe, &[(slot, part.clone())], absent, hints).pop().and_then(Result::ok);
        if let Some(chunk) =
            stored.or_else(|| self.decode(code, stripe, slot, &part, absent, hints))
        {
            return Ok(chunk);
        }
        let blocks = part.start / BLOCK_BYTES..part.end.div_ceil(BLOCK_BYTES);
        if blocks.len() == 1 {
            return Err(Error::Unreadable(format!(
                "stripe {} has lost more than its code can bear",
                stripe.id
            )));
        }
        let middle = blocks.start.midpoint(blocks.end) * BLOCK_BYTES;
        let halves = [
            self.salvage(code, stripe, slot, part.start..middle)?,
            self.salvage(code, stripe, slot, middle..part.end)?,
        ];
        Ok(Chunk::join(&halves))
    }

    /// Computes part of a symbol from the same part of other symbols. If one of those cannot be
    /// read either, tries again without it.
    fn decode(
        &self,
        code: &Code,
        stripe: &Stripe,
        wanted: Slot,
        part: &Range<usize>,
        lost_nodes: NodeSet,
        hints: &ReadHints,
    ) -> Option<Chunk> {
        let slots_of =
            |node| (0..stripe.record.geometry.alpha()).map(move |symbol| Slot { node, symbol });
        let mut lost: BTreeSet<Slot> =
            lost_nodes.iter().flat_map(slots_of).chain([wanted]).collect();
        loop {
            let recipe = code.recipe(wanted, &lost)?;
            let pieces: Vec<_> = recipe.inputs().iter().map(|&slot| (slot, part.clone())).collect();
            let read = self.gather(stripe, &pieces, lost_nodes, hints);
            let mut inputs: Vec<&[u8]> = Vec::new();
            for (&slot, read) in recipe.inputs().iter().zip(&read) {
                match read {
                    Ok(chunk) => inputs.push(chunk),
                    Err(Miss::Shard) => lost.extend(slots_of(slot.node)),
                    Err(Miss::Blocks) => lost.extend([slot]),
                }
            }
            if inputs.len() == pieces.len() {
                let mut output = Buffer::scratch(part.len());
                recipe.apply(&inputs, &mut output);
                let chunk = Chunk::from(output);
                // What a stream decodes is not read again, and would push all else out of the cache.
                if hints.prefetches.is_empty() {
                    self.cache.insert(
                        stripe.shard_name(wanted.node),
                        stripe.layout().in_symbol(wanted.symbol, part.clone()).start,
                        chunk.clone(),
                    );
                }
                return Some(chunk);
            }
        }
    }
}
