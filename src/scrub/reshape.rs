//! Changes to the pool: `add`, `remove`, `replace` and `convert`.
//!
//! Each checks that the data will fit, and records the wish. The scrubber does the rest.

use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use super::board::Board;
use super::census::Census;
use super::plan::{Standing, symbol_room};
use super::service::Service;
use super::shape::Shape;
use crate::disk::{DiskId, Role, Seat, Space, printable};
use crate::error::{Error, Result};
use crate::meta::Upkeep;
use crate::size::size;
use crate::stripe::{Claim, Store, stripe_capacity};
use crate::volume::{Commit, Volume};

/// The capacities of the disks that would stay in use.
fn sizes_without(volume: &Volume, census: &Census, leaving: Option<DiskId>) -> Vec<u64> {
    volume.measure();
    let disks = census.capacities(volume).into_iter();
    disks.filter(|(disk, _)| Some(*disk) != leaving).map(|(_, size)| size).collect()
}

/// The space of a path that is to be a disk, once it has its copy of the index. Refuses one that
/// would have no room for shards then: it would fail, and count as a lost disk.
fn room_beside_index(volume: &Volume, path: &Path) -> Result<Space> {
    let space = volume.disks.appraise(path)?;
    let index = volume.meta.log().index_bytes() + volume.meta.backlog().overlay_bytes as u64;
    let left = Space { free: space.free.saturating_sub(index), ..space };
    if space.total > 0 && volume.store.room(left, Claim::User).free == 0 {
        let reserve = space.total - volume.store.room(space, Claim::User).total;
        return Err(Error::Refused(format!(
            "{} has {} free, and every disk needs {} for the index and {} of reserve before it takes any data: give a larger disk",
            printable(path),
            size(space.free),
            size(index),
            size(reserve)
        )));
    }
    Ok(left)
}

fn require_room_without(census: &Census, sizes: &[u64], name: &str) -> Result<()> {
    let width = census.widest.max(census.situation.geometry.n());
    let (needed, available) = (census.shard_bytes(), stripe_capacity(sizes, width));
    if sizes.len() < width {
        Err(Error::Refused(format!(
            "without {name} there would be {} working disks, and stripes are {width} wide: use `detfs replace`, or `detfs convert --width` first",
            sizes.len()
        )))
    } else if needed > available {
        Err(Error::Refused(format!(
            "the pool's shards take {}, and without {name} there is room for {}: add a disk or delete files first",
            size(needed),
            size(available)
        )))
    } else {
        Ok(())
    }
}

impl Service {
    /// Makes a change while the scrubber stands still, with a census of every stripe there is.
    fn reshape(&self, change: impl FnOnce(&Volume, &Census) -> Result<()>) -> Result<()> {
        let volume = &*self.board.volume;
        self.watch(volume.settings.grace)?;
        self.require_writable()?;
        // With too few disks to seal anything, this change may be what brings enough.
        let seal_all = || match volume.seal_all() {
            Err(Error::NoSpace) if !self.board.situation().is_whole() => Ok(()),
            other => other,
        };
        let mut scrubber = self.scrubber();
        seal_all()?;
        while volume.free_stripes()? {}
        change(volume, &*scrubber.take_census(&self.board, self.board.situation())?)?;
        // Stripes that were placed before the change must be among those the next census sees.
        seal_all()?;
        drop(scrubber);
        self.wake();
        Ok(())
    }

    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        self.reshape(|volume, _| {
            room_beside_index(volume, path)?;
            ask_for_rebalance(volume)?;
            enlist(volume, path, None)
        })
    }

    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        self.reshape(|volume, census| {
            let member = volume.disks.member_at(path)?.member;
            if member.role != Role::Vacated {
                let sizes = sizes_without(volume, census, Some(member.id));
                require_room_without(census, &sizes, &printable(path))?;
            }
            drain(volume, member.id, None)
        })
    }

    pub(crate) fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.reshape(|volume, census| {
            let Seat { member, disk, space: old_space, .. } = volume.disks.member_at(old)?;
            if disk.is_none()
                && volume.disks.member_at(new).is_ok_and(|seat| seat.member.id == member.id)
            {
                return volume.reconfigure(|disks| disks.rebuild_at(member.id, new));
            }
            let space = room_beside_index(volume, new)?;
            let (needed, room) = (census.load(member.id).bytes, symbol_room(volume, space));
            let sizes = [sizes_without(volume, census, Some(member.id)), vec![room]].concat();
            if needed > room && require_room_without(census, &sizes, "").is_err() {
                return Err(Error::Refused(format!(
                    "{} holds {} of shards, and {} has room for {}: give a larger disk",
                    printable(old),
                    size(needed),
                    printable(new),
                    size(room)
                )));
            }
            // A larger disk's room is of no use until the others have some too.
            if space.total > old_space.total && sizes.len() > census.situation.geometry.n() {
                ask_for_rebalance(volume)?;
            }
            enlist(volume, new, Some(member.id))
        })
    }

    pub(crate) fn convert(&self, shape: Shape) -> Result<()> {
        self.reshape(|volume, census| {
            if !census.situation.is_whole() {
                return Err(Error::Refused("a disk is away, and converted stripes would be short of a shard: bring it back, replace it or remove it first".into()));
            }
            let sizes = sizes_without(volume, census, None);
            let geometry = shape.applied_to(census.situation.geometry, sizes.len())?;
            let (needed, available) = (volume.totals()?.live, Store::user_bytes(&sizes, geometry));
            if needed > available {
                return Err(Error::Refused(format!(
                    "the pool holds {}, and at {geometry} has room for {}: add a disk or delete files first",
                    size(needed),
                    size(available)
                )));
            }
            volume.reconfigure(|disks| {
                disks.set_geometry(geometry);
                Ok(())
            })
        })
    }
}

fn ask_for_rebalance(volume: &Volume) -> Result<()> {
    volume.maintain(|transaction| {
        transaction.modify(&(), |upkeep: &mut Upkeep| upkeep.rebalance = true)
    })?;
    volume.commit(Commit::Sync)
}

/// Takes in a new disk, and takes that back if the disk turns out not to work.
fn enlist(volume: &Volume, path: &Path, replaces: Option<DiskId>) -> Result<()> {
    let id = volume.reconfigure(|disks| disks.enlist(path, replaces.is_some()))?;
    if volume.disks.get(id).is_some_and(|disk| disk.is_in_service()) {
        return replaces.map_or(Ok(()), |old| drain(volume, old, Some(id)));
    }
    dismiss(volume, id)?;
    Err(Error::Refused(format!(
        "cannot write to {}: check that it is writable and has room",
        printable(path)
    )))
}

/// Has a member emptied. One that is vacated goes at once, as a leaving one would count as lost.
fn drain(volume: &Volume, id: DiskId, successor: Option<DiskId>) -> Result<()> {
    let is_vacated = |seat: &Seat| seat.member.id == id && seat.member.role == Role::Vacated;
    let disk = volume.reconfigure(|disks| {
        if disks.seats().iter().any(is_vacated) {
            return Ok(disks.dismiss(id));
        }
        disks.set_role(id, Role::Leaving { successor });
        Ok(None)
    })?;
    disk.iter().for_each(|disk| volume.disks.erase(disk));
    Ok(())
}

/// Drops a member for good.
fn dismiss(volume: &Volume, id: DiskId) -> Result<()> {
    let disk = volume.reconfigure(|disks| Ok(disks.dismiss(id)))?;
    volume.store.close_shards();
    volume.meta.forget_lost_disks();
    disk.iter().for_each(|disk| volume.disks.erase(disk));
    Ok(())
}

/// Dismisses a leaving disk, or writes off an overdue one, once no stripe names it. Returns whether
/// there was such a disk.
pub(super) fn retire_empty_disks(board: &Board, census: &Census) -> Result<bool> {
    let (volume, situation) = (&*board.volume, &census.situation);
    let serving = situation
        .members
        .values()
        .filter(|standing| standing.serving && standing.role == Role::Serving)
        .count();
    let retirable = |id: DiskId, standing: &Standing| {
        situation.is_leaving(id)
            || (standing.overdue
                && standing.role == Role::Serving
                && serving >= situation.geometry.n())
    };
    let empty = situation
        .members
        .iter()
        .find(|(id, standing)| retirable(**id, standing) && census.load(**id).bytes == 0);
    // Its copy of the index is given up with it.
    let Some((&id, _)) =
        empty.filter(|_| volume.meta.incomplete_mirrors().iter().all(|disk| !disk.is_in_service()))
    else {
        return Ok(false);
    };
    volume.seal_all()?;
    if Census::take(volume, situation.clone(), &[], &board.stopping)?.load(id).bytes > 0 {
        volume.store.recount.store(true, SeqCst);
        return Ok(false);
    }
    volume.commit(Commit::Periodic)?;
    if situation.is_leaving(id) {
        dismiss(volume, id)?;
        log::info!("disk {id} has left the pool");
    } else {
        volume.reconfigure(|disks| {
            disks.set_role(id, Role::Vacated);
            Ok(())
        })?;
        log::info!("the shards of disk {id} are now on the other disks");
    }
    Ok(true)
}
