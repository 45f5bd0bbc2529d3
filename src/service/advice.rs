//! What the owner should do next. Each piece must work in the state that it is given in, and none
//! may lead to deleting the only copy of anything. `wording` puts the pieces into sentences.

use super::report::{PoolState, Status};
use crate::backend::printable;
use crate::disk::{Absence, Errors, Foreign, MemberState, MemberStatus};
use crate::maintenance::DAMAGED_MAX;

/// Paths are in the form that `printable` gives them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    WritesFail,
    /// Another machine has so many of the disks that this mount is of no more use.
    TakenOver,
    /// Too many disks are away to write, but no file is lost.
    AcceptLoss,
    AcceptMinority,
    /// Disks have come back since this read-only mount began, so a new mount could do more.
    MountAgain,
    MountForWriting,
    MetadataDamaged,
    Salvage,
    DeleteDamaged,
    MoreDamaged,
    /// The disk is away, and nothing but its return helps as the pool is now.
    BringBack(String),
    RebuiltShortly(String),
    /// The disk is blank, and would be rebuilt if the pool were open for writing.
    MountToRebuild(String),
    Unlisted(String),
    Misplaced {
        path: String,
        /// The disk whose device it shares, or `None` for a new prefix.
        beside: Option<String>,
        last_seen: String,
    },
    Unplugged(String),
    Faulted(String),
    Hung(String),
    Diverged(String),
    /// The disk was written apart, and this side cannot stand by itself.
    DivergedAndNeeded(String),
    Foreign(String),
    BeingChanged(String),
    /// Part of the disk is a mount of another drive.
    Split(String),
    HadErrors(String),
    Wait,
    MakeRoom {
        fsync_fails: bool,
    },
    /// Nothing is wrong, but there is next to no room for new data.
    Full,
    ChangeUnfinished,
    HeldUp(String),
    NotOnDisk(String),
}

/// What the advice depends on, beside the status and the members.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    /// Changes can be made durable at present.
    pub(super) writable: bool,
    /// No more voters are away than the pool may lose.
    pub(super) quorum: bool,
    /// Mounting these disks for writing would take `--accept-minority`.
    pub(super) minority: bool,
    /// The pool was to be opened for writing, whether or not it was.
    pub(super) meant_to_write: bool,
    /// The census is current, so that a file which is not named as damaged is whole.
    pub(super) counted: bool,
    pub(super) metadata_damaged: bool,
    /// Some stripe lacks a shard.
    pub(super) lacking: bool,
    pub(super) fsync_fails: bool,
    pub(super) full: bool,
}

/// Chooses the advice for the pool and for each member. `changing` says whether files are being
/// deleted from a member's disk.
pub(super) fn advise(
    status: &Status,
    members: &[MemberStatus],
    facts: Facts,
    changing: impl Fn(&MemberStatus) -> bool,
) -> Vec<Advice> {
    if !facts.writable && members.iter().any(|member| holds(member, Foreign::TakenOver)) {
        return vec![Advice::TakenOver];
    }
    let mut advice = for_pool(status, members, facts);
    let stands = facts.quorum && !facts.metadata_damaged && (facts.writable || status.read_only);
    let for_member = |member: &MemberStatus| match &member.absence {
        Some(Absence::Foreign(Foreign::Diverged)) if !stands => {
            Some(Advice::DivergedAndNeeded(printable(&member.path)))
        }
        Some(absence) => for_absent(member, absence, facts),
        None if changing(member) && facts.writable => {
            Some(Advice::BeingChanged(printable(&member.path)))
        }
        None if member.disk.as_ref().is_some_and(|disk| disk.is_split()) => {
            Some(Advice::Split(printable(&member.path)))
        }
        // Any outage makes requests fail, and that is no reason to replace a store.
        None if member.store_counts.is_some() && member.errors.checksum == 0 => None,
        None => {
            (member.errors != Errors::default()).then(|| Advice::HadErrors(printable(&member.path)))
        }
    };
    advice.extend(members.iter().filter_map(for_member));
    let is_needed = |member: &&MemberStatus| member.state == MemberState::Serving;
    let all_there = members.iter().filter(is_needed).all(|member| member.absence.is_none());
    match status.state {
        PoolState::Repairing if all_there => advice.push(Advice::Wait),
        PoolState::Degraded if all_there && status.read_only && !facts.meant_to_write => {
            advice.push(Advice::MountForWriting)
        }
        PoolState::Degraded if all_there && facts.lacking && !status.read_only => {
            advice.push(Advice::MakeRoom { fsync_fails: facts.fsync_fails })
        }
        PoolState::Healthy if facts.full => advice.push(Advice::Full),
        _ => {}
    }
    advice
}

fn holds(member: &MemberStatus, what: Foreign) -> bool {
    member.absence == Some(Absence::Foreign(what))
}

fn for_pool(status: &Status, members: &[MemberStatus], facts: Facts) -> Vec<Advice> {
    if members.iter().any(|member| holds(member, Foreign::Newer)) {
        return vec![Advice::MountAgain];
    }
    let (stopped, damaged) = (!facts.writable && !status.read_only, status.damaged_file_count > 0);
    let is_whole = facts.counted && !damaged && !facts.metadata_damaged;
    let conditions = [
        (stopped, Advice::WritesFail),
        ((stopped || !facts.quorum) && is_whole, Advice::AcceptLoss),
        (status.read_only && facts.quorum && facts.minority, Advice::AcceptMinority),
        (status.read_only && facts.meant_to_write && !facts.minority, Advice::MountAgain),
        (facts.metadata_damaged, Advice::MetadataDamaged),
        (damaged && !facts.quorum, Advice::Salvage),
        // The files that were named before a disk came back may be whole now.
        (damaged && facts.quorum, if facts.counted { Advice::DeleteDamaged } else { Advice::Wait }),
        (status.damaged_files.len() >= DAMAGED_MAX, Advice::MoreDamaged),
    ];
    conditions.into_iter().filter_map(|(holds, advice)| holds.then_some(advice)).collect()
}

fn for_absent(member: &MemberStatus, absence: &Absence, facts: Facts) -> Option<Advice> {
    let path = printable(&member.path);
    // `detfs replace` and rebuilding both need a pool that can be written.
    let stuck = !facts.writable && (!facts.quorum || facts.minority);
    Some(match absence {
        Absence::Foreign(Foreign::Newer) | Absence::Waiting => return None,
        Absence::Foreign(Foreign::Diverged) => Advice::Diverged(path),
        // Its shards are being rebuilt elsewhere.
        _ if !stuck && matches!(member.state, MemberState::Leaving { .. }) => return None,
        Absence::Foreign(Foreign::Other(_) | Foreign::Backup | Foreign::TakenOver) => {
            Advice::Foreign(path)
        }
        Absence::Faulted(_) if !member.is_cut_off() => Advice::Faulted(path),
        Absence::Hung => Advice::Hung(path),
        _ if stuck => Advice::BringBack(printable(&member.last_seen_at)),
        Absence::Missing if facts.writable => Advice::RebuiltShortly(path),
        Absence::Missing => Advice::MountToRebuild(path),
        Absence::Unlisted => Advice::Unlisted(path),
        Absence::Misplaced(beside) => {
            let last_seen = printable(&member.last_seen_at);
            Advice::Misplaced { path, beside: beside.clone(), last_seen }
        }
        Absence::Unplugged(_) | Absence::Refused(_) | Absence::Faulted(_) => {
            Advice::Unplugged(path)
        }
    })
}
