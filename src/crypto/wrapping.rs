//! The master key as the labels keep it: encrypted under a key that Argon2id makes of the secret.
//! The order of fields is the format.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use super::keys::{Entropy, Keys, Purpose, domain, draw};
use super::primitives::{Cipher, KEY_BYTES, Key, Mac, Tag};
use super::source::Secret;
use crate::encoding;
use crate::error::{Error, Result};

/// What it costs to try one secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Cost {
    memory_kib: u32,
    passes: u32,
    lanes: u32,
}

impl Cost {
    /// The second choice of RFC 9106.
    pub(crate) const USUAL: Self = Self { memory_kib: 64 << 10, passes: 3, lanes: 4 };
    #[cfg(any(test, fuzzing))]
    pub(crate) const LEAST: Self = Self { memory_kib: 8, passes: 1, lanes: 1 };
    /// A label is read before it can be authenticated, so what it may ask for is bounded.
    const MOST: Self = Self { memory_kib: 256 << 10, passes: 10, lanes: 16 };

    fn parameters(self) -> Option<Params> {
        let (Self { memory_kib, passes, lanes }, most) = (self, Self::MOST);
        (memory_kib <= most.memory_kib && passes <= most.passes && lanes <= most.lanes)
            .then(|| Params::new(memory_kib, passes, lanes, Some(KEY_BYTES)).ok())?
    }
}

/// A secret that is to open a pool from now on.
pub(crate) struct NewKey {
    pub(crate) secret: Secret,
    pub(crate) is_from_file: bool,
    pub(crate) cost: Cost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Wrapping {
    cost: Cost,
    /// Decides only whether it is worth asking for a passphrase.
    pub(crate) is_from_file: bool,
    salt: [u8; 16],
    master: [u8; KEY_BYTES],
    tag: Tag,
}

impl Wrapping {
    /// Wraps the master key, and proves that the result opens.
    pub(crate) fn new(keys: &Keys, new: &NewKey, entropy: &dyn Entropy) -> Result<Self> {
        if new.secret.bytes().is_empty() {
            return Err(Error::Invalid(
                "the passphrase or key file is empty: give one that is not".into(),
            ));
        }
        let (salt, master, tag) = Default::default();
        let mut wrapping =
            Self { cost: new.cost, is_from_file: new.is_from_file, salt, master, tag };
        draw(entropy, &mut wrapping.salt)?;
        let (cipher, mut master) = (wrapping.cipher(&new.secret)?, keys.master.clone());
        wrapping.tag = cipher.encrypt((0, 0), &wrapping.bound(keys.pool), &mut **master);
        wrapping.master = **master;
        match wrapping.open(keys.pool, &new.secret)? {
            Some(opened) if opened.master == keys.master => Ok(wrapping),
            _ => {
                Err(Error::Refused("the new key does not work: test this machine's memory".into()))
            }
        }
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.cost.parameters().is_some()
    }

    /// `None` if the secret is wrong, or the wrapping was altered or is another pool's.
    pub(crate) fn open(&self, pool: u64, secret: &Secret) -> Result<Option<Keys>> {
        let mut master = Box::new(Key::new(self.master));
        let opened =
            self.cipher(secret)?.decrypt((0, 0), &self.bound(pool), &mut **master, &self.tag);
        Ok(opened.then(|| Keys::new(pool, master)))
    }

    /// Shows a daemon that whoever wants `new` in the place of this wrapping has the master key.
    pub(crate) fn prove_change(&self, new: &Self, keys: &Keys) -> Mac {
        keys.mac(Purpose::KeyChange, &[&encoding::encode(&(self, new))])
    }

    pub(crate) fn allows_change(&self, new: &Self, keys: &Keys, proof: &Mac) -> bool {
        new.is_sound() && keys.verify(Purpose::KeyChange, &[&encoding::encode(&(self, new))], proof)
    }

    /// What the tag covers beside the master key.
    fn bound(&self, pool: u64) -> Vec<u8> {
        let mut bytes = domain(Purpose::Wrapping, pool);
        encoding::encode_into(&(self.cost, self.is_from_file, self.salt), &mut bytes);
        bytes
    }

    fn cipher(&self, secret: &Secret) -> Result<Cipher> {
        let failed =
            |why: &dyn std::fmt::Display| Error::Refused(format!("cannot work out the key: {why}"));
        let parameters =
            self.cost.parameters().ok_or_else(|| failed(&"its cost is out of bounds"))?;
        let (mut memory, mut key) = (Vec::new(), Key::default());
        memory.try_reserve_exact(parameters.block_count()).map_err(|error| failed(&error))?;
        memory.resize(parameters.block_count(), Block::new());
        let hashed = Argon2::new(Algorithm::Argon2id, Version::V0x13, parameters)
            .hash_password_into_with_memory(secret.bytes(), &self.salt, &mut *key, &mut memory);
        memory.iter_mut().for_each(Zeroize::zeroize);
        hashed.map(|()| Cipher::new(&key)).map_err(|error| failed(&error))
    }
}

/// Returns whether the bytes made a wrapping. Only one that is cheap is tried.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(bytes: &[u8]) -> bool {
    let wrapping = encoding::decode(bytes).filter(Wrapping::is_sound);
    if let Some(cheap) = wrapping.filter(|wrapping| wrapping.cost.memory_kib <= 16) {
        assert!(matches!(cheap.open(1, &Secret::new(vec![1])), Ok(None)));
    }
    wrapping.is_some()
}

#[cfg(test)]
mod tests {
    use super::super::keys::Constant;
    use super::*;

    #[test]
    fn a_wrapping_opens_only_unchanged_with_its_secret_and_in_its_pool() {
        let secret = |text: &str| Secret::new(text.into());
        let new = NewKey { secret: secret("right"), is_from_file: false, cost: Cost::LEAST };
        let wrapping = Wrapping::new(&Constant::keys(1), &new, &Constant).unwrap();
        let opens =
            |wrapping: Wrapping, pool, text| wrapping.open(pool, &secret(text)).unwrap().is_some();
        assert!(opens(wrapping, 1, "right") && opens(wrapping, 1, "right\r\n"));
        assert!(!opens(wrapping, 1, "right ") && !opens(wrapping, 2, "right"));
        let bytes = encoding::encode(&wrapping);
        for bit in 0..8 * bytes.len() {
            let mut bytes = bytes.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            let altered = encoding::decode(&bytes).filter(Wrapping::is_sound);
            assert!(altered.is_none_or(|altered| !opens(altered, 1, "right")), "bit {bit}");
        }
        let vast = Cost { memory_kib: u32::MAX, ..Cost::USUAL };
        assert!(!Wrapping { cost: vast, ..wrapping }.is_sound());
    }
}
