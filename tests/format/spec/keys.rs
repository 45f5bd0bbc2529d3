//! The keys of an encrypted pool, as docs/format.md derives them.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;

use super::{fields, take};

pub(super) struct Keys {
    pool: u64,
    master: Vec<u8>,
}

fn hmac(key: &[u8], text: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text).as_ref().to_vec()
}

/// `sealed` is the ciphertext and then the tag.
pub(super) fn decrypt(
    key: &[u8],
    (first, second): (u32, u64),
    bound: &[u8],
    sealed: &[u8],
) -> Vec<u8> {
    let nonce = [&first.to_le_bytes()[..], &second.to_le_bytes()].concat();
    let nonce = Nonce::try_assume_unique_for_key(&nonce).unwrap();
    let key = LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).unwrap());
    key.open_in_place(nonce, Aad::from(bound), &mut sealed.to_vec()).unwrap().to_vec()
}

impl Keys {
    /// Reads the wrapping at the start of `bytes`.
    pub(super) fn unwrap(pool: u64, bytes: &mut &[u8], secret: &[u8]) -> Self {
        let whole = *bytes;
        assert_eq!(fields("vvvb", bytes)[..3], [65_536, 3, 4]);
        let (salt, mut key) = (take(bytes, 16), [0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, Params::new(65_536, 3, 4, None).unwrap())
            .hash_password_into_with_memory(secret, salt, &mut key, vec![Block::new(); 65_536])
            .unwrap();
        let bound =
            [b"detfsW", &pool.to_le_bytes()[..], &whole[..whole.len() - bytes.len()]].concat();
        Self { pool, master: decrypt(&key, (0, 0), &bound, take(bytes, 48)) }
    }

    /// HKDF-Expand of one block is an HMAC of the info and the byte 1.
    pub(super) fn key(&self, letter: u8, parts: &[&[u8]]) -> Vec<u8> {
        let info = [b"detfs", &[letter][..], &self.pool.to_le_bytes(), &parts.concat()].concat();
        hmac(&self.master, &[&info, &[1][..]].concat())
    }

    pub(super) fn mac(&self, letter: u8, parts: &[&[u8]]) -> Vec<u8> {
        hmac(&self.key(b'A', &[]), &[&[letter], &*parts.concat()].concat())
    }
}
