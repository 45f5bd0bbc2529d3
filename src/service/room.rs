//! How much room each disk has for shards, and which disks keep the others' room from being used.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

use super::handle::Service;
use crate::crypto::SecretPrint;
use crate::disk::MemberStatus;
use crate::stripe::{AllocationClass, stripe_level};

/// Disks are named as the limit once this fraction of all the disks' space is out of reach.
const STRANDED_SHARE: u64 = 20;

/// What it takes to predict the pool's free space as other files come and go on its disks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Rooms {
    pub(crate) width: usize,
    /// The bytes that each of a stripe's disks takes for a byte of data.
    pub(crate) shard_share: f64,
    /// Each disk's path, and its free space less its reserve, which may be negative.
    pub(crate) disks: Vec<(OsString, i64)>,
    /// The files that may open the pool, and so must never be moved into it.
    pub(crate) key_files: Vec<OsString>,
    /// Those of their secrets, by which a copy or a renamed file is known.
    pub(crate) key_prints: Vec<SecretPrint>,
    /// The paths of all disks that are present, whether or not they take shards.
    pub(crate) members: Vec<OsString>,
}

fn takes_shards(member: &&MemberStatus) -> bool {
    member.disk.is_some() && member.takes_shards()
}

impl Service {
    pub(crate) fn rooms(&self) -> Rooms {
        let (disks, store) = (self.volume.disks(), self.volume.store());
        self.volume.gauge().measure();
        let room = |member: &MemberStatus| {
            let space = member.space;
            let reserve = space.total - store.room(space, AllocationClass::User).total;
            (member.path.clone().into(), (space.free as i64).saturating_sub_unsigned(reserve))
        };
        let geometry = disks.geometry();
        let key_prints = self.key_prints.lock().clone();
        let present = disks.members().into_iter().filter(|member| member.disk.is_some());
        Rooms {
            width: geometry.n(),
            shard_share: geometry.space_factor() / geometry.n() as f64 / store.symbol_share(),
            disks: disks.members().iter().filter(takes_shards).map(room).collect(),
            key_files: self.key_files.lock().iter().map(Into::into).collect(),
            key_prints,
            members: present.map(|member| member.path.into()).collect(),
        }
    }

    /// The disks that will be full while the others still have much room, if there are any.
    pub(super) fn limiting_disks(&self, members: &[MemberStatus]) -> Vec<u16> {
        let takers: Vec<&MemberStatus> = members.iter().filter(takes_shards).collect();
        let room = |member: &&MemberStatus| {
            self.volume.store().room(member.space, AllocationClass::User).free
        };
        let rooms: Vec<u64> = takers.iter().map(room).collect();
        let level = stripe_level(&rooms, self.volume.disks().geometry().n().min(rooms.len()));
        let stranded: u128 = rooms.iter().map(|room| u128::from(room.saturating_sub(level))).sum();
        let total: u128 = takers.iter().map(|member| u128::from(member.space.total)).sum();
        if stranded <= total / u128::from(STRANDED_SHARE) {
            return Vec::new();
        }
        let fills = |member: &&MemberStatus| room(member) <= level + member.space.total / 100;
        takers.into_iter().filter(fills).map(|member| member.id.0).collect()
    }
}
