//! What the metadata knows of a sealed stripe: all that is needed to find and decode it.

use std::fmt;
use std::ops::Range;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::frames::Compression;
use super::shard_layout::ShardLayout;
use crate::code::{Code, Geometry, Layout, NodeSet, Slot};
use crate::crypto::Seed;
use crate::disk::{DiskId, Generation};
use crate::encoding;

/// The most user data that a stripe holds.
pub(crate) const STRIPE_MAX_BYTES: usize = 32 << 20;

/// The generation of the mount that made a stripe in the high 32 bits, and a count in the low ones.
/// So no number is ever used twice, even after a crash.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct StripeId(pub(crate) u64);

impl StripeId {
    pub(crate) fn first_of(mount: Generation) -> Self {
        Self(u64::from(mount.0) << 32)
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for StripeId {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{:016x}", self.0)
    }
}

/// A position in a stripe's user data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct StripeOffset(pub(crate) u32);

impl StripeOffset {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// What was done to the user data before it was encoded, and to the symbols after.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Form {
    /// Nothing, and the layout is `Core`.
    Plain,
    Packed {
        layout: Layout,
        /// The setting that it was sealed under, even if nothing shrank.
        compression: Compression,
        /// The bytes that were encoded. The stripe has frames exactly if they are fewer than its length.
        stored: u32,
        /// Present exactly in an encrypted pool.
        seed: Option<Seed>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub(crate) struct StripeRecord {
    pub(super) form: Form,
    /// Its layout is stored in the form.
    #[serde(with = "encoding::geometry_bytes")]
    pub(crate) geometry: Geometry,
    pub(super) symbol_bytes: u32,
    /// User bytes.
    pub(crate) length: u32,
    /// A random number in the shards' names and checksums. It tells them from those of an earlier
    /// attempt to seal this stripe, which a crash cut off.
    pub(super) salt: u32,
    /// The disk of each node.
    pub(crate) disks: Vec<DiskId>,
    /// The checksum of each node's table as it was sealed, which whatever is rebuilt must match.
    pub(super) digests: Vec<u64>,
    /// Nodes whose shard is known not to be whole on its disk.
    pub(crate) missing: NodeSet,
    /// Some block was beyond repair when it was last tried.
    pub(crate) damaged: bool,
}

impl Serialize for StripeRecord {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        assert_eq!(self.geometry.layout(), self.layout_tag(), "the form must record the layout");
        Self::serialize(self, to)
    }
}

impl<'de> Deserialize<'de> for StripeRecord {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let record = Self::deserialize(from)?;
        let geometry =
            record.geometry.with_layout(record.layout_tag()).map_err(D::Error::custom)?;
        Ok(Self { geometry, ..record })
    }
}

impl StripeRecord {
    /// Whether the fields agree, so that arithmetic on them is safe.
    pub(crate) fn is_sound(&self) -> bool {
        let capacity = self.geometry.data_symbols() as u64 * u64::from(self.symbol_bytes);
        self.disks.len() == self.geometry.n()
            && self.digests.len() == self.geometry.n()
            && self.missing.iter().all(|node| node < self.geometry.n())
            && (1..=2 * STRIPE_MAX_BYTES as u64).contains(&capacity)
            && u64::from(self.stored()) <= capacity
            && self.stored() <= self.length
            && (self.form == Form::Plain || self.length as usize <= STRIPE_MAX_BYTES)
            && (self.saved() == 0 || self.compression() != Compression::None)
    }

    pub(super) fn layout_tag(&self) -> Layout {
        match self.form {
            Form::Plain => Layout::Core,
            Form::Packed { layout, .. } => layout,
        }
    }

    pub(crate) fn compression(&self) -> Compression {
        match self.form {
            Form::Plain => Compression::None,
            Form::Packed { compression, .. } => compression,
        }
    }

    /// The bytes that were encoded; the rest of the last symbols is zeros.
    pub(crate) fn stored(&self) -> u32 {
        match self.form {
            Form::Plain => self.length,
            Form::Packed { stored, .. } => stored,
        }
    }

    pub(super) fn seed(&self) -> Option<Seed> {
        match self.form {
            Form::Plain => None,
            Form::Packed { seed, .. } => seed,
        }
    }

    /// The bytes that compression saved.
    pub(crate) fn saved(&self) -> u32 {
        self.length - self.stored()
    }

    /// The symbol bytes of one shard.
    pub(crate) fn shard_bytes(&self) -> u64 {
        self.geometry.alpha() as u64 * u64::from(self.symbol_bytes)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stripe {
    pub(crate) id: StripeId,
    pub(crate) record: StripeRecord,
}

impl Stripe {
    pub(crate) fn nodes(&self) -> Range<usize> {
        0..self.record.geometry.n()
    }

    /// The size of each shard, with its tables.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.layout().file_bytes()
    }

    pub(super) fn layout(&self) -> ShardLayout {
        ShardLayout::new(
            self.record.geometry,
            self.record.symbol_bytes as usize,
            self.record.seed().is_some(),
        )
    }

    /// The parts of symbols that hold a range of the stored bytes, in order.
    pub(super) fn data_pieces(
        &self,
        code: &Code,
        bytes: Range<usize>,
    ) -> Vec<(Slot, Range<usize>)> {
        let (mut pieces, mut at, size) = (Vec::new(), bytes.start, self.layout().symbol_bytes);
        while at < bytes.end {
            let part = at % size..size.min(at % size + (bytes.end - at));
            pieces.push((code.data_slot(at / size), part.clone()));
            at += part.len();
        }
        pieces
    }
}

#[cfg(test)]
impl Stripe {
    /// A stripe that was never written, with each node on the disk of the same number.
    pub(crate) fn on_first_disks(geometry: Geometry, symbol_bytes: u32, missing: &[usize]) -> Self {
        let record = StripeRecord {
            form: Form::Plain,
            geometry,
            symbol_bytes,
            length: 0,
            salt: 0,
            disks: (0..geometry.n() as u16).map(DiskId).collect(),
            digests: vec![0; geometry.n()],
            missing: missing.iter().copied().collect(),
            damaged: false,
        };
        Self { id: StripeId(1), record }
    }
}
