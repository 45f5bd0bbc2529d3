//! The label: which pool a directory belongs to, which disk it is, and what the pool looks like.
//!
//! The envelope (magic, checksum, version) is the same in every format version, so that a newer
//! pool is told apart from a damaged one. The two copies are overwritten in place, one after the
//! other, so a power cut leaves at least one.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::backend::{Directory, Open, Site};
use super::buffer::PAGE_BYTES;
use super::names;
use crate::checksum::Place;
use crate::code::Geometry;
use crate::encoding::{self, RECORD_LIMIT_BYTES};

pub(super) const FORMAT_VERSION: u32 = 1;
pub(crate) const MEMBERS_MAX: usize = 64;
/// How many epochs a label remembers.
pub(super) const HISTORY_MAX: usize = 256;
pub(super) const MAGIC: &[u8; 8] = b"detfs\0\r\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PoolId(pub(crate) u64);

impl PoolId {
    pub(crate) fn place(self) -> Place {
        Place::TOP.at(self.0)
    }
}

impl fmt::Display for PoolId {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(to, "{:016x}", self.0)
    }
}

/// A member of the pool. A directory that is rebuilt keeps its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct DiskId(pub(crate) u16);

impl fmt::Display for DiskId {
    fn fmt(&self, to: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(to)
    }
}

/// Counts up at each mount and each change in the set of disks being written.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub(crate) struct Generation(pub(crate) u32);

/// A generation, told apart from the same number in a history that went another way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub(super) generation: Generation,
    pub(super) nonce: u32,
}

/// Orders the states of the metadata: by the mount that wrote them, then within that mount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CheckpointId {
    pub(crate) mount: Generation,
    pub(crate) count: u32,
}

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
        };
        member.seen_at(path, site);
        member
    }

    pub(super) fn seen_at(&mut self, path: &Path, site: Site) {
        self.path = path.as_os_str().as_bytes().to_vec();
        self.mount_depth = site.own_mount.then_some(site.depth);
    }

    pub(super) fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    /// Whether an empty directory at `site` is only what lay beneath this member's filesystem.
    pub(super) fn is_unplugged_at(&self, site: Site) -> bool {
        self.mount_depth.is_some_and(|depth| site.depth > depth || !site.own_mount)
    }
}

/// The part of the label that is the same on every disk.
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

    /// The members whose absence costs redundancy.
    pub(super) fn needed(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.role != Role::Vacated)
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Label {
    pub(super) disk: DiskId,
    pub(super) roster: Roster,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum BadLabel {
    Damaged,
    Newer(u32),
}

impl Label {
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [MAGIC.as_slice(), &[0; 8], &FORMAT_VERSION.to_le_bytes()].concat();
        encoding::encode_into(self, &mut bytes);
        Place::TOP.stamp(&mut bytes[MAGIC.len()..]);
        bytes
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self, BadLabel> {
        let verified = bytes.strip_prefix(MAGIC).and_then(|rest| Place::TOP.verify(rest));
        let (version, body) =
            verified.and_then(<[u8]>::split_first_chunk).ok_or(BadLabel::Damaged)?;
        match u32::from_le_bytes(*version) {
            FORMAT_VERSION => {
                encoding::decode(body).filter(Self::is_sound).ok_or(BadLabel::Damaged)
            }
            version => Err(BadLabel::Newer(version)),
        }
    }

    fn is_sound(&self) -> bool {
        let roster = &self.roster;
        // A pool at the limit has one member more while a disk is being replaced.
        roster.members.len() <= MEMBERS_MAX + 1
            && roster.members.is_sorted_by(|one, next| one.id < next.id)
            && roster.member(self.disk).is_some()
            && roster.history.is_sorted()
    }

    /// Reads one copy. A copy that is gone is as damaged as one that is wrong.
    pub(super) fn read(
        directory: &dyn Directory,
        name: &str,
    ) -> io::Result<Result<Self, BadLabel>> {
        let file = match directory.open(name, Open::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Err(BadLabel::Damaged));
            }
            other => other?,
        };
        file.drop_cache()?;
        let mut bytes = vec![0; file.size()?.min(RECORD_LIMIT_BYTES as u64) as usize];
        let length = file.read_at(&mut bytes, 0)?;
        Ok(Self::parse(&bytes[..length]))
    }

    pub(super) fn write(&self, directory: &dyn Directory) -> io::Result<()> {
        let bytes = self.to_bytes();
        // If only one copy is good, it must not be the one at risk first.
        let mut order = names::LABELS;
        if !matches!(Self::read(directory, order[1]), Ok(Ok(_))) {
            order.reverse();
        }
        for name in order {
            let file = directory.open(name, Open::Write)?;
            // A sector that cannot be read can be written only whole.
            let end = file.size()?.min(bytes.len().next_multiple_of(PAGE_BYTES) as u64) as usize;
            file.write_at(&[&bytes, &vec![0; end.saturating_sub(bytes.len())]], 0)?;
            file.resize(bytes.len() as u64)?;
            file.sync()?;
        }
        Ok(())
    }
}
