//! The user's secret, and where opening a pool gets it from.

use std::fmt;
use std::io::{self, Read};
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::error::Result;

const SECRET_MAX_BYTES: usize = 1 << 20;

/// A passphrase, or the content of a key file. It is wiped when its last clone is dropped.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Arc<Zeroizing<Vec<u8>>>);

impl Secret {
    /// Line ends at its end are no part of it, so that it can be typed or kept in a file alike.
    pub(crate) fn new(bytes: Vec<u8>) -> Self {
        let mut bytes = Zeroizing::new(bytes);
        while bytes.pop_if(|byte| b"\r\n".contains(byte)).is_some() {}
        Self(Arc::new(bytes))
    }

    /// Reads to the end, into a buffer that never grows, since growing would leave copies behind.
    /// One that is too long is refused: if it were cut, a device of noise would pass for a key.
    pub(crate) fn read(mut from: impl Read) -> io::Result<Self> {
        let (mut buffer, mut length) = (Zeroizing::new(vec![0; SECRET_MAX_BYTES + 1]), 0);
        while length <= SECRET_MAX_BYTES {
            match from.read(&mut buffer[length..]) {
                Ok(0) => return Ok(Self::new(buffer[..length].to_vec())),
                Ok(count) => length += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Err(io::Error::other("it is over 1 MiB, so it is not a key"))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub(crate) fn length(&self) -> usize {
        self.0.len()
    }
}

pub(crate) trait KeySource: Send + Sync {
    /// Whether the user has shown that the pool is meant to be encrypted.
    fn expects_encryption(&self) -> bool;
    /// The secret of a pool. Somebody is asked only if it `may_be_passphrase`.
    fn secret(&self, pool: &str, may_be_passphrase: bool) -> Result<Secret>;
}

impl fmt::Debug for dyn KeySource {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        to.write_str("..")
    }
}

impl KeySource for Secret {
    fn expects_encryption(&self) -> bool {
        true
    }

    fn secret(&self, _: &str, _: bool) -> Result<Secret> {
        Ok(self.clone())
    }
}
