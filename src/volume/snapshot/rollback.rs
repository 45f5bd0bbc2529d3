//! Returns the live files to a snapshot.
//!
//! One transaction keeps the present state as a new snapshot and notes the rollback. From then on
//! the live files are read from the target, so a crash finds the rollback wholly done or not at all.
//! The live records follow an inode at a time, by ordinary changes that can be repeated, and no user
//! may change anything before they have.

use std::ops::Range;

use super::catalog::named;
use super::changed::changed;
use super::keep::{bounded_change, punch_live};
use super::layers::{Holders, layers, visible_bytes};
use crate::error::{Error, Result};
use crate::meta::{
    Cookie, Inode, InodeId, Link, Listing, Moment, Name, Orphan, Part, Rollback, Snapshot,
    SnapshotId, Totals, Transaction,
};
use crate::volume::counts::subtract;
use crate::volume::data::scatter::drop_notes;
use crate::volume::data::{BATCH, bounded, insert, overlapping};
use crate::volume::fs::{Kind, xattr_parts};
use crate::volume::handle::Volume;

/// About how much the index grows by the rollback of an inode, an extent, a name, and a part of an
/// attribute. Each record is restored, saved and listed as saved, in pages that may be half empty.
const INODE_BYTES: u64 = 512;
const EXTENT_BYTES: u64 = 128;
const NAME_BYTES: u64 = 512;
const PART_BYTES: u64 = 128;
/// The same for each byte of a name, which is in four records, and of a value.
const NAME_FACTOR: u64 = 8;
const VALUE_FACTOR: u64 = 2;

/// An entry's directory, cookie and name.
type Entry = (InodeId, Cookie, Vec<u8>);

/// Makes the start of a range of a live file share the extents that it has in a snapshot. Returns
/// how far it got.
fn restore_extents(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    target: Moment,
    mut range: Range<u64>,
) -> Result<u64> {
    let mut holders = Holders::of(&transaction.view(), id, target.snapshot)?;
    while !range.is_empty() && transaction.count_changes() < BATCH {
        let view = transaction.view();
        let (holder, mut end) = holders.next(&view, range.clone())?;
        if holder != id {
            let part = bounded_change(&view, id, bounded(&view, holder, range.start..end)?)?;
            let extents = overlapping(&view, holder, &part, usize::MAX)?;
            punch_live(transaction, id, &part)?;
            for mapped in extents.into_iter().filter_map(|mapped| mapped.within(&part)) {
                insert(transaction, id, mapped, false)?;
            }
            end = part.end;
        }
        range.start = end;
    }
    Ok(range.start)
}

impl Volume {
    /// Begins a rollback, which the next commit makes durable. Returns the snapshot that keeps the
    /// present state. Nobody may be using the pool, since nobody is told that the files change.
    pub(crate) fn begin_rollback(&self, name: &str, keep_as: Option<&str>) -> Result<Snapshot> {
        self.finish_rollback()?;
        self.require_room_to_roll_back(self.meta.read(|view| named(view, name))?.moment)?;
        self.between_writes(|transaction| {
            let target = named(&transaction.view(), name)?.moment;
            if !self.holds.is_empty() {
                return Err(Error::InUse(
                    "files of the pool are in use: unmount it for a rollback".into(),
                ));
            }
            let snapshot = self.add_snapshot(transaction, keep_as, "before-rollback-", None)?;
            let rollback = Rollback { target, kept: snapshot.moment, next: InodeId::ROOT };
            transaction.edit_timeline(|timeline| {
                (timeline.rollback, timeline.changed_after) = (Some(rollback), timeline.last);
            })?;
            Ok(snapshot)
        })
    }

    /// A rollback cannot be given up, and no file can change until it ends. So it must not begin
    /// unless the index has room for all that it restores, and all that it saves.
    fn require_room_to_roll_back(&self, target: Moment) -> Result<()> {
        let (batch, mut next, mut needed) =
            (self.settings.limits.snapshot_batch, Some(InodeId::ROOT), 0);
        while let Some(from) = next {
            let some = self.meta.read(|view| changed(view, (target, None), from, batch))?;
            for id in some.inodes {
                needed += self.room_to_restore(id, target)?;
            }
            next = some.next;
        }
        self.gauge.measure();
        if needed > self.gauge.room_for_records() {
            self.make_room(needed)?;
        }
        let below_limit =
            self.settings.limits.index_bytes.saturating_sub(self.meta.log().index_used_bytes());
        let room = self.gauge.room_for_records().min(below_limit);
        if needed > room {
            log::info!("the rollback needs about {needed} bytes on each disk, and has {room}");
            return Err(Error::NoSpace);
        }
        Ok(())
    }

    /// About how much the index grows by the rollback of one inode.
    fn room_to_restore(&self, id: InodeId, target: Moment) -> Result<u64> {
        let mut needed = INODE_BYTES;
        for layer in self.meta.read(|view| layers(view, id, target.snapshot..=SnapshotId::END))? {
            needed += EXTENT_BYTES * self.count_extents(layer.holder())?.0;
        }
        for (state, other) in [(None, Some(target)), (Some(target), None)] {
            needed += self.meta.read(|view| {
                let (own, other) = (view.as_of(state), view.as_of(other));
                let Some(inode) = own.get::<Inode>(&id)? else { return Ok(0) };
                let mut needed = 0;
                for key in xattr_parts::keys(&own, id, &inode)? {
                    let part = own.get::<Part>(&key)?;
                    if part != other.get::<Part>(&key)? {
                        // A live value only moves to the kept snapshot.
                        let copied = part.filter(|_| state.is_some()).map_or(0, |it| it.0.len());
                        needed += PART_BYTES + NAME_FACTOR * key.1.len() as u64;
                        needed += VALUE_FACTOR * copied as u64;
                    }
                }
                Ok(needed)
            })?;
            self.each_batch_of_entries(id, state, |entries| {
                entries.into_iter().try_for_each(|(parent, cookie, name)| {
                    let key = (id, parent, cookie);
                    if self.meta.read(|view| view.as_of(other).get::<Link>(&key))?.is_none() {
                        needed += NAME_BYTES + NAME_FACTOR * name.len() as u64;
                    }
                    Ok(())
                })
            })?;
        }
        Ok(needed)
    }

    /// Restores a batch of inodes. Returns whether a rollback was under way.
    pub(crate) fn continue_rollback(&self) -> Result<bool> {
        let unfinished = || Ok::<_, Error>(self.meta.read(|view| view.timeline())?.rollback);
        if unfinished()?.is_none() {
            return Ok(false);
        }
        let _alone = self.rolling_back.lock();
        let Some(rollback) = unfinished()? else { return Ok(false) };
        let (states, batch) =
            ((rollback.target, Some(rollback.kept)), self.settings.limits.snapshot_batch);
        let some = self.meta.read(|view| changed(view, states, rollback.next, batch))?;
        some.inodes.into_iter().try_for_each(|id| self.restore(id, rollback))?;
        let rest = some.next.map(|next| Rollback { next, ..rollback });
        self.maintain(|transaction| transaction.edit_timeline(|timeline| timeline.rollback = rest))
            .map(|()| true)
    }

    pub(in crate::volume) fn finish_rollback(&self) -> Result<()> {
        while self.continue_rollback()? {}
        Ok(())
    }

    fn restore(&self, id: InodeId, Rollback { target, kept, .. }: Rollback) -> Result<()> {
        let at = |moment| self.meta.read(|view| view.as_of(Some(moment)).get::<Inode>(&id));
        let (present, mut wanted) = (at(kept)?, at(target)?.filter(|inode| inode.links > 0));
        let Some(kind) = present.as_ref().or(wanted.as_ref()).map(Inode::kind) else {
            return Ok(());
        };
        if kind == Kind::File {
            self.restore_content(id, target, wanted.as_ref().map_or(0, visible_bytes))?;
        }
        if let Some(inode) = wanted.as_mut().filter(|inode| inode.trimming) {
            (inode.stored, inode.trimming) = (self.count_extents(id)?.1, false);
        }
        self.restore_entries(id, kept, target)?;
        self.restore_entries(id, target, target)?;
        self.maintain(|transaction| {
            let keys = |moment, inode: &Option<Inode>| match inode {
                Some(inode) => {
                    xattr_parts::keys(&transaction.view().as_of(Some(moment)), id, inode)
                }
                None => Ok(Vec::new()),
            };
            for key in [keys(kept, &present)?, keys(target, &wanted)?].concat() {
                match wanted {
                    Some(_) => transaction.restore::<Part>(&key, target)?,
                    None => transaction.delete::<Part>(&key),
                }
            }
            let existed = transaction.view().get::<Inode>(&id)?.is_some();
            match &wanted {
                Some(inode) => transaction.put(&id, inode),
                None => {
                    transaction.delete::<Inode>(&id);
                    drop_notes(transaction, id)?;
                }
            }
            transaction.delete_if_there::<Orphan>(&id)?;
            transaction.modify(&(), |totals: &mut Totals| {
                totals.inodes += u64::from(wanted.is_some());
                subtract(&mut totals.inodes, existed.into(), "the count of inodes")
            })?
        })
    }

    fn restore_content(&self, id: InodeId, target: Moment, size: u64) -> Result<()> {
        let mut at = 0;
        while at < size {
            at = self.maintain(|transaction| restore_extents(transaction, id, target, at..size))?;
        }
        while at < u64::MAX {
            at = self.maintain(|transaction| {
                let part = bounded_change(&transaction.view(), id, at..u64::MAX)?;
                punch_live(transaction, id, &part).map(|_| part.end)
            })?;
        }
        Ok(())
    }

    /// How many extents a file or a layer has, and how many bytes they hold.
    fn count_extents(&self, id: InodeId) -> Result<(u64, u64)> {
        let (mut at, mut count, mut stored) = (0, 0, 0);
        loop {
            let extents = self.meta.read(|view| overlapping(view, id, &(at..u64::MAX), BATCH))?;
            let Some(last) = extents.last() else { return Ok((count, stored)) };
            at = last.end();
            count += extents.len() as u64;
            stored += extents.iter().map(|mapped| u64::from(mapped.extent.length)).sum::<u64>();
        }
    }

    /// Makes the entries that name an inode in one snapshot what they are in the target.
    fn restore_entries(&self, id: InodeId, named_in: Moment, target: Moment) -> Result<()> {
        self.each_batch_of_entries(id, Some(named_in), |entries| {
            self.maintain(|transaction| {
                entries.into_iter().try_for_each(|(parent, cookie, name)| {
                    transaction.restore::<Name>(&(parent, name), target)?;
                    transaction.restore::<Listing>(&(parent, cookie), target)?;
                    transaction.restore::<Link>(&(id, parent, cookie), target)
                })
            })
        })
    }

    /// Visits the entries that name an inode in a snapshot, or in the live files. No lock is held
    /// during a visit.
    fn each_batch_of_entries(
        &self,
        id: InodeId,
        named_in: Option<Moment>,
        mut visit: impl FnMut(Vec<Entry>) -> Result<()>,
    ) -> Result<()> {
        let (batch, mut from) = (self.settings.limits.snapshot_batch, (InodeId(0), Cookie(0)));
        loop {
            let entries = self.meta.read(|view| {
                let view = view.as_of(named_in);
                let rest = (id, from.0, from.1)..=(id, InodeId::MAX, Cookie::MAX);
                let entry = |((_, parent, cookie), _)| {
                    let listing = view.get::<Listing>(&(parent, cookie))?;
                    Ok((parent, cookie, listing.ok_or(Error::Miscount("a link to no entry"))?.name))
                };
                view.scan::<Link>(rest, batch)?.into_iter().map(entry).collect::<Result<Vec<_>>>()
            })?;
            let Some((parent, cookie, _)) = entries.last() else { return Ok(()) };
            let is_last_batch = entries.len() < batch || *cookie == Cookie::MAX;
            from = (*parent, Cookie(cookie.0.saturating_add(1)));
            visit(entries)?;
            if is_last_batch {
                return Ok(());
            }
        }
    }
}
