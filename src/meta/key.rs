//! Keys: bytes that sort as the values they stand for.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A kind of record. Its key is the table's byte, then the parts.
pub(crate) trait Record: Serialize + DeserializeOwned {
    const TABLE: u8;
    type Key: KeyPart;

    /// Whether the fields are such that arithmetic on them is safe.
    fn is_sound(&self) -> bool {
        true
    }
}

pub(crate) trait KeyPart: Sized {
    fn put(&self, key: &mut Vec<u8>);
    fn take(key: &mut &[u8]) -> Option<Self>;
}

pub(super) fn encode<R: Record>(parts: &R::Key) -> Vec<u8> {
    let mut key = Vec::with_capacity(24);
    key.push(R::TABLE);
    parts.put(&mut key);
    key
}

pub(super) fn decode<R: Record>(key: &[u8]) -> Option<R::Key> {
    let mut rest = key.strip_prefix(&[R::TABLE])?;
    R::Key::take(&mut rest).filter(|_| rest.is_empty())
}

/// A number is encoded as the count of its significant bytes, then those bytes, highest first.
impl KeyPart for u64 {
    fn put(&self, key: &mut Vec<u8>) {
        let digits = &self.to_be_bytes()[self.leading_zeros() as usize / 8..];
        key.push(digits.len() as u8);
        key.extend(digits);
    }

    fn take(key: &mut &[u8]) -> Option<Self> {
        let count = usize::from(*key.split_off_first()?);
        let digits = key.split_off(..count).filter(|digits| digits.len() <= 8)?;
        Some(digits.iter().fold(0, |value, &digit| value << 8 | Self::from(digit)))
    }
}

/// A name, which never holds a zero byte, is encoded as its bytes and then a zero byte.
impl KeyPart for Vec<u8> {
    fn put(&self, key: &mut Vec<u8>) {
        key.extend(self);
        key.push(0);
    }

    fn take(key: &mut &[u8]) -> Option<Self> {
        let name = key.split_off(..key.iter().position(|&byte| byte == 0)?)?;
        key.split_off_first().map(|_| name.to_vec())
    }
}

impl KeyPart for () {
    fn put(&self, _: &mut Vec<u8>) {}

    fn take(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

impl<A: KeyPart, B: KeyPart> KeyPart for (A, B) {
    fn put(&self, key: &mut Vec<u8>) {
        self.0.put(key);
        self.1.put(key);
    }

    fn take(key: &mut &[u8]) -> Option<Self> {
        Some((A::take(key)?, B::take(key)?))
    }
}

impl<A: KeyPart, B: KeyPart, C: KeyPart> KeyPart for (A, B, C) {
    fn put(&self, key: &mut Vec<u8>) {
        self.0.put(key);
        self.1.put(key);
        self.2.put(key);
    }

    fn take(key: &mut &[u8]) -> Option<Self> {
        Some((A::take(key)?, B::take(key)?, C::take(key)?))
    }
}

/// Lets newtypes of unsigned numbers stand in keys.
macro_rules! number_keys {
    ($($newtype:ident),*) => {$(
        impl KeyPart for $newtype {
            fn put(&self, key: &mut Vec<u8>) {
                u64::from(self.0).put(key);
            }

            fn take(key: &mut &[u8]) -> Option<Self> {
                u64::take(key)?.try_into().ok().map(Self)
            }
        }
    )*};
}
pub(super) use number_keys;
