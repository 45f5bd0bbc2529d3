//! The roster: the part of the label that is the same on every disk. The order of fields is the
//! format.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::ids::{CheckedTo, CheckpointId, DiskId, Epoch, Generation, PoolId};
use crate::backend::{MountRoot, Site, is_same_place};
use crate::code::Geometry;
use crate::crypto::Wrapping;
use crate::encoding;

pub(crate) const MEMBERS_MAX: usize = 64;
/// How many epochs a label remembers.
pub(in crate::disk) const HISTORY_MAX: usize = 256;

/// What the pool expects of a member, whether or not its disk is present.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum MemberState {
    Serving,
    /// Its shards are being moved off it, to `successor` where there is one.
    Leaving {
        successor: Option<DiskId>,
    },
    /// The pool does not count on it, so its absence is no loss: it was away for so long that its
    /// shards were rebuilt elsewhere, or it is new and has not been in service yet.
    Vacated,
}

/// What a member holds. It never changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum DiskKind {
    /// Shards and metadata.
    #[default]
    Data,
    /// The label, the index and the journal, and no shards.
    MetadataOnly,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub(crate) id: DiskId,
    pub(crate) state: MemberState,
    /// Where it was last seen.
    pub(in crate::disk) path: Vec<u8>,
    /// How many levels its path was below its mountpoint. `None` if it was on the root filesystem.
    pub(in crate::disk) mount_depth: Option<u16>,
    /// Whether the user has named it in a mount. After `add` this is false, and until then a mount
    /// looks for the disk at `path` by itself.
    pub(in crate::disk) listed: bool,
    /// The last generation it was asked to take part in.
    pub(in crate::disk) last_seen: Generation,
    /// A generation that its label is known to have reached. A disk that turns up with an older
    /// label is an old copy, since one that was only away would still have this generation.
    pub(in crate::disk) reached: Generation,
    /// Which folder of its filesystem was mounted.
    pub(in crate::disk) mount_root: MountRoot,
    /// The members that were on its drive.
    pub(in crate::disk) neighbours: Vec<DiskId>,
    /// When its folder of shards was made, if the filesystem tells.
    pub(in crate::disk) born: Option<u64>,
    /// How far its check has got, while it is in doubt. `None` if it is not in doubt.
    pub(in crate::disk) check: Option<CheckedTo>,
    /// It is in doubt for a reason that a listing of a bucket cannot settle.
    pub(in crate::disk) needs_download: bool,
    /// The owner gave it up for lost. It has no vote until it is in service again.
    pub(in crate::disk) written_off: bool,
    /// This pool is a copy, and the disk at `path` belongs to the original.
    pub(in crate::disk) path_is_originals: bool,
    /// The label has it after the roster.
    #[serde(skip)]
    pub(crate) kind: DiskKind,
}

impl Member {
    pub(in crate::disk) fn new(id: DiskId, path: &Path, site: Site, listed: bool) -> Self {
        let mut member = Self {
            id,
            state: MemberState::Serving,
            path: Vec::new(),
            mount_depth: None,
            listed,
            last_seen: Generation(0),
            reached: Generation(0),
            mount_root: MountRoot::TOP,
            neighbours: Vec::new(),
            born: None,
            check: None,
            needs_download: false,
            written_off: false,
            path_is_originals: false,
            kind: DiskKind::Data,
        };
        member.seen_at(path, site);
        member
    }

    pub(in crate::disk) fn seen_at(&mut self, path: &Path, site: Site) {
        self.move_to(path);
        self.mount_depth = site.own_mount.then_some(site.depth);
        self.mount_root = site.root;
        self.path_is_originals = false;
    }

    pub(in crate::disk) fn move_to(&mut self, path: &Path) {
        self.path = path.as_os_str().as_bytes().to_vec();
    }

    /// Where it was last seen.
    pub(crate) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    /// Whether `path` is where it was last seen.
    pub(in crate::disk) fn is_at(&self, path: &Path) -> bool {
        is_same_place(self.path(), path)
    }

    /// The mountpoint of this member's filesystem, if `path`, which is at `site`, lies below it
    /// while nothing is mounted there. `own` is the member's path with its links followed.
    pub(in crate::disk) fn bare_mountpoint_of<'a>(
        &self,
        own: &'a Path,
        path: &Path,
        site: Site,
    ) -> Option<&'a Path> {
        let point = own.ancestors().nth(self.mount_depth?.into())?;
        let depth = path.strip_prefix(point).ok()?.components().count();
        is_bare(site, u16::try_from(depth).ok()?, self.mount_root).then_some(point)
    }

    /// Whether an empty directory at `site` means that this member's filesystem is not mounted.
    pub(in crate::disk) fn is_unplugged_at(&self, site: Site) -> bool {
        self.mount_depth.is_some_and(|depth| is_bare(site, depth, self.mount_root))
    }
}

/// Whether a path that is now at `site` has lost the mount it was on, which showed the folder
/// `root` and lay `depth` levels above the path. The roots are compared because a bind mount of a
/// bare mountpoint is still a mount, but shows another folder.
pub(in crate::disk) fn is_bare(site: Site, depth: u16, root: MountRoot) -> bool {
    !site.own_mount || site.depth > depth || (site.root != root && site.root != MountRoot::TOP)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::disk) struct Roster {
    pub(in crate::disk) pool: PoolId,
    /// The last epoch under which anything may have been written to this disk.
    pub(in crate::disk) active: Epoch,
    /// The latest epochs that were begun, ascending.
    pub(in crate::disk) history: Vec<Epoch>,
    /// Metadata older than this is stale, even if nothing newer can be found.
    pub(in crate::disk) floor: CheckpointId,
    /// The geometry of new stripes. The label has its layout among the feature flags.
    #[serde(with = "encoding::geometry_bytes")]
    pub(in crate::disk) geometry: Geometry,
    pub(in crate::disk) next_disk: DiskId,
    pub(in crate::disk) members: Vec<Member>,
    /// The pool was closed in this epoch, so no disk can have been written since without a mount.
    pub(in crate::disk) closed: bool,
    /// Stripes may be compressed. The label has it among its feature flags, and it is never cleared.
    #[serde(skip)]
    pub(in crate::disk) compressed: bool,
    /// The metadata-only members that take quick commits, ascending. The label has them after the
    /// roster.
    #[serde(skip)]
    pub(in crate::disk) quick_disks: Vec<DiskId>,
    /// The master key of an encrypted pool. The label has it after the roster.
    #[serde(skip)]
    pub(in crate::disk) wrapping: Option<Wrapping>,
}

impl Roster {
    pub(in crate::disk) fn generation(&self) -> Generation {
        self.history.last().unwrap_or(&self.active).generation
    }

    /// Orders labels: the one with the greater rank is the newer.
    pub(in crate::disk) fn rank(&self) -> (Epoch, Generation) {
        (self.active, self.generation())
    }

    pub(in crate::disk) fn member(&self, id: DiskId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub(in crate::disk) fn member_mut(&mut self, id: DiskId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.id == id)
    }

    /// The members of one kind, ascending.
    pub(in crate::disk) fn of_kind(&self, kind: DiskKind) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.kind == kind)
    }

    /// Whether a disk that was last written in the epoch `theirs` is part of this history, rather
    /// than written apart from it. An epoch too old for `history` to hold is accepted if the member
    /// took part in that generation or a later one.
    pub(in crate::disk) fn descends_from(&self, disk: DiskId, theirs: Epoch) -> bool {
        let forgotten =
            self.history.first().is_some_and(|oldest| theirs.generation < oldest.generation);
        let vouched = self.member(disk).is_some_and(|member| theirs.generation <= member.last_seen);
        self.history.contains(&theirs) || (forgotten && vouched)
    }

    /// Merges in the epochs that another label of the same history lists.
    pub(in crate::disk) fn learn_from(&mut self, other: &Self) {
        self.compressed |= other.compressed;
        self.history.extend(&other.history);
        self.history.sort_unstable();
        self.history.dedup();
        self.history.drain(..self.history.len().saturating_sub(HISTORY_MAX));
    }
}
