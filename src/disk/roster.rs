//! The roster: the part of the label that is the same on every disk. The order of fields is the
//! format.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::backend::{MountRoot, Site};
use super::ids::{CheckedTo, CheckpointId, DiskId, Epoch, Generation, PoolId};
use crate::code::Geometry;
use crate::encoding;

pub(crate) const MEMBERS_MAX: usize = 64;
/// How many epochs a label remembers.
pub(super) const HISTORY_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    Serving,
    /// Being emptied, by preference onto its successor.
    Leaving {
        successor: Option<DiskId>,
    },
    /// Its absence costs nothing: it was away for so long that its shards were rebuilt elsewhere,
    /// or it is new and has not been in service yet.
    Vacated,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) id: DiskId,
    pub(crate) role: Role,
    /// Where it was last seen.
    pub(super) path: Vec<u8>,
    /// How far below its mountpoint it lay, if it stood on a mount of its own.
    pub(super) mount_depth: Option<u16>,
    /// False from `add` until the user first names it in a mount; till then `path` is tried.
    pub(super) listed: bool,
    /// The last generation it was asked to take part in.
    pub(super) last_seen: Generation,
    /// A generation that its label is known to have reached. A disk whose label has not is an old
    /// copy, whereas one that was only away has all that it was ever known to have.
    pub(super) reached: Generation,
    /// Which folder of its filesystem was mounted.
    pub(super) mount_root: MountRoot,
    /// The members that were on its drive.
    pub(super) neighbours: Vec<DiskId>,
    /// When its folder of shards was made, if the filesystem tells.
    pub(super) born: Option<u64>,
    /// Set from a sign that the disk was tampered with, until all of it has been checked.
    pub(super) check: Option<CheckedTo>,
    /// The owner gave it up for lost. It has no vote until it is in service again.
    pub(super) written_off: bool,
    /// This pool is a copy, and the disk at `path` belongs to the original.
    pub(super) path_is_originals: bool,
}

impl Member {
    pub(super) fn new(id: DiskId, path: &Path, site: Site, listed: bool) -> Self {
        let mut member = Self {
            id,
            role: Role::Serving,
            path: Vec::new(),
            mount_depth: None,
            listed,
            last_seen: Generation(0),
            reached: Generation(0),
            mount_root: MountRoot::TOP,
            neighbours: Vec::new(),
            born: None,
            check: None,
            written_off: false,
            path_is_originals: false,
        };
        member.seen_at(path, site);
        member
    }

    pub(super) fn seen_at(&mut self, path: &Path, site: Site) {
        self.path = path.as_os_str().as_bytes().to_vec();
        self.mount_depth = site.own_mount.then_some(site.depth);
        self.mount_root = site.root;
        self.path_is_originals = false;
    }

    /// Where it was last seen.
    pub(crate) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    /// Whether an empty directory at `site` is only what lay beneath this member's filesystem.
    pub(super) fn is_unplugged_at(&self, site: Site) -> bool {
        self.mount_depth.is_some_and(|depth| is_bare(site, depth, self.mount_root))
    }

    /// Whether it counts toward the quorum. A commit goes to more voters than the parity, so it is
    /// on one of any set that lacks no more voters than that. A disk that is leaving has no vote,
    /// or it and its successor would be two losses.
    pub(super) fn votes(&self) -> bool {
        self.role == Role::Serving && !self.written_off
    }
}

/// Whether `site` is what lies beneath a mount that showed `root`, and had the path `depth` levels
/// below it. A bind mount of a bare mountpoint is still a mount, but of another folder.
pub(super) fn is_bare(site: Site, depth: u16, root: MountRoot) -> bool {
    !site.own_mount || site.depth > depth || (site.root != root && site.root != MountRoot::TOP)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) pool: PoolId,
    /// The last epoch under which anything may have been written to this disk.
    pub(super) active: Epoch,
    /// The latest epochs that were begun, ascending.
    pub(super) history: Vec<Epoch>,
    /// Metadata older than this is stale, even if nothing newer can be found.
    pub(super) floor: CheckpointId,
    /// The geometry of new stripes.
    #[serde(with = "encoding::geometry_bytes")]
    pub(super) geometry: Geometry,
    pub(super) next_disk: DiskId,
    pub(super) members: Vec<Member>,
    /// The pool was closed in this epoch, so no disk can have been written since without a mount.
    pub(super) closed: bool,
}

impl Roster {
    pub(super) fn generation(&self) -> Generation {
        self.history.last().unwrap_or(&self.active).generation
    }

    /// Of two labels, the one with the greater rank knows more.
    pub(super) fn rank(&self) -> (Epoch, Generation) {
        (self.active, self.generation())
    }

    pub(super) fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub(super) fn member_mut(&mut self, id: DiskId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    pub(super) fn voters(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.votes())
    }

    /// How many voters may be away while the pool is written.
    pub(super) fn losses_allowed(&self) -> usize {
        self.geometry.parity().min(self.voters().count().saturating_sub(1))
    }

    /// Whether so many voters can be sure that the others were not written without them.
    ///
    /// The others cannot have been mounted, if these are a majority. But a pool that is mounted
    /// goes on with all but `parity` of its disks, which may be fewer than half.
    pub(super) fn is_majority(&self, present: usize) -> bool {
        2 * present > self.voters().count() && (self.closed || present > self.losses_allowed())
    }

    /// Whether all that was ever written to a disk, last in this epoch, is part of our history.
    pub(super) fn descends_from(&self, disk: DiskId, theirs: Epoch) -> bool {
        let forgotten =
            self.history.first().is_some_and(|oldest| theirs.generation < oldest.generation);
        let vouched = self.member(disk).is_some_and(|member| theirs.generation <= member.last_seen);
        self.history.contains(&theirs) || (forgotten && vouched)
    }

    /// Takes note of the epochs that another label of the same history has heard of.
    pub(super) fn learn_from(&mut self, other: &Self) {
        self.history.extend(&other.history);
        self.history.sort_unstable();
        self.history.dedup();
        self.history.drain(..self.history.len().saturating_sub(HISTORY_MAX));
    }
}
