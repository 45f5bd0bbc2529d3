//! What vouches for one block of a shard: a checksum, or in an encrypted pool its tag.
//!
//! Encryption lies below the code. So a block that was altered, data or parity, is just a bad block.

use std::sync::Arc;

use super::record::Stripe;
use super::shard_layout::{BLOCK_BYTES, SUM_BYTES};
use crate::checksum::Place;
use crate::crypto::{Cipher, Keys, Purpose, Tag};

/// The cipher of one node of a stripe.
#[derive(Clone)]
pub(super) struct ShardCipher {
    cipher: Arc<Cipher>,
    node: u32,
}

impl ShardCipher {
    pub(super) fn encrypt(&self, block: usize, bytes: &mut [u8]) -> Tag {
        self.cipher.encrypt((self.node, block as u64), &[], bytes)
    }
}

#[derive(Clone)]
pub(super) enum Blocks {
    Plain(Place),
    Encrypted(ShardCipher),
    /// The record and the pool disagree about encryption, so no block passes.
    Contradictory,
}

pub(super) fn checksum(shard: Place, block: usize, bytes: &[u8]) -> [u8; SUM_BYTES] {
    shard.at(block as u64).checksum(bytes).to_le_bytes()
}

impl Blocks {
    pub(super) fn new(place: Place, keys: Option<&Keys>, stripe: &Stripe, node: usize) -> Self {
        match (keys, stripe.record.seed()) {
            (None, None) => Self::Plain(place),
            (Some(keys), Some(seed)) => {
                let name =
                    [stripe.id.0.to_le_bytes().as_slice(), &stripe.record.salt.to_le_bytes()]
                        .concat();
                let cipher = Arc::new(keys.cipher(Purpose::Stripe, &name, seed));
                Self::Encrypted(ShardCipher { cipher, node: node as u32 })
            }
            _ => Self::Contradictory,
        }
    }

    /// Whether a stored block matches a table's entry. If so `bytes` are plain now, and otherwise
    /// they are as before, for the other table to be tried. `spare` is memory to work in.
    pub(super) fn open(
        &self,
        block: usize,
        bytes: &mut [u8],
        entry: &[u8],
        spare: &mut [u8; BLOCK_BYTES],
    ) -> bool {
        match self {
            Self::Plain(place) => checksum(*place, block, bytes) == entry,
            Self::Encrypted(ShardCipher { cipher, node }) => {
                let stored = &mut spare[..bytes.len()];
                stored.copy_from_slice(bytes);
                let is_authentic = cipher.decrypt((*node, block as u64), &[], bytes, entry);
                if !is_authentic {
                    bytes.copy_from_slice(stored);
                }
                is_authentic
            }
            Self::Contradictory => false,
        }
    }
}
