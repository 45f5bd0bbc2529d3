//! Chooses the *quick disks*: the metadata-only disks that take a commit in place of the voters.
//!
//! 1. Every acknowledged commit is on parity + 1 voters, or on every quick disk that the labels
//!    name. So any one of those shows recovery where the journal ends.
//! 2. The labels name none, or at least parity + 1, each on a drive of its own.
//! 3. They are chosen anew only while the voters have every commit. Until then, one that is lost
//!    stays named, and there is no quick commit.
//! 4. They have no vote: a quick commit needs the quorum and a current epoch like any other.

use std::collections::BTreeSet;

use super::disks::{Disks, State};
use crate::disk::device::Disk;
use crate::disk::format::{DiskId, DiskKind, MemberState};

impl State {
    /// The disks that are fit for quick commits, or none if there are too few.
    fn fit_for_quick_commits(&self) -> Vec<DiskId> {
        let members = self.roster.of_kind(DiskKind::MetadataOnly);
        let serving = members.filter(|member| member.state == MemberState::Serving);
        // One that is named already stays so while it enters service, which saves each mount an
        // epoch.
        let is_fit = |disk: &Disk| {
            let is_named = self.roster.quick_disks.contains(&disk.id);
            disk.is_in_service() || (is_named && disk.is_candidate() && !disk.is_blank())
        };
        let mut drives = BTreeSet::new();
        let fit: Vec<DiskId> = serving
            .filter_map(|member| self.present.get(&member.id).filter(|disk| is_fit(disk)))
            .filter(|disk| drives.insert(disk.at.site.drive) || self.is_on_one_drive())
            .map(|disk| disk.id)
            .collect();
        if fit.len() > self.roster.geometry.parity() { fit } else { Vec::new() }
    }

    /// The quick disks that the labels of a new epoch would name.
    pub(super) fn next_quick_disks(&self) -> Vec<DiskId> {
        if self.quick_disks_lead {
            self.roster.quick_disks.clone()
        } else {
            self.fit_for_quick_commits()
        }
    }
}

impl Disks {
    /// The disks that may alone hold the last commits. None, once the pool is closed.
    pub(crate) fn quick_disks(&self) -> Vec<DiskId> {
        let roster = &self.state.read().roster;
        if roster.closed { Vec::new() } else { roster.quick_disks.clone() }
    }

    /// Whether the labels name other quick disks than those that are fit to be.
    pub(crate) fn are_quick_disks_outdated(&self) -> bool {
        let state = self.state.read();
        state.fit_for_quick_commits() != state.roster.quick_disks
    }

    /// Whether there are quick disks, and all of them are fit to be.
    pub(crate) fn has_quick_disks(&self) -> bool {
        !self.quick_disks().is_empty() && !self.are_quick_disks_outdated()
    }

    /// Whether a commit may be acknowledged as soon as all the quick disks have it.
    pub(crate) fn allows_quick_commit(&self) -> bool {
        let is_ours = |disk: &Disk| disk.is_in_service() && !disk.at.directory.may_have_lost_lock();
        self.has_quick_disks() && self.require_quorum(is_ours).is_ok() && self.are_labels_current()
    }

    /// Notes whether the quick disks may have a commit that too few voters have. The caller must
    /// hold the metadata's `Log` lock.
    pub(crate) fn set_quick_disks_lead(&self, lead: bool) {
        self.state.write().quick_disks_lead = lead;
    }

    /// Whether some metadata-only disk is in service, so that browsing needs no other.
    pub(crate) fn has_metadata_only_disk(&self) -> bool {
        let state = self.state.read();
        let mut disks = state.present.values();
        disks.any(|disk| disk.kind == DiskKind::MetadataOnly && disk.is_in_service())
    }
}
