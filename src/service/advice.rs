//! What the owner should do next. Each piece must work in the state that it is given in, and none
//! may lead to deleting the only copy of anything.

use std::fmt;

use super::report::{PoolState, Status};
use crate::backend::printable;
use crate::disk::{Absence, Errors, Foreign, MemberState, MemberStatus};
use crate::maintenance::DAMAGED_MAX;

/// Paths are in the form that `printable` gives them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Advice {
    WritesFail,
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
        beside: String,
        last_seen: String,
    },
    Unplugged(String),
    Faulted(String),
    Hung(String),
    Diverged(String),
    Foreign(String),
    BeingChanged(String),
    HadErrors(String),
    Wait,
    MakeRoom {
        fsync_fails: bool,
    },
    ChangeUnfinished,
    HeldUp(String),
    NotOnDisk(String),
}

impl fmt::Display for Advice {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WritesFail => write!(
                to,
                "More disks are away than the pool can lose, so writes fail until some return."
            ),
            Self::AcceptLoss => write!(
                to,
                "Every file can still be read. If those disks are gone for good, unmount the pool and mount it with --accept-loss, which goes on without them."
            ),
            Self::AcceptMinority => write!(
                to,
                "No majority of the disks is present, so the pool mounts read-only. Bring the others back; or if they were not written without these, unmount the pool and mount it with --accept-minority."
            ),
            Self::MountAgain => write!(
                to,
                "Disks have come back since this read-only mount began: unmount the pool, and mount it again with all of them."
            ),
            Self::MountForWriting => write!(
                to,
                "Mount the pool for writing, or run `detfs repair` while it is not mounted."
            ),
            Self::MetadataDamaged => write!(
                to,
                "Part of the metadata is unreadable or inconsistent: bring back the disks that are away, or copy out what is left with -o ro,salvage."
            ),
            Self::Salvage => write!(
                to,
                "Bring back the disks that are away; failing that, copy out what is left with -o ro,salvage."
            ),
            Self::DeleteDamaged => write!(
                to,
                "Bring back any disk that is away; failing that, delete the damaged files and restore them from a backup."
            ),
            Self::MoreDamaged => write!(to, "More files may be damaged than are listed."),
            Self::BringBack(path) => {
                write!(to, "Bring back {path}: too few disks are left to rebuild it.")
            }
            Self::RebuiltShortly(path) => {
                write!(to, "{path} is empty or gone, and is rebuilt shortly.")
            }
            Self::MountToRebuild(path) => write!(
                to,
                "Bring back {path}, or have it rebuilt by mounting the pool for writing or running `detfs repair`."
            ),
            Self::Unlisted(path) => write!(
                to,
                "The disk last seen at {path} is not among the directories given: name it, or use `detfs replace`."
            ),
            Self::Misplaced { path, beside, last_seen } => write!(
                to,
                "{path} is on the same device as {beside}, so the disk last seen at {last_seen} is not rebuilt there. Check the path and its mount; if you mean it, use `detfs replace` with that path as both OLD and NEW."
            ),
            Self::Unplugged(path) => write!(
                to,
                "Mount the disk of {path} again, or a blank one in its place, or use `detfs replace`."
            ),
            Self::Faulted(path) => write!(
                to,
                "Writes to {path} fail: check its filesystem and free space, or use `detfs replace`."
            ),
            Self::Hung(path) => write!(
                to,
                "{path} does not answer: check its cable or connection, or use `detfs replace`."
            ),
            Self::Diverged(path) => write!(
                to,
                "{path} was written apart from this pool, and may hold the only copy of some files. Mount its side with -o ro,salvage and copy those out; only then empty it to have it rebuilt."
            ),
            Self::Foreign(path) => write!(
                to,
                "{path} holds something else, which may be somebody's only copy: check the path, and put the right disk there or a blank one, or use `detfs replace`."
            ),
            Self::BeingChanged(path) => write!(
                to,
                "Files are being deleted from {path}; it is checked and repaired once that stops."
            ),
            Self::HadErrors(path) => {
                write!(to, "{path} has had errors: replace it if the counts keep rising.")
            }
            Self::Wait => {
                write!(to, "The pool is being checked and repaired; nothing needs doing.")
            }
            Self::MakeRoom { fsync_fails: false } => {
                write!(to, "Repair is waiting for room: free space on the disks, or add one.")
            }
            Self::MakeRoom { fsync_fails: true } => write!(
                to,
                "Repair is waiting for room, and fsync fails until it has some: free space on the disks, or add one."
            ),
            Self::ChangeUnfinished => write!(
                to,
                "A remove, replace or convert is unfinished. It goes on while the pool is mounted for writing and has its disks and enough room."
            ),
            Self::HeldUp(why) => write!(to, "Background work is held up: {why}."),
            Self::NotOnDisk(why) => write!(to, "The latest changes are not on disk yet: {why}."),
        }
    }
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
}

/// Chooses the advice for the pool and for each member. `changing` says whether files are being
/// deleted from a member's disk.
pub(super) fn advise(
    status: &Status,
    members: &[MemberStatus],
    facts: Facts,
    changing: impl Fn(&MemberStatus) -> bool,
) -> Vec<Advice> {
    let mut advice = for_pool(status, members, facts);
    let for_member = |member: &MemberStatus| match &member.absence {
        Some(absence) => for_absent(member, absence, facts),
        None if changing(member) && facts.writable => {
            Some(Advice::BeingChanged(printable(&member.path)))
        }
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
        _ => {}
    }
    advice
}

fn for_pool(status: &Status, members: &[MemberStatus], facts: Facts) -> Vec<Advice> {
    let is_newer = |member: &MemberStatus| member.absence == Some(Absence::Foreign(Foreign::Newer));
    if members.iter().any(is_newer) {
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
        Absence::Foreign(Foreign::Newer) => return None,
        Absence::Foreign(Foreign::Diverged) => Advice::Diverged(path),
        Absence::Foreign(Foreign::Other(_)) => Advice::Foreign(path),
        Absence::Faulted(_) => Advice::Faulted(path),
        Absence::Hung => Advice::Hung(path),
        _ if stuck => Advice::BringBack(printable(&member.last_seen_at)),
        // Its shards are being rebuilt elsewhere.
        _ if matches!(member.state, MemberState::Leaving { .. }) => return None,
        Absence::Missing if facts.writable => Advice::RebuiltShortly(path),
        Absence::Missing => Advice::MountToRebuild(path),
        Absence::Unlisted => Advice::Unlisted(path),
        Absence::Misplaced(beside) => {
            let last_seen = printable(&member.last_seen_at);
            Advice::Misplaced { path, beside: beside.clone(), last_seen }
        }
        Absence::Unplugged(_) => Advice::Unplugged(path),
    })
}
