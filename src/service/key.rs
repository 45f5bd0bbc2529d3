//! `key change`. The command does the cryptography, so that no secret is sent to a daemon.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::handle::Service;
use crate::backend::printable;
use crate::crypto::{Entropy, Keys, Mac, NewKey, Secret, SecretPrint, Wrapping};
use crate::disk::{MemberStatus, PoolId, wrong_key};
use crate::error::Result;

/// A pool's master key, as its labels have it now.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct WrappedKey {
    pub(crate) pool: PoolId,
    pub(crate) wrapping: Wrapping,
}

/// A new wrapping, and the proof that its maker could open the one before.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct KeyChange {
    new: Wrapping,
    proof: Mac,
}

impl WrappedKey {
    pub(crate) fn open(&self, secret: &Secret) -> Result<Keys> {
        self.wrapping.open(self.pool.0, secret)?.ok_or_else(|| wrong_key(self.pool))
    }

    pub(crate) fn change(
        &self,
        keys: &Keys,
        new: &NewKey,
        entropy: &dyn Entropy,
    ) -> Result<KeyChange> {
        let new = Wrapping::new(keys, new, entropy)?;
        Ok(KeyChange { new, proof: self.wrapping.prove_change(&new, keys) })
    }
}

impl Service {
    /// Remembers a key of the pool, so that it is never moved into it.
    pub(crate) fn note_key(&self, file: Option<OsString>, print: Option<SecretPrint>) {
        self.key_files.lock().extend(file.map(Into::into));
        self.key_prints.lock().extend(print);
    }

    pub(crate) fn wrapped_key(&self) -> Result<WrappedKey> {
        let disks = self.volume.disks();
        Ok(WrappedKey { pool: disks.pool, wrapping: disks.wrapping()? })
    }

    /// Writes the new wrapping to the labels. Returns the disks that may still have the old one.
    pub(crate) fn change_key(&self, change: &KeyChange) -> Result<Vec<String>> {
        self.require_writable()?;
        self.volume.reconfigure(|disks| disks.rewrap(change.new, &change.proof))?;
        self.note("key_changed", "changed the key");
        // Another epoch may be under way, and none counts until it is done.
        self.volume.between_epochs(|disks| {
            let has_it = |member: &MemberStatus| {
                member
                    .disk
                    .as_ref()
                    .is_some_and(|disk| disk.is_in_service() && disks.is_in_epoch(disk))
            };
            let behind = disks.members().into_iter().filter(|member| !has_it(member));
            Ok(behind.map(|member| printable(&member.path)).collect())
        })
    }
}
