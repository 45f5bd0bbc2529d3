//! Changes to the pool: `add`, `remove`, `replace` and `convert`.
//!
//! Each checks that the data will fit, and records the change. The background tasks move the data.

use std::path::Path;

use super::handle::Service;
use super::shape::Shape;
use crate::backend::{Space, is_url, printable};
use crate::disk::{DiskId, DiskKind, MemberState, MemberStatus};
use crate::error::{Error, Result};
use crate::maintenance::Census;
use crate::size::size;
use crate::stripe::{AllocationClass, Compression, Store, stripe_capacity};
use crate::volume::{Commit, Volume};

pub(crate) const NOTHING_TO_CONVERT: &str =
    "say what to change: --parity, --mode, --width or --layout";
/// What a metadata-only disk needs for its labels and its ballast.
const METADATA_SPARE_BYTES: u64 = 1 << 20;

/// The capacities of the disks that would stay in use.
fn sizes_without(volume: &Volume, census: &Census, leaving: Option<DiskId>) -> Vec<u64> {
    volume.gauge().measure();
    let disks = census.capacities(volume).into_iter();
    disks.filter(|(disk, _)| Some(*disk) != leaving).map(|(_, size)| size).collect()
}

/// The space of a path that is to be a disk, once it has its copy of the index. Refuses one that
/// would have no room for shards then: it would fail, and count as a lost disk.
fn room_beside_index(volume: &Volume, path: &Path) -> Result<Space> {
    let space = volume.disks().appraise(path)?;
    let index = volume.index_bytes();
    let left = Space { free: space.free.saturating_sub(index), ..space };
    if space.total > 0 && volume.store().room(left, AllocationClass::User).free == 0 {
        let reserve = space.total - volume.store().room(space, AllocationClass::User).total;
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

/// Refuses a path that is no use as a metadata-only disk. A checkpoint may copy the whole index,
/// and needs both journals.
fn require_room_for_metadata(volume: &Volume, path: &Path) -> Result<()> {
    if is_url(path) {
        return Err(Error::Refused(format!(
            "{} is a bucket, and a metadata-only disk is there to be fast: give a directory on an SSD",
            printable(path)
        )));
    }
    let space = volume.disks().appraise(path)?;
    let needed =
        2 * (volume.index_bytes() + volume.gauge().journal_limit() as u64) + METADATA_SPARE_BYTES;
    if space.total > 0 && space.free < needed {
        return Err(Error::Refused(format!(
            "{} has {} free, and a metadata-only disk needs {} for the index and the journal: give a larger disk",
            printable(path),
            size(space.free),
            size(needed)
        )));
    }
    Ok(())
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
    /// Makes a change with background work paused. All stripes are sealed first, so that the census
    /// given to `change` counts all the data. `change` returns the message for the history.
    fn reshape(
        &self,
        event: &str,
        change: impl FnOnce(&Volume, &Census) -> Result<String>,
    ) -> Result<()> {
        let volume = &*self.volume;
        self.watch(self.shared.timing().grace)?;
        self.require_writable()?;
        // Sealing may fail because disks are away. Go on then: the change may be what replaces
        // them.
        let seal_all = || match volume.appender().seal_all() {
            Err(Error::NoSpace) if !self.shared.situation().is_whole() => Ok(()),
            other => other,
        };
        let mut scheduler = self.scheduler.lock();
        seal_all()?;
        while volume.free_stripes()? {}
        self.note(event, change(volume, &*scheduler.take_census()?)?);
        self.shared.history.store(volume);
        // Stripes that were placed before the change must be among those the next census sees.
        seal_all()?;
        drop(scheduler);
        self.wake();
        Ok(())
    }

    pub(crate) fn add(&self, path: &Path) -> Result<()> {
        self.reshape("add", |volume, _| {
            room_beside_index(volume, path)?;
            ask_for_rebalance(volume)?;
            enlist(volume, path, DiskKind::Data, None)?;
            Ok(format!("added {}", printable(path)))
        })
    }

    pub(crate) fn add_metadata_only(&self, path: &Path) -> Result<()> {
        self.reshape("add", |volume, _| {
            require_room_for_metadata(volume, path)?;
            enlist(volume, path, DiskKind::MetadataOnly, None)?;
            Ok(format!("added {} for metadata only", printable(path)))
        })
    }

    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        self.reshape("remove", |volume, census| {
            let member = volume.disks().member_at(path)?;
            if member.kind == DiskKind::Data && member.state != MemberState::Vacated {
                let sizes = sizes_without(volume, census, Some(member.id));
                require_room_without(census, &sizes, &printable(path))?;
            }
            drain(volume, member.id, None)?;
            Ok(format!("began to remove {}", printable(path)))
        })
    }

    pub(crate) fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        let message = format!("began to replace {} with {}", printable(old), printable(new));
        self.reshape("replace", |volume, census| {
            let member = volume.disks().member_at(old)?;
            if member.disk.is_none()
                && volume.disks().member_at(new).is_ok_and(|other| other.id == member.id)
            {
                return volume
                    .reconfigure(|disks| disks.repair_at(member.id, new))
                    .map(|()| message);
            }
            // The new disk joins before the old one is told to leave, and a crash may come between.
            if volume.disks().member_at(new).is_ok_and(|other| other.id != member.id) {
                return Err(Error::Refused(format!(
                    "{} is a disk of this pool already: give another; or, if a `replace` with it was cut short, finish that with `detfs remove` of {}",
                    printable(new),
                    printable(old)
                )));
            }
            if member.kind == DiskKind::MetadataOnly {
                require_room_for_metadata(volume, new)?;
                return enlist(volume, new, member.kind, Some(member.id)).map(|()| message);
            }
            let space = room_beside_index(volume, new)?;
            let (needed, room) = (census.load(member.id).bytes, volume.store().symbol_room(space));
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
            // A stripe needs room on n disks, so a larger disk's extra room can be used only once
            // shards have moved onto it from the others.
            if space.total > member.space.total && sizes.len() > census.situation.geometry.n() {
                ask_for_rebalance(volume)?;
            }
            enlist(volume, new, member.kind, Some(member.id)).map(|()| message)
        })
    }

    pub(crate) fn convert(&self, shape: Shape) -> Result<()> {
        let recompresses = self.volume.disks().may_be_compressed();
        if !recompresses && shape == Shape::default() {
            return Err(Error::Invalid(NOTHING_TO_CONVERT.into()));
        }
        self.reshape("convert", |volume, census| {
            if !census.situation.is_whole() {
                return Err(Error::Refused("a disk is away, and converted stripes would be short of a shard: bring it back, replace it or remove it first".into()));
            }
            let sizes = sizes_without(volume, census, None);
            let geometry = shape.applied_to(census.situation.geometry, sizes.len())?;
            let (live, available) = (volume.totals()?.live, Store::user_bytes(&sizes, geometry));
            let expands = volume.compression() == Compression::None && volume.bytes_saved()? > 0;
            let needed = if expands { live } else { volume.stored_at_most(live)? };
            if needed > available {
                return Err(Error::Refused(format!(
                    "the pool holds {}{}, and at {geometry} has room for {}: add a disk or delete files first",
                    size(needed),
                    if expands { " with compression=none, which `detfs set` can change" } else { "" },
                    size(available)
                )));
            }
            if recompresses {
                volume.begin_recompression()?;
                volume.commit(Commit::Sync)?;
            }
            volume.reconfigure(|disks| {
                disks.set_geometry(geometry);
                let (width, parity, mode) = (geometry.n(), geometry.parity(), geometry.m());
                let also = if recompresses { format!(", compression {}", volume.compression()) } else { String::new() };
                Ok(format!("began to convert to width {width}, parity {parity}, mode {mode}, layout {}{also}", geometry.layout()))
            })
        })
    }
}

fn ask_for_rebalance(volume: &Volume) -> Result<()> {
    volume.update_upkeep(|upkeep| upkeep.rebalance = true)?;
    volume.commit(Commit::Sync)
}

/// Makes a new disk a member, and undoes that if the disk cannot be written.
fn enlist(volume: &Volume, path: &Path, kind: DiskKind, replaces: Option<DiskId>) -> Result<()> {
    let id = volume.reconfigure(|disks| disks.enlist(path, kind, replaces.is_some()))?;
    if volume.disks().get(id).is_some_and(|disk| disk.is_in_service()) {
        return replaces.map_or(Ok(()), |old| drain(volume, old, Some(id)));
    }
    volume.dismiss(id)?;
    Err(Error::Refused(format!(
        "cannot write to {}: check that it is writable and has room",
        printable(path)
    )))
}

/// Marks a member as leaving, so that background work moves its shards off. A vacated member has
/// none and is dropped at once, since marking it as leaving would make it count as a lost disk.
fn drain(volume: &Volume, id: DiskId, successor: Option<DiskId>) -> Result<()> {
    let is_vacated =
        |member: &MemberStatus| member.id == id && member.state == MemberState::Vacated;
    let disk = volume.reconfigure(|disks| {
        if disks.members().iter().any(is_vacated) {
            return Ok(disks.dismiss(id));
        }
        disks.set_state(id, MemberState::Leaving { successor });
        Ok(None)
    })?;
    disk.iter().for_each(|disk| volume.disks().erase(disk));
    Ok(())
}
