//! Changes of the setting of compression, and the audit of its records.

use super::fault::{Hit, Phase};
use super::run::{Run, Step};
use crate::error::Result;
use crate::service::Setting;
use crate::stripe::{Compression, FrameTable, StripeId, StripeRecord};
use crate::volume::Volume;

impl Run {
    /// Changes the compression now, or for the next mounts, or both.
    pub(super) fn change_compression(&mut self) -> Step {
        let compression = Compression::ALL[self.random.usize(..Compression::ALL.len())];
        let when = self.random.u8(..3);
        if when != 0 {
            self.plan.settings.compression = compression;
        }
        if when != 1 {
            self.trouble(4);
            let settings = [Setting::Compression(compression)];
            let set = self.call(Phase::Request, |service| service.set(&settings))?;
            self.demand_with_room(set, "set the compression");
        }
        let saved = self.call(Phase::Request, |service| service.volume().bytes_saved())?;
        if self.demand(saved, "read what is saved").is_some_and(|saved| saved > 0) {
            self.hit(Hit::Compressed);
        }
        Ok(())
    }
}

pub(super) fn audit_compression(
    volume: &Volume,
    records: &[(StripeId, StripeRecord)],
) -> Result<()> {
    let all = StripeId(0)..=StripeId(u64::MAX);
    let tables = volume.meta().read(|view| view.scan::<FrameTable>(all, usize::MAX))?;
    let framed = records.iter().filter(|(_, record)| record.saved() > 0);
    assert!(tables.iter().map(|(id, _)| id).eq(framed.map(|(id, _)| id)), "tables of frames");
    let saved = records.iter().map(|(_, record)| u64::from(record.saved())).sum::<u64>();
    assert_eq!(volume.bytes_saved()?, saved);
    if let Some(ordered) = volume.recompression() {
        let old = records.iter().filter(|(id, _)| *id < ordered.horizon);
        old.for_each(|(_, record)| assert_eq!(record.compression(), ordered.compression));
    }
    Ok(())
}
