//! Keys and ciphers, with no I/O. docs/encryption.md says what they protect, and docs/format.md how.
//!
//! No key and nonce may ever meet two texts. So each piece that is written has a key of its own,
//! made from a `Seed`. No type here that holds a key can be shown or serialized.

mod keys;
#[cfg(test)]
pub(crate) mod ledger;
mod primitives;
mod print;
mod source;
mod wrapping;

#[cfg(any(test, fuzzing))]
pub(crate) use keys::Constant;
pub(crate) use keys::{Entropy, Fresh, Keys, Purpose, SEED_BYTES, Seed, draw};
pub(crate) use primitives::{Cipher, MAC_BYTES, Mac, TAG_BYTES, Tag};
pub(crate) use print::SecretPrint;
pub(crate) use source::{KeySource, Secret};
#[cfg(any(test, fuzzing))]
pub(crate) use wrapping::fuzz;
pub(crate) use wrapping::{Cost, NewKey, Wrapping};
