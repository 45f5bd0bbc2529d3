//! The records that background work reads and writes, so that it need know nothing of the metadata.

use std::ops::RangeInclusive;

use super::handle::Volume;
use crate::disk::{DiskId, Errors};
use crate::error::Result;
use crate::meta::{SealedShort, Upkeep};
use crate::stripe::{Stripe, StripeId, StripeRecord};

/// How many records one transaction changes.
const BATCH: usize = 256;

impl Volume {
    /// Up to `limit` sealed stripes of a range, ascending.
    pub(crate) fn stripes(
        &self,
        range: RangeInclusive<StripeId>,
        limit: usize,
    ) -> Result<Vec<Stripe>> {
        let records = self.meta.read(|view| view.scan::<StripeRecord>(range, limit))?;
        Ok(records.into_iter().map(|(id, record)| Stripe { id, record }).collect())
    }

    /// `None` if it is not sealed yet, or has been freed.
    pub(crate) fn stripe(&self, id: StripeId) -> Result<Option<Stripe>> {
        Ok(self.meta.read(|view| view.get(&id))?.map(|record| Stripe { id, record }))
    }

    /// Stores a stripe's new record. Returns false, and stores nothing, if it was freed meanwhile.
    pub(crate) fn update_stripe(&self, stripe: &Stripe) -> Result<bool> {
        self.maintain(|transaction| {
            let exists = transaction.view().get::<StripeRecord>(&stripe.id)?.is_some();
            if exists {
                transaction.put(&stripe.id, &stripe.record);
            }
            if stripe.record.missing.count() == 0 {
                transaction.delete_if_there::<SealedShort>(&stripe.id)?;
            }
            Ok(exists)
        })
    }

    /// Records that the shards of these stripes and nodes are gone.
    pub(crate) fn mark_missing(&self, gone: &[(StripeId, usize)]) -> Result<()> {
        gone.chunks(BATCH).try_for_each(|batch| {
            self.maintain(|transaction| {
                for (id, node) in batch {
                    if let Some(mut record) = transaction.view().get::<StripeRecord>(id)? {
                        record.missing.insert(*node);
                        transaction.put(id, &record);
                    }
                }
                Ok(())
            })
        })
    }

    pub(crate) fn upkeep(&self) -> Result<Upkeep> {
        self.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
    }

    pub(crate) fn update_upkeep(&self, change: impl FnOnce(&mut Upkeep)) -> Result<()> {
        self.maintain(|transaction| transaction.modify(&(), change))
    }

    /// Adds the stored error counts to those that the disks have had since the pool was opened.
    pub(crate) fn recall_errors(&self) -> Result<()> {
        let all = DiskId(0)..=DiskId(u16::MAX);
        for (id, errors) in self.meta.read(|view| view.scan::<Errors>(all, usize::MAX))? {
            self.disks.recall_errors(id, errors);
        }
        Ok(())
    }

    /// Stores the error counts that have changed.
    pub(crate) fn save_errors(&self) -> Result<()> {
        for member in self.disks.members() {
            if member.errors != self.meta.read(|view| view.get(&member.id))?.unwrap_or_default() {
                self.maintain(|transaction| {
                    transaction.put(&member.id, &member.errors);
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// About how much room a disk needs for the index, with the changes that are still in memory.
    pub(crate) fn index_bytes(&self) -> u64 {
        let written = self.meta.log().index_bytes();
        written + self.meta.backlog().overlay_bytes as u64
    }

    /// Whether a change has met an impossible count since the pool was opened.
    pub(crate) fn is_inconsistent(&self) -> bool {
        self.meta.is_inconsistent()
    }
}
