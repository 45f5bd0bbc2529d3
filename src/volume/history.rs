//! The records of the pool's history, and of how scrubs were stopped or have treated buckets.

use super::handle::Volume;
use crate::error::Result;
use crate::meta::{HistoryEntry, ScrubListing, ScrubStop, Upkeep};

/// How many entries are kept. Each new one then takes the place of the oldest.
const ENTRIES_MAX: u64 = 2000;

impl Volume {
    /// The stored entries, oldest first.
    pub(crate) fn history(&self) -> Result<Vec<HistoryEntry>> {
        let entries = self.meta.read(|view| view.scan(0..=u64::MAX, ENTRIES_MAX as usize))?;
        Ok(entries.into_iter().map(|(_, entry)| entry).collect())
    }

    pub(crate) fn append_history(&self, entry: &HistoryEntry) -> Result<()> {
        self.maintain(|transaction| {
            let last = transaction.view().last::<HistoryEntry>(0..=u64::MAX)?;
            let number = last.map_or(0, |(number, _)| number.saturating_add(1));
            transaction.put(&number, entry);
            let expired = number.checked_sub(ENTRIES_MAX);
            expired.map_or(Ok(()), |old| transaction.delete_if_there::<HistoryEntry>(&old))
        })
    }

    pub(crate) fn scrub_listing(&self) -> Result<ScrubListing> {
        self.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
    }

    /// Changes both records of a scrub in one transaction.
    pub(crate) fn update_scrub(
        &self,
        change: impl FnOnce(&mut Upkeep, &mut ScrubListing),
    ) -> Result<()> {
        self.maintain(|transaction| {
            let old: ScrubListing = transaction.view().get(&())?.unwrap_or_default();
            let mut listing = old;
            transaction.modify(&(), |upkeep: &mut Upkeep| change(upkeep, &mut listing))?;
            if listing != old {
                transaction.put(&(), &listing);
            }
            Ok(())
        })
    }

    pub(crate) fn scrub_stop(&self) -> Result<ScrubStop> {
        self.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
    }

    pub(crate) fn set_scrub_stop(&self, stop: ScrubStop) -> Result<()> {
        self.maintain(|transaction| {
            transaction.modify(&(), |stored: &mut ScrubStop| *stored = stop)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::backend::Local;
    use crate::code::Geometry;
    use crate::volume::Settings;

    #[test]
    fn only_the_latest_entries_are_kept_and_the_scrub_stop_is_none_of_them() {
        let scratch = tempfile::tempdir().unwrap();
        let disks = ["a", "b"].map(|name| scratch.path().join(name));
        Volume::create(Arc::new(Local), &disks, Geometry::new(2, 1, 1).unwrap()).unwrap();
        let volume = Volume::open(Arc::new(Local), &disks, Settings::default()).unwrap();
        let stop = ScrubStop { paused: true, cancelled_at: None };
        volume.set_scrub_stop(stop).unwrap();
        for number in 0..ENTRIES_MAX + 5 {
            let (event, message) = ("set".into(), number.to_string());
            volume.append_history(&HistoryEntry { time: volume.now(), event, message }).unwrap();
        }
        let kept = volume.history().unwrap().into_iter().map(|entry| entry.message);
        assert!(kept.eq((5..ENTRIES_MAX + 5).map(|number| number.to_string())));
        assert_eq!(volume.scrub_stop().unwrap(), stop);
        volume.close().unwrap();
    }
}
