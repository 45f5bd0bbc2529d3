//! The only use of bincode in the crate.
//!
//! Callers verify a checksum before they decode. Decoding is bounded all the same, because bincode
//! would otherwise allocate whatever length its input claims.

use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// No record is larger. File data is never one record.
pub(crate) const RECORD_LIMIT_BYTES: usize = 1 << 20;

const CONFIG: Configuration<LittleEndian, Varint, Limit<RECORD_LIMIT_BYTES>> =
    bincode::config::standard().with_limit();

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(64);
    encode_into(value, &mut bytes);
    bytes
}

pub(crate) fn encode_into(value: &impl Serialize, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, bytes, CONFIG)
        .expect("records hold only what bincode can encode");
}

/// Decodes the record at the start of `bytes`, and moves `bytes` past it.
pub(crate) fn decode_next<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (value, used) = bincode::serde::decode_from_slice(bytes, CONFIG).ok()?;
    *bytes = bytes.get(used..)?;
    Some(value)
}

/// Decodes a record that fills `bytes` exactly.
pub(crate) fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    decode_next(&mut bytes).filter(|_| bytes.is_empty())
}

/// Stores a geometry as the three bytes n, d, m, and refuses to load an impossible one. The
/// layout is not among them, and loads as `Core`.
pub(crate) mod geometry_bytes {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use crate::code::Geometry;

    pub(crate) fn serialize<S: Serializer>(geometry: &Geometry, to: S) -> Result<S::Ok, S::Error> {
        [geometry.n(), geometry.d(), geometry.m()].map(|value| value as u8).serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Geometry, D::Error> {
        let [n, d, m] = <[u8; 3]>::deserialize(from)?.map(usize::from);
        Geometry::new(n, d, m).map_err(D::Error::custom)
    }
}
