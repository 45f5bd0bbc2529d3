//! Checks and heals the disks' copies of the metadata.

use std::sync::Arc;

use super::commit::Commit;
use super::handle::Volume;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::meta::IndexCheck;

impl Volume {
    /// Checks every label, root and journal, and writes them anew if any is bad. Returns how many
    /// were.
    pub(crate) fn verify_small_files(&self) -> Result<u64> {
        let (log, shortages) = (self.meta.log(), self.disks.shortages().mark());
        let (labels, journals) = (self.disks.verify_labels(), log.verify_journal());
        drop(log);
        shortages
            .check()
            .map_err(|error| Error::io("cannot check the labels and journals", error))?;
        if labels > 0 {
            self.reconfigure(|_| Ok(()))?;
        }
        if journals > 0 {
            self.commit(Commit::Rest)?;
        }
        Ok(labels + journals)
    }

    /// The disks whose copy of the index may lack pages.
    pub(crate) fn incomplete_indexes(&self) -> Vec<Arc<Disk>> {
        self.meta.incomplete_mirrors()
    }

    /// Whether some disk in service is believed to hold all of the index.
    pub(crate) fn has_whole_index(&self) -> bool {
        self.meta.has_whole_index()
    }

    /// Begins a check of the index on the disks in service whose copy is incomplete, or for which
    /// `also` returns true.
    pub(crate) fn begin_index_check(&self, also: impl Fn(&Disk) -> bool) -> IndexCheck {
        self.meta.log().begin_check(also)
    }

    /// Checks a few hundred pages. Returns whether the walk has ended.
    pub(crate) fn continue_index_check(&self, check: &mut IndexCheck) -> Result<bool> {
        self.meta.log().continue_check(check)
    }
}
