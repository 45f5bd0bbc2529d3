//! Gives space back: the extents of deleted and truncated files, then the stripes they leave empty.
//!
//! A large file is cut off in one transaction and cleared away in many. A shard is deleted only
//! once the record that drops it is durable and no reader can still want it.

use crate::error::{Error, Result};
use crate::meta::{BytesSaved, Grade, Graded, Inode, InodeId, Orphan, Part, SealedShort, Totals};
use crate::stripe::{FrameTable, Request, Stripe, StripeId, StripeRecord};
use crate::volume::commit::Commit;
use crate::volume::counts::subtract;
use crate::volume::data::scatter::drop_notes;
use crate::volume::data::{drop_usage, trim};
use crate::volume::fs::xattr_parts;
use crate::volume::handle::Volume;

/// How many orphans, or stripes, are taken on at a time.
const BATCH: usize = 256;

impl Volume {
    /// Gives up holds on an inode. One that has no name goes with its last hold.
    pub(crate) fn forget(&self, id: InodeId, count: u64) {
        if self.holds.give_up(id, count)
            && let Err(error) = self.reap(id)
        {
            log::debug!("leaving a deleted file for later: {error}");
        }
    }

    /// Frees all the extents that a truncation has left past the end of a file.
    pub(in crate::volume) fn finish_trim(&self, id: InodeId) -> Result<()> {
        while self.attributes(id)?.inode.trimming {
            self.reap(id)?;
        }
        Ok(())
    }

    /// Frees one batch of an orphan's extents, and deletes its inode once it has no extent, name or
    /// hold left. An orphan is a file that was deleted or truncated and is not yet cleared away.
    /// Returns whether there was anything to do.
    fn reap(&self, id: InodeId) -> Result<bool> {
        self.maintain(|transaction| {
            // A rollback that is under way decides what becomes of the file.
            let is_rolling_back = transaction.view().timeline()?.rollback.is_some();
            let inode = transaction.view().get::<Inode>(&id)?;
            let Some(mut inode) = inode.filter(|_| !is_rolling_back) else {
                return Ok(false);
            };
            let dead = inode.links == 0 && !self.holds.is_held(id);
            if dead {
                inode.size = 0;
            } else if !inode.trimming {
                return Ok(false);
            }
            trim(transaction, id, &mut inode)?;
            if inode.trimming || !dead {
                transaction.put(&id, &inode);
                return Ok(true);
            }
            xattr_parts::keys(&transaction.view(), id, &inode)?
                .iter()
                .for_each(|key| transaction.delete::<Part>(key));
            transaction.delete::<Inode>(&id);
            transaction.delete::<Orphan>(&id);
            drop_notes(transaction, id)?;
            let count =
                |totals: &mut Totals| subtract(&mut totals.inodes, 1, "the count of inodes");
            transaction.modify(&(), count)?.map(|()| true)
        })
    }

    /// Works on a batch of orphans, and on a move that was cut short. Returns whether there was
    /// anything to do.
    pub(crate) fn reap_orphans(&self) -> Result<bool> {
        let (mut from, mut worked) = (InodeId(0), usize::from(self.settle_leftover()?));
        while worked < BATCH {
            let Some((id, _)) = self.meta.read(|view| view.first::<Orphan>(from..=InodeId::MAX))?
            else {
                break;
            };
            if self.reap(id)? {
                worked += 1;
            } else {
                from = InodeId(id.0.checked_add(1).ok_or_else(|| {
                    Error::Unreadable("an orphan's number makes no sense".into())
                })?);
            }
        }
        Ok(worked > 0)
    }

    /// The first stripe of this mount.
    pub(crate) fn first_stripe(&self) -> StripeId {
        StripeId::first_of(self.mount)
    }

    /// Drops a batch of empty stripes, and deletes all pending shards. Returns whether there were
    /// any.
    pub(crate) fn free_stripes(&self) -> Result<bool> {
        let _alone = self.reclaimer.begin();
        let free = (Grade::FREE, StripeId(0))..=(Grade::FREE, StripeId(u64::MAX));
        if self.meta.read(|view| view.first::<Graded>(free.clone()))?.is_some()
            && self.reclaimer.count() < 64 * BATCH
        {
            let dropped = self.maintain(|transaction| {
                let mut dropped = Vec::new();
                for ((_, id), _) in transaction.view().scan::<Graded>(free, BATCH)? {
                    let record = transaction.view().get::<StripeRecord>(&id)?;
                    if let Some(saved @ 1..) = record.as_ref().map(StripeRecord::saved) {
                        transaction.delete::<FrameTable>(&id);
                        let count = |total: &mut BytesSaved| {
                            subtract(&mut total.0, saved.into(), "the total of bytes saved")
                        };
                        transaction.modify(&(), count)??;
                    }
                    dropped.extend(record.map(|record| Stripe { id, record }));
                    transaction.delete::<StripeRecord>(&id);
                    transaction.delete_if_there::<SealedShort>(&id)?;
                    drop_usage(transaction, id)?;
                }
                Ok(dropped)
            })?;
            if dropped
                .iter()
                .any(|stripe| stripe.record.damaged || stripe.record.missing.count() > 0)
            {
                self.store.requests.ask(Request::Census);
            }
            self.reclaimer.queue_deletes(dropped.iter().flat_map(|stripe| {
                stripe.nodes().map(|node| (stripe.record.disks[node], stripe.shard_name(node)))
            }));
        }
        let pending = self.reclaimer.take();
        if pending.is_empty() {
            return Ok(false);
        }
        // Every disk must have the records, not just enough to bear the parity. If the others were
        // written off, the rest would go on from records that name these shards, and would take the
        // shards that superseded them for strays.
        if let Err(error) = self.commit(Commit::Periodic) {
            self.reclaimer.queue_deletes(pending);
            return Err(error);
        }
        self.pins.wait_for_earlier();
        self.store.delete(
            pending.into_iter().filter_map(|(disk, shard)| Some((self.disks.get(disk)?, shard))),
        );
        self.gauge.measure();
        Ok(true)
    }
}
