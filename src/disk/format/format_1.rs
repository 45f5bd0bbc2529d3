//! Reads the label of format 1. All else on such a disk is valid in format 2 as it is, so a pool
//! migrates by having its labels written, which every mount for writing does.

use std::path::Path;

use serde::Deserialize;

use super::ids::{CheckpointId, DiskId, Epoch, Generation, PoolId};
use super::roster::{DiskKind, Member, MemberState, Roster};
use crate::backend::MountRoot;
use crate::code::Geometry;
use crate::encoding;

#[derive(Deserialize)]
struct OldMember {
    id: DiskId,
    state: MemberState,
    path: Vec<u8>,
    mount_depth: Option<u16>,
    listed: bool,
    last_seen: Generation,
}

#[derive(Deserialize)]
struct OldLabel {
    disk: DiskId,
    pool: PoolId,
    active: Epoch,
    history: Vec<Epoch>,
    floor: CheckpointId,
    #[serde(with = "encoding::geometry_bytes")]
    geometry: Geometry,
    next_disk: DiskId,
    members: Vec<OldMember>,
}

/// What format 1 did not record is inferred where it can be, and else left as unknown.
pub(in crate::disk) fn decode_label(body: &[u8]) -> Option<(DiskId, Roster)> {
    let OldLabel { disk, pool, active, history, floor, geometry, next_disk, members } =
        encoding::decode(body)?;
    let upgrade = |OldMember { id, state, path, mount_depth, listed, last_seen }| Member {
        id,
        state,
        path,
        mount_depth,
        listed,
        last_seen,
        // A member of the active epoch is known to have its label, since a disk that fails to take
        // a label is left out of the next epoch.
        reached: if last_seen == active.generation { last_seen } else { Generation(0) },
        mount_root: MountRoot::TOP,
        neighbours: Vec::new(),
        born: None,
        check: None,
        needs_download: false,
        written_off: false,
        path_is_originals: false,
        kind: DiskKind::Data,
    };
    let mut members: Vec<Member> = members.into_iter().map(upgrade).collect();
    let points: Vec<_> =
        members.iter().map(|member| (member.id, mountpoint(member).to_owned())).collect();
    for (member, (_, own)) in members.iter_mut().zip(&points) {
        let beside = points.iter().filter(|(id, point)| *id != member.id && point == own);
        member.neighbours = beside.map(|(id, _)| *id).collect();
    }
    let roster = Roster {
        pool,
        active,
        history,
        floor,
        geometry,
        next_disk,
        members,
        closed: false,
        compressed: false,
        quick_disks: Vec::new(),
        wrapping: None,
    };
    Some((disk, roster))
}

fn mountpoint(member: &Member) -> &Path {
    let point = member.mount_depth.and_then(|depth| member.path().ancestors().nth(depth.into()));
    point.unwrap_or(Path::new("/"))
}
