//! AES-256-GCM, HKDF-SHA-256 and HMAC-SHA-256. The only use of ring in the crate.

use ring::aead::{self, AES_256_GCM, Aad, LessSafeKey, UnboundKey};
use ring::{hkdf, hmac};
use zeroize::Zeroizing;

pub(super) const KEY_BYTES: usize = 32;
pub(crate) const TAG_BYTES: usize = 16;
pub(crate) const MAC_BYTES: usize = 32;

pub(super) type Key = Zeroizing<[u8; KEY_BYTES]>;
pub(crate) type Tag = [u8; TAG_BYTES];
pub(crate) type Mac = [u8; MAC_BYTES];
/// Two numbers, which make the 12 bytes of a nonce.
type Nonce = (u32, u64);

pub(crate) struct Cipher {
    key: LessSafeKey,
    #[cfg(test)]
    bytes: [u8; KEY_BYTES],
}

fn nonce_of((first, second): Nonce) -> aead::Nonce {
    let mut bytes = [0; aead::NONCE_LEN];
    bytes[..4].copy_from_slice(&first.to_le_bytes());
    bytes[4..].copy_from_slice(&second.to_le_bytes());
    aead::Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    pub(super) fn new(key: &Key) -> Self {
        let unbound = UnboundKey::new(&AES_256_GCM, &**key).expect("the key has the right length");
        Self {
            key: LessSafeKey::new(unbound),
            #[cfg(test)]
            bytes: **key,
        }
    }

    /// Encrypts in place. The tag covers `bound` too.
    pub(crate) fn encrypt(&self, nonce: Nonce, bound: &[u8], text: &mut [u8]) -> Tag {
        let tag = self.key.seal_in_place_separate_tag(nonce_of(nonce), Aad::from(bound), text);
        let tag = tag.expect("no text is near GCM's limit");
        let tag = tag.as_ref().try_into().expect("a tag has one length");
        #[cfg(test)]
        super::ledger::enter(self.bytes, nonce, tag);
        tag
    }

    /// Decrypts in place, and returns whether the text is authentic. If not, it is spoilt.
    #[must_use]
    pub(crate) fn decrypt(&self, nonce: Nonce, bound: &[u8], text: &mut [u8], tag: &[u8]) -> bool {
        aead::Tag::try_from(tag).is_ok_and(|tag| {
            self.key
                .open_in_place_separate_tag(nonce_of(nonce), Aad::from(bound), tag, text, 0..)
                .is_ok()
        })
    }
}

/// HKDF-Expand. `info` is given in parts.
pub(super) fn expand(master: &Key, info: &[&[u8]]) -> Key {
    let (master, mut key) =
        (hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &**master), Key::default());
    let expanded = master.expand(info, hkdf::HKDF_SHA256);
    expanded.and_then(|bytes| bytes.fill(&mut *key)).expect("a key is one hash long");
    key
}

pub(super) struct Authenticator(hmac::Key);

impl Authenticator {
    pub(super) fn new(key: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, key))
    }

    pub(super) fn mac<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) -> Mac {
        let mut context = hmac::Context::with_key(&self.0);
        parts.into_iter().for_each(|part| context.update(part));
        context.sign().as_ref().try_into().expect("a MAC is one hash long")
    }

    /// Compares in constant time.
    pub(super) fn verify(&self, text: &[u8], mac: &[u8]) -> bool {
        hmac::verify(&self.0, text, mac).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(text: &str) -> Vec<u8> {
        let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
        (0..text.len()).step_by(2).map(byte).collect()
    }

    /// Test case 14 of the GCM specification, case 1 of RFC 5869, and case 2 of RFC 4231.
    #[test]
    fn the_primitives_give_the_published_answers() {
        let mut text = [0; 16];
        let tag = Cipher::new(&Key::default()).encrypt((0, 0), &[], &mut text);
        assert_eq!(
            [text, tag].concat(),
            hex("cea7403d4d606b6e074ec5d3baf39d18d0d1c8a799996bf0265b98b5d48ab919")
        );

        let master = hex("077709362c2e32df0ddc3f0dc47bba6390b6c73bb50f9c3122ec844ad7c2b3e5");
        let key = expand(
            &Key::new(master.try_into().unwrap()),
            &[&hex("f0f1f2f3f4"), &hex("f5f6f7f8f9")],
        );
        assert_eq!(
            key[..],
            hex("3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf")
        );

        let mac = Authenticator::new(b"Jefe").mac([&b"what do ya want "[..], b"for nothing?"]);
        assert_eq!(
            mac[..],
            hex("5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843")
        );
    }
}
