//! The features of a pool that its labels record.

use std::sync::Arc;

use super::disks::Disks;
use crate::crypto::{Keys, Mac, NewKey, Wrapping};
use crate::disk::format::KeyedPool;
use crate::error::{Error, Result};

impl Disks {
    /// Whether compression was ever turned on.
    pub(crate) fn may_be_compressed(&self) -> bool {
        self.state.read().roster.compressed
    }

    /// Has the labels say that stripes may be compressed, before anything more is committed. The
    /// caller must hold the metadata's `Log` lock.
    pub(crate) fn allow_compression(&self) {
        let mut state = self.state.write();
        state.roster.compressed = true;
        state.in_epoch.clear();
    }

    pub(crate) fn keyed_pool(&self) -> KeyedPool {
        KeyedPool { id: self.pool, keys: self.keys.clone() }
    }

    /// Gives a new pool, of which nothing is written yet, a master key.
    pub(crate) fn encrypt(&mut self, new: &NewKey) -> Result<()> {
        let keys = Keys::generate(self.pool.0, &*self.machine)?;
        let wrapping = Wrapping::new(&keys, new, &*self.machine)?;
        self.state.write().roster.wrapping = Some(wrapping);
        self.keys = Some(Arc::new(keys));
        Ok(())
    }

    pub(crate) fn wrapping(&self) -> Result<Wrapping> {
        self.state.read().roster.wrapping.ok_or_else(|| {
            Error::Refused(format!(
                "pool {} is not encrypted, and cannot become so: copy its files to one made with `detfs init --encrypt`",
                self.pool
            ))
        })
    }

    /// Puts another wrapping into the labels of the next epoch. The caller must hold the
    /// metadata's `Log` lock.
    pub(crate) fn rewrap(&self, new: Wrapping, proof: &Mac) -> Result<()> {
        let old = self.wrapping()?;
        if !self.keys.as_ref().is_some_and(|keys| old.allows_change(&new, keys, proof)) {
            return Err(Error::Key("another command has just changed the key".into()));
        }
        let mut state = self.state.write();
        state.roster.wrapping = Some(new);
        state.in_epoch.clear();
        Ok(())
    }
}
