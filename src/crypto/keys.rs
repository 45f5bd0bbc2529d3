//! A pool's master key, and all that is derived from it.

use std::io;

use serde::{Deserialize, Serialize};

use super::primitives::{Authenticator, Cipher, Key, Mac, expand};
use crate::checksum::Place;
use crate::error::{Error, Result};

pub(crate) const SEED_BYTES: usize = 16;

/// A source of random bytes that are fit for keys.
pub(crate) trait Entropy {
    fn fill_random(&self, bytes: &mut [u8]) -> io::Result<()>;
}

pub(crate) fn draw(entropy: &dyn Entropy, bytes: &mut [u8]) -> Result<()> {
    entropy.fill_random(bytes).map_err(|error| Error::io("cannot get random bytes", error))
}

/// Random bytes that were drawn for one piece, and that making its seed uses up.
pub(crate) struct Fresh([u8; SEED_BYTES]);

impl Fresh {
    pub(crate) fn draw(entropy: &dyn Entropy) -> Result<Self> {
        let mut bytes = [0; SEED_BYTES];
        draw(entropy, &mut bytes).map(|()| Self(bytes))
    }
}

/// What makes the key of one stripe, page of the index or frame of the journal its own. It is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Seed(pub(crate) [u8; SEED_BYTES]);

/// What a key or a MAC is for. The letters are the format.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Purpose {
    Stripe = b'S',
    IndexPage = b'I',
    Journal = b'J',
    Pointer = b'P',
    Root = b'R',
    Label = b'L',
    KeyChange = b'K',
    Seed = b'N',
    Authentication = b'A',
    Wrapping = b'W',
}

/// How the name of every key begins, which ties it to its purpose and its pool.
pub(super) fn domain(purpose: Purpose, pool: u64) -> Vec<u8> {
    [b"detfs".as_slice(), &[purpose as u8], &pool.to_le_bytes()].concat()
}

pub(crate) struct Keys {
    pub(crate) pool: u64,
    /// Boxed, so that moving the keys leaves no copy that is never wiped.
    pub(super) master: Box<Key>,
    authenticator: Authenticator,
}

impl Keys {
    pub(crate) fn generate(pool: u64, entropy: &dyn Entropy) -> Result<Self> {
        let mut master = Box::<Key>::default();
        draw(entropy, &mut **master).map(|()| Self::new(pool, master))
    }

    pub(super) fn new(pool: u64, master: Box<Key>) -> Self {
        let key = expand(&master, &[&domain(Purpose::Authentication, pool)]);
        Self { pool, master, authenticator: Authenticator::new(&*key) }
    }

    /// The seed of a new piece. It depends on the text too, so that different texts get different
    /// keys even if the random bytes repeat, as in a virtual machine that was cloned.
    pub(crate) fn seed(&self, fresh: Fresh, purpose: Purpose, context: &[u8], text: &[u8]) -> Seed {
        let sum = Place::TOP.checksum(text).to_le_bytes();
        let mac = self.mac(Purpose::Seed, &[&fresh.0, &[purpose as u8], context, &sum]);
        Seed(std::array::from_fn(|at| mac[at]))
    }

    /// The cipher of the one piece that has this place and seed.
    pub(crate) fn cipher(&self, purpose: Purpose, place: &[u8], seed: Seed) -> Cipher {
        Cipher::new(&expand(&self.master, &[&domain(purpose, self.pool), place, &seed.0]))
    }

    pub(crate) fn mac(&self, purpose: Purpose, parts: &[&[u8]]) -> Mac {
        let letter = [purpose as u8];
        self.authenticator.mac([letter.as_slice()].into_iter().chain(parts.iter().copied()))
    }

    pub(crate) fn verify(&self, purpose: Purpose, parts: &[&[u8]], mac: &[u8]) -> bool {
        self.authenticator.verify(&[&[purpose as u8], &*parts.concat()].concat(), mac)
    }
}

/// A source that always gives the same bytes.
#[cfg(any(test, fuzzing))]
pub(crate) struct Constant;

#[cfg(any(test, fuzzing))]
impl Constant {
    pub(crate) fn keys(pool: u64) -> Keys {
        Keys::generate(pool, &Self).expect("it cannot fail")
    }

    pub(crate) fn fresh() -> Fresh {
        Fresh::draw(&Self).expect("it cannot fail")
    }
}

#[cfg(any(test, fuzzing))]
impl Entropy for Constant {
    fn fill_random(&self, bytes: &mut [u8]) -> io::Result<()> {
        bytes.fill(7);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_piece_opens_only_unchanged_and_in_its_own_pool_and_place(
            text in proptest::collection::vec(any::<u8>(), 1..200),
            bit: Index,
        ) {
            let (keys, mut stored) = (Constant::keys(1), text.clone());
            let seed = keys.seed(Constant::fresh(), Purpose::Stripe, &[], &text);
            let tag = keys.cipher(Purpose::Stripe, b"a", seed).encrypt((1, 2), &[], &mut stored);
            let stored = [&tag, &*stored].concat();
            let open = |pool, purpose, place: &[u8], nonce, stored: &[u8]| {
                let (tag, mut text) = (&stored[..16], stored[16..].to_vec());
                Constant::keys(pool).cipher(purpose, place, seed).decrypt(nonce, &[], &mut text, tag).then_some(text)
            };
            prop_assert_eq!(open(1, Purpose::Stripe, b"a", (1, 2), &stored), Some(text.clone()));
            prop_assert_eq!(open(2, Purpose::Stripe, b"a", (1, 2), &stored), None);
            prop_assert_eq!(open(1, Purpose::Journal, b"a", (1, 2), &stored), None);
            prop_assert_eq!(open(1, Purpose::Stripe, b"b", (1, 2), &stored), None);
            prop_assert_eq!(open(1, Purpose::Stripe, b"a", (2, 1), &stored), None);
            let flip = |mut bytes: Vec<u8>| {
                let bit = bit.index(8 * bytes.len());
                bytes[bit / 8] ^= 1 << (bit % 8);
                bytes
            };
            prop_assert_eq!(open(1, Purpose::Stripe, b"a", (1, 2), &flip(stored)), None);
            prop_assert_ne!(keys.seed(Constant::fresh(), Purpose::Stripe, &[], &flip(text)), seed);
        }
    }
}
