//! Decides which disks hold the metadata, how many must hold a commit, and whether enough are there
//! to write the pool and to be sure of its history.

use std::sync::Arc;

use super::disks::{Disks, State};
use super::status::Absence;
use crate::backend::{is_url, printable};
use crate::disk::device::{Cause, Disk};
use crate::disk::format::{DiskId, DiskKind, Member, MemberState, Roster};
use crate::error::{Error, Result};

impl Member {
    /// Whether it counts toward the quorum. A commit goes to parity + 1 voters, so any set that
    /// lacks at most `parity` voters has a copy. A disk that is leaving has no vote, or losing it
    /// and its successor would count as two losses. Nor has a metadata-only disk, so that all of
    /// those can be lost.
    fn votes(&self) -> bool {
        self.kind == DiskKind::Data && self.state == MemberState::Serving && !self.written_off
    }
}

impl Roster {
    pub(in crate::disk) fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.votes())
    }

    /// How many voters may be away while the pool is written.
    pub(in crate::disk) fn losses_allowed(&self) -> usize {
        self.geometry.parity().min(self.voters().count().saturating_sub(1))
    }

    /// Whether `present` voters are enough to be sure that the others were not written without
    /// them.
    ///
    /// If these are a majority, the others cannot have been mounted alone. But a pool that is
    /// already mounted goes on with all but `parity` of its disks, which may be fewer than half. So
    /// unless the pool was closed, these must also be more than it may lose.
    pub(in crate::disk) fn is_majority(&self, present: usize) -> bool {
        2 * present > self.voters().count() && (self.closed || present > self.losses_allowed())
    }
}

impl State {
    /// The voters that are away or fail a test.
    fn failing<'a>(&'a self, test: &'a dyn Fn(&Disk) -> bool) -> impl Iterator<Item = &'a Member> {
        let passes = move |id| self.present.get(id).is_some_and(|disk| test(disk));
        self.roster.voters().filter(move |member| !passes(&member.id))
    }

    /// Whether too many voters are away for those that are here to be written.
    pub(super) fn lacks_quorum(&self) -> bool {
        self.failing(&|_| true).count() > self.roster.losses_allowed()
    }

    fn count_passing(&self, test: &dyn Fn(&Disk) -> bool) -> usize {
        self.roster.voters().count() - self.failing(test).count()
    }

    /// Makes the leaving disks that pass a test serving members again, for when no voter is left.
    fn keep_leaving_disks(&mut self, test: &dyn Fn(&Disk) -> bool) {
        for member in &mut self.roster.members {
            let passes = self.present.get(&member.id).is_some_and(|disk| test(disk));
            if passes && matches!(member.state, MemberState::Leaving { .. }) {
                log::warn!(
                    "{} stays in the pool, since no other is left",
                    printable(member.path())
                );
                member.state = MemberState::Serving;
            }
        }
    }
}

impl Disks {
    /// Of the disks that have a copy of the journal open, how many voters must hold a commit before
    /// it is acknowledged: one more than the pool may lose, or all if there are no more.
    pub(crate) fn copies_needed(&self, journals: impl Iterator<Item = DiskId>) -> usize {
        journals.filter(|id| self.votes(*id)).count().min(self.geometry().parity() + 1)
    }

    /// The disks that are present and keep a copy of the index and the journal, which is all of
    /// them.
    pub(crate) fn metadata_holders(&self) -> Vec<Arc<Disk>> {
        self.present()
    }

    /// Whether a copy of the journal on this disk counts.
    pub(crate) fn votes(&self, id: DiskId) -> bool {
        self.state.read().roster.member(id).is_some_and(Member::votes)
    }

    /// How many voters are away or fail a test.
    #[cfg(test)]
    pub(crate) fn count_failing(&self, test: impl Fn(&Disk) -> bool) -> usize {
        self.state.read().failing(&test).count()
    }

    /// Fails if more voters are away or fail the test than the pool may lose.
    pub(crate) fn require_quorum(&self, test: impl Fn(&Disk) -> bool) -> Result<()> {
        let state = self.state.read();
        let allowed = state.roster.losses_allowed();
        if state.failing(&test).count() <= allowed {
            return Ok(());
        } else if state.is_taken_over() {
            let why = "another machine has taken the pool over: unmount it here";
            return Err(Error::TooFewDisks(why.into()));
        }
        let name = |member: &Member| match state.away.get(&member.id) {
            Some((path, Absence::Refused(why))) => format!("{} ({why})", printable(path)),
            Some((path, _)) if !member.is_at(path) => {
                format!("{} (last seen at {})", printable(path), printable(member.path()))
            }
            _ => printable(member.path()),
        };
        let is_full = |member: &&Member| {
            state.present.get(&member.id).is_some_and(|disk| disk.is_set_aside_for(Cause::Full))
        };
        let full: Vec<String> = state.failing(&test).filter(is_full).map(name).collect();
        let names: Vec<String> = state.failing(&test).map(name).collect();
        if names.len().saturating_sub(full.len()) <= allowed {
            let has_bucket = full.iter().any(|name| is_url(name.as_ref()));
            let hint = " (raise a bucket's quota or size, and delete none of the pool's objects)";
            let hint = if has_bucket { hint } else { "" };
            return Err(Error::TooFewDisks(format!(
                "no room is left even for metadata: free some space on {}{hint}, or read the pool with -o ro",
                full.join(", ")
            )));
        } else if state.opening.is_some_and(|options| options.accept_loss)
            && state.count_passing(&test) == 0
        {
            return Err(Error::TooFewDisks(format!(
                "every disk that holds data is missing or failing, so none is left to go on with: bring back {}, or read what is left with -o ro,salvage",
                names.join(", ")
            )));
        }
        Err(Error::TooFewDisks(format!(
            "{} disks are missing or failing and the pool can lose only {allowed}: bring back {}, or read what is left with -o ro,salvage; if they are gone for good, mount with --accept-loss",
            names.len(),
            names.join(", ")
        )))
    }

    /// Like `require_quorum`, but a pool that is being opened with `accept_loss` first writes off
    /// the voters that stand in the way.
    pub(in crate::disk) fn secure_quorum(&self, test: impl Fn(&Disk) -> bool) -> Result<()> {
        let mut state = self.state.write();
        if state.opening.is_some_and(|options| options.accept_loss)
            && state.count_passing(&test) == 0
        {
            state.keep_leaving_disks(&test);
        }
        let lost: Vec<DiskId> = state.failing(&test).map(|member| member.id).collect();
        if state.opening.is_some_and(|options| options.accept_loss)
            && lost.len() > state.roster.losses_allowed()
            && state.count_passing(&test) > 0
        {
            state.in_epoch.clear();
            for member in state.roster.members.iter_mut().filter(|member| lost.contains(&member.id))
            {
                log::warn!("{} is written off", printable(member.path()));
                member.written_off = true;
            }
        }
        drop(state);
        self.require_quorum(test)
    }

    /// Fails if the pool is being opened and fewer than half of the voters pass the test. A mount's
    /// first epoch must reach half of them, so that every later majority has a disk that knows the
    /// pool is no longer closed.
    pub(in crate::disk) fn require_half_at_opening(
        &self,
        test: impl Fn(&Disk) -> bool,
    ) -> Result<()> {
        let state = self.state.read();
        if state.opening.is_none_or(|options| options.accept_minority)
            || 2 * state.count_passing(&test) >= state.roster.voters().count()
        {
            return Ok(());
        }
        Err(Error::Minority(
            "fewer than half of the disks take writes: see to the others, or give --accept-minority if they will not be written without these".into(),
        ))
    }

    /// Fails if some voters are old copies or have lost their history, and they together with the
    /// voters that are away may have been written without the rest: by a mount of their own, or by
    /// the last one.
    pub(crate) fn require_half_apart_from(&self, is_old: impl Fn(&Disk) -> bool) -> Result<()> {
        let state = self.state.read();
        let own = state.count_passing(&|disk| !is_old(disk));
        let is_enough = 2 * own >= state.roster.voters().count()
            && (state.roster.closed || own > state.roster.losses_allowed());
        if is_enough || state.count_passing(&is_old) == 0 {
            return Ok(());
        }
        Err(Error::Minority(
            "too many of the disks are away, are old copies or have lost their labels, so the pool may have been written without these: bring back the others, or give --accept-minority if it was not".into(),
        ))
    }

    /// Whether the disks that hold shards and are away or fail a test are within the parity. Unlike
    /// the quorum this counts those that are leaving, whose successors are not whole yet.
    pub(in crate::disk) fn can_do_without(&self, test: impl Fn(&Disk) -> bool) -> bool {
        let state = self.state.read();
        let is_lost = |member: &&Member| {
            matches!(member.state, MemberState::Leaving { .. })
                && !state.present.get(&member.id).is_some_and(|disk| test(disk))
        };
        let leaving = state.roster.of_kind(DiskKind::Data).filter(is_lost).count();
        state.failing(&test).count() + leaving <= state.roster.losses_allowed()
    }

    /// Marks the pool as open. From here on, `accept_loss` and `accept_minority` no longer apply.
    pub(crate) fn finish_opening(&self) {
        self.state.write().opening = None;
    }

    /// Whether more than half of the voters pass a test.
    pub(crate) fn has_majority(&self, test: impl Fn(&Disk) -> bool) -> bool {
        let state = self.state.read();
        2 * state.count_passing(&test) > state.roster.voters().count()
    }

    /// Whether a mount of the disks that are present would need `accept_minority` to write.
    pub(crate) fn is_minority(&self) -> bool {
        let state = self.state.read();
        !state.roster.is_majority(state.count_passing(&|_| true))
    }
}
