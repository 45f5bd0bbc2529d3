//! The setting of compression, what it has saved, and the rewriting of old data that `convert` orders.

use super::handle::Volume;
use crate::error::Result;
use crate::meta::{BytesSaved, Recompression};
use crate::stripe::Compression;

impl Volume {
    /// How stripes are compressed as they are sealed.
    pub(crate) fn compression(&self) -> Compression {
        self.store.framing.lock().compression
    }

    /// Changes the setting for what is written from now on.
    pub(crate) fn set_compression(&self, compression: Compression) -> Result<()> {
        let old = self.compression();
        if old != compression && self.disks.is_writable() {
            if old == Compression::None {
                self.reconfigure(|disks| {
                    disks.allow_compression();
                    Ok(())
                })?;
            }
            if let Err(error) = self.appender.seal_all() {
                log::warn!("the latest data will get the new compression too: {error}");
            }
        }
        self.store.framing.lock().compression = compression;
        Ok(())
    }

    pub(crate) fn bytes_saved(&self) -> Result<u64> {
        if !self.disks.may_be_compressed() {
            return Ok(0);
        }
        self.meta.read(|view| Ok(view.get::<BytesSaved>(&())?.unwrap_or_default().0))
    }

    /// The most that so many of the pool's user bytes can take before redundancy. The ratio of
    /// compression cannot tell: it is an average, and says nothing of any part.
    pub(crate) fn stored_at_most(&self, bytes: u64) -> Result<u64> {
        match self.bytes_saved()? {
            0 => Ok(bytes),
            saved => Ok(bytes.min(self.totals()?.filled.saturating_sub(saved))),
        }
    }

    /// The rewriting that is under way. It rests while the setting is another, since an offline
    /// command or a remount may only have left out the option.
    pub(crate) fn recompression(&self) -> Option<Recompression> {
        let ordered = *self.recompression.lock();
        ordered.filter(|ordered| ordered.compression == self.compression())
    }

    pub(super) fn load_recompression(&self) {
        if self.disks.may_be_compressed() {
            match self.meta.read(|view| view.get(&())) {
                Ok(ordered) => *self.recompression.lock() = ordered,
                Err(error) => log::warn!("cannot tell whether a `convert` is under way: {error}"),
            }
        }
    }

    /// Orders the present setting to be applied to all stripes that there are.
    pub(crate) fn begin_recompression(&self) -> Result<()> {
        let (compression, horizon) = (self.compression(), self.appender.horizon());
        self.store_recompression(Some(Recompression { compression, horizon }))
    }

    pub(crate) fn end_recompression(&self) -> Result<()> {
        self.store_recompression(None)
    }

    fn store_recompression(&self, ordered: Option<Recompression>) -> Result<()> {
        self.maintain(|transaction| {
            match &ordered {
                Some(ordered) => transaction.put(&(), ordered),
                None => transaction.delete::<Recompression>(&()),
            }
            Ok(())
        })?;
        *self.recompression.lock() = ordered;
        Ok(())
    }
}
