//! Makes the bytes of a stripe's shards: sorts its user data, compresses it, encodes it, and
//! encrypts the symbols.
//!
//! That is done once. A disk may keep a shard from an attempt to write that failed, so every
//! attempt must write the same bytes.

use std::ops::Range;
use std::sync::Arc;

use super::blocks::Blocks;
use super::cache::Chunk;
use super::frames::{Compression, FrameTable, Framing};
use super::placement::Placement;
use super::record::{Form, Stripe, StripeId, StripeRecord};
use super::shard::{Image, Shard};
use super::spares::Spares;
use super::store::Store;
use crate::backend::Buffer;
use crate::code::{Code, Content, Layout, Slot};
use crate::crypto::{Fresh, Keys, Purpose};
use crate::error::Result;

/// The ranges of a staged stripe that its shards are made of, in the order they have there.
pub(crate) type Order = Arc<[Range<usize>]>;

/// A stripe's user data, in the order in which it is sealed.
pub(super) struct Draft {
    /// Has zeros after the user data, up to `Placement::padded_bytes` of its length.
    pub(super) data: Arc<Buffer>,
    pub(super) length: usize,
}

impl Draft {
    /// A copy of appended bytes in another order.
    pub(super) fn sorted(
        appended: &[u8],
        order: &Order,
        placement: &Placement,
        spares: &Spares,
    ) -> Self {
        let size = placement.padded_bytes(order.iter().map(Range::len).sum());
        let (mut sorted, mut length) = (spares.take(size..=usize::MAX), 0);
        for bytes in order.iter() {
            sorted[length..length + bytes.len()].copy_from_slice(&appended[bytes.clone()]);
            length += bytes.len();
        }
        sorted[length..size].fill(0);
        Self { data: Arc::new(sorted), length }
    }
}

/// All that is to be written of a stripe.
pub(super) struct Encoded {
    /// Its record has every shard missing.
    pub(super) stripe: Stripe,
    pub(super) frames: Option<FrameTable>,
    pub(super) images: Vec<Image>,
    /// The parity and the data, which the images are parts of.
    buffers: [Arc<Buffer>; 2],
}

impl Encoded {
    pub(super) fn recycle(self, spares: &Spares) {
        drop(self.images);
        self.buffers.into_iter().for_each(|buffer| spares.keep(buffer));
    }
}

impl Store {
    pub(super) fn encode(
        &self,
        id: StripeId,
        placement: &Placement,
        Draft { mut data, length }: Draft,
        framing: Framing,
        spares: &Spares,
    ) -> Result<Encoded> {
        let (mut stored, mut frames) = (length, None);
        let take_buffer = || spares.take(placement.padded_bytes(length)..=usize::MAX);
        if let Some(mut packed) = framing.pack(&data[..length], take_buffer) {
            (stored, frames) = (packed.stored, Some(packed.table));
            packed.buffer[stored..placement.padded_bytes(stored)].fill(0);
            spares.keep(std::mem::replace(&mut data, Arc::new(packed.buffer)));
        }

        let (geometry, size) = (placement.geometry, placement.symbol_bytes_for(stored));
        let code = Code::shared(geometry);
        let mut parity = spares.take(size * geometry.parity_symbols()..=usize::MAX);
        let inputs: Vec<&[u8]> = data.chunks_exact(size).take(geometry.data_symbols()).collect();
        let outputs = parity.chunks_exact_mut(size).take(geometry.parity_symbols());
        code.encode_parity(&inputs, &mut outputs.collect::<Vec<_>>());

        let seed = |keys: &Keys| {
            let (layout, text) = (geometry.layout(), &data[..placement.padded_bytes(stored)]);
            let context = [layout as usize, geometry.n(), geometry.d(), geometry.m(), size];
            let context = context.map(|number| (number as u32).to_le_bytes());
            let fresh = Fresh::draw(&*self.disks.machine);
            fresh.map(|fresh| keys.seed(fresh, Purpose::Stripe, context.as_flattened(), text))
        };
        let form = match (framing.compression, self.disks.keys.as_deref().map(seed).transpose()?) {
            (Compression::None, None) if geometry.layout() == Layout::Core => Form::Plain,
            (compression, seed) => {
                Form::Packed { layout: geometry.layout(), compression, stored: stored as u32, seed }
            }
        };
        let record = StripeRecord {
            form,
            geometry,
            symbol_bytes: size as u32,
            length: length as u32,
            salt: placement.salt,
            disks: placement.disks.clone(),
            digests: Vec::new(),
            missing: (0..geometry.n()).collect(),
            damaged: false,
        };
        let mut stripe = Stripe { id, record };
        let shards: Vec<Shard> = stripe.nodes().map(|node| self.shard(&stripe, node)).collect();
        let mut tables = Vec::new();
        if self.disks.keys.is_some() {
            (data, tables) = encrypt(&code, &shards, data, &mut parity, spares);
        }
        let buffers = [Arc::new(parity), data];
        let [parity, data] = buffers.clone().map(Chunk::of);
        let payload = |node| {
            let symbol = |symbol| match code.content(Slot { node, symbol }) {
                Content::Data(index) => data.part(index * size..(index + 1) * size),
                Content::Parity(index) => parity.part(index * size..(index + 1) * size),
            };
            (0..geometry.alpha()).map(symbol).collect()
        };
        let mut tables = tables.into_iter();
        let image = |(node, shard): (usize, &Shard)| match tables.next() {
            Some(table) => shard.image_of(table, payload(node)),
            None => {
                shard.image(payload(node)).expect("the record has no seed, and the pool no keys")
            }
        };
        let images: Vec<Image> = shards.iter().enumerate().map(image).collect();
        stripe.record.digests = images.iter().map(|image| image.digest).collect();
        Ok(Encoded { stripe, frames, images, buffers })
    }
}

/// Encrypts the symbols of all shards. Returns the encrypted data, and each shard's table. That is
/// done in place, except to the staged buffer, which reads and the journal still need.
fn encrypt(
    code: &Code,
    shards: &[Shard],
    data: Arc<Buffer>,
    parity: &mut Buffer,
    spares: &Spares,
) -> (Arc<Buffer>, Vec<Buffer>) {
    let size = shards[0].layout.symbol_bytes;
    let (mut data, staged) = match Arc::try_unwrap(data) {
        Ok(own) => (own, None),
        Err(staged) => {
            (spares.take(size * code.geometry().data_symbols()..=usize::MAX), Some(staged))
        }
    };
    let [mut data_symbols, mut parity_symbols] =
        [&mut data, parity].map(|buffer| buffer.chunks_exact_mut(size).collect::<Vec<_>>());
    let table = |(node, shard): (usize, &Shard)| {
        let Blocks::Encrypted(cipher) = &shard.blocks else {
            unreachable!("the record has a seed, and the pool keys")
        };
        let symbol = |symbol| match code.content(Slot { node, symbol }) {
            Content::Data(index) => {
                let plain = staged.as_ref().map(|staged| &staged[index * size..][..size]);
                (std::mem::take(&mut data_symbols[index]), plain)
            }
            Content::Parity(index) => (std::mem::take(&mut parity_symbols[index]), None),
        };
        shard.encrypt(cipher, (0..shard.layout.symbols).map(symbol))
    };
    let tables = shards.iter().enumerate().map(table).collect();
    (Arc::new(data), tables)
}
