//! The features of a pool that its labels record.

use super::disks::Disks;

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
}
