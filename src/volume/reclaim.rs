//! Gives space back: the extents of deleted and truncated files, then the stripes they leave empty.
//!
//! A large file is cut off in one transaction and cleared away in many. A shard is deleted only
//! once the record that drops it is durable and no reader can still want it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::extents::{bounded, drop_usage, punch};
use super::{Commit, Volume, xattr};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::{
    FileOffset, Grade, Graded, Inode, InodeId, Orphan, Part, SealedShort, Totals, Transaction,
};
use crate::stripe::{ShardName, Stripe, StripeId, StripeRecord};

/// How many orphans, or stripes, are taken on at a time.
const BATCH: usize = 256;
const READER_POLL: Duration = Duration::from_millis(1);

/// Sets a file's size. The caller stores the inode.
pub(super) fn resize(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
    size: u64,
) -> Result<()> {
    while inode.trimming && size > inode.size {
        trim(transaction, id, inode)?;
    }
    let shrinks = size < inode.size;
    inode.size = size;
    if shrinks { trim(transaction, id, inode) } else { Ok(()) }
}

/// Removes one batch of the extents past a file's end. The caller stores the inode.
pub(super) fn trim(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    inode: &mut Inode,
) -> Result<()> {
    let range = bounded(&transaction.view(), id, inode.size..FileOffset::MAX.0)?;
    inode.stored = inode.stored.saturating_sub(punch(transaction, id, &range)?);
    let was_trimming = std::mem::replace(&mut inode.trimming, range.end < FileOffset::MAX.0);
    if inode.trimming {
        transaction.put(&id, &Orphan);
    } else if was_trimming && inode.links > 0 {
        transaction.delete::<Orphan>(&id);
    }
    Ok(())
}

impl Volume {
    /// Gives up holds on an inode. One that has no name goes with its last hold.
    pub(crate) fn forget(&self, id: InodeId, count: u64) {
        if self.holds.give_up(id, count)
            && let Err(error) = self.reap(id)
        {
            log::debug!("leaving a deleted file for later: {error}");
        }
    }

    pub(super) fn finish_trim(&self, id: InodeId) -> Result<()> {
        while self.attributes(id)?.inode.trimming {
            self.reap(id)?;
        }
        Ok(())
    }

    /// Does one transaction's worth of what an orphan has left. Returns whether there was any.
    fn reap(&self, id: InodeId) -> Result<bool> {
        self.maintain(|transaction| {
            let Some(mut inode) = transaction.view().get::<Inode>(&id)? else {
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
            xattr::keys(&transaction.view(), id, &inode)?
                .iter()
                .for_each(|key| transaction.delete::<Part>(key));
            transaction.delete::<Inode>(&id);
            transaction.delete::<Orphan>(&id);
            transaction
                .modify(&(), |totals: &mut Totals| totals.inodes = totals.inodes.saturating_sub(1))
                .map(|()| true)
        })
    }

    /// Works on a batch of orphans. Returns whether there was anything to do.
    pub(crate) fn reap_orphans(&self) -> Result<bool> {
        let (mut from, mut worked) = (InodeId(0), 0);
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

    /// Has shards deleted, which no record names any more.
    pub(crate) fn doom(&self, shards: impl IntoIterator<Item = (DiskId, ShardName)>) {
        self.doomed.lock().extend(shards);
    }

    /// Whether shards are waiting to be deleted. None may be moved then, lest it land on one.
    pub(crate) fn has_doomed(&self) -> bool {
        let _settled = self.freeing.lock();
        !self.doomed.lock().is_empty()
    }

    /// Whether a shard that no record names may be one of a stripe that is not sealed yet.
    /// `horizon` is what `stripe_horizon` said before the shard was seen.
    pub(crate) fn may_be_staged(&self, shard: ShardName, horizon: StripeId) -> bool {
        shard.stripe >= horizon || self.staging.owns(shard)
    }

    /// The first stripe of this mount.
    pub(crate) fn first_stripe(&self) -> StripeId {
        StripeId::first_of(self.mount)
    }

    /// The stripe that will be opened next.
    pub(crate) fn stripe_horizon(&self) -> StripeId {
        StripeId(self.next_stripe.load(SeqCst))
    }

    /// The oldest stripe that is or will be staged.
    pub(crate) fn oldest_unsealed(&self) -> StripeId {
        let horizon = self.stripe_horizon();
        self.staging.oldest().unwrap_or(horizon)
    }

    /// Drops a batch of empty stripes, and deletes all doomed shards. Returns whether there were any.
    pub(crate) fn free_stripes(&self) -> Result<bool> {
        let _alone = self.freeing.lock();
        let free = (Grade::FREE, StripeId(0))..=(Grade::FREE, StripeId(u64::MAX));
        if self.meta.read(|view| view.first::<Graded>(free.clone()))?.is_some()
            && self.doomed.lock().len() < 64 * BATCH
        {
            let dropped = self.maintain(|transaction| {
                let mut dropped = Vec::new();
                for ((_, id), _) in transaction.view().scan::<Graded>(free, BATCH)? {
                    dropped
                        .extend(transaction.view().get(&id)?.map(|record| Stripe { id, record }));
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
                self.store.recount.store(true, SeqCst);
            }
            self.doom(dropped.iter().flat_map(|stripe| {
                stripe.nodes().map(|node| (stripe.record.disks[node], stripe.shard_name(node)))
            }));
        }
        let doomed = std::mem::take(&mut *self.doomed.lock());
        if doomed.is_empty() {
            return Ok(false);
        }
        if let Err(error) = self.commit(Commit::Sync) {
            self.doom(doomed);
            return Err(error);
        }
        let earlier = std::mem::take(&mut *self.readers.lock());
        while Arc::strong_count(&earlier) > 1 {
            std::thread::sleep(READER_POLL);
        }
        self.store.delete(
            doomed.into_iter().filter_map(|(disk, shard)| Some((self.disks.get(disk)?, shard))),
        );
        self.measure();
        Ok(true)
    }
}
