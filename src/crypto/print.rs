//! Recognises a secret in a file, without the secret.

use serde::{Deserialize, Serialize};

use super::primitives::Authenticator;
use super::source::Secret;

/// How many bytes of line ends a file of the secret may have after it.
const LINE_ENDS_MAX: u64 = 8;

/// A secret's length and 24 bits of its hash, which one other text of that length in 2^24 matches.
/// Guesses at a passphrase can be tried on it faster than on a label, so it is never stored, and
/// only the pool's owner and root are told it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SecretPrint {
    length: u64,
    hash: [u8; 3],
}

impl SecretPrint {
    pub(crate) fn of(secret: &Secret) -> Self {
        let [a, b, c, ..] = Authenticator::new(b"detfs secret print").mac([secret.bytes()]);
        Self { length: secret.length() as u64, hash: [a, b, c] }
    }

    /// Whether a file of this size could hold the secret.
    pub(crate) fn fits(&self, size: u64) -> bool {
        size.checked_sub(self.length).is_some_and(|more| more <= LINE_ENDS_MAX)
    }
}
