//! Sorts a stripe by file and offset as it is sealed, so that writes which came mixed or out of
//! order lie together, and their extents merge.
//!
//! The extents change in the transaction that makes the stripe's record. Until then they, the
//! stripe in memory and its copy in the journal all keep the order in which the bytes came.

use std::ops::Range;

use super::extents::{Mapped, store};
use super::pieces::{Batch, FIRST};
use crate::error::{Error, Result};
use crate::meta::{Extent, FileOffset, InodeId, Reference, Transaction};
use crate::stripe::{Order, StripeId, StripeOffset};

/// The order to seal a stripe in, given its extents. `None` unless that saves a quarter of them.
pub(super) fn choose_order(batch: &Batch) -> Result<Option<Order>> {
    if batch.next.is_some() || batch.extents.is_empty() {
        return Ok(None);
    }
    let order: Order = batch.sorted_pieces().into_iter().map(|piece| piece.bytes).collect();
    let sorted = translate(&batch.extents, &order)?;
    Ok((4 * sorted.len() <= 3 * batch.extents.len()).then_some(order))
}

/// Points a stripe's extents to where `order` has put their bytes. They may have been cut, shared
/// or joined since the order was chosen, but can point only to bytes that were live then.
pub(super) fn follow_order(
    transaction: &mut Transaction<'_>,
    stripe: StripeId,
    order: &Order,
) -> Result<()> {
    let (mut extents, mut from) = (Vec::new(), Some(FIRST));
    while let Some(start) = from {
        let batch = Batch::read(&transaction.view(), stripe, start)?;
        extents.extend(batch.extents);
        from = batch.next;
    }
    for (id, old) in &extents {
        transaction.delete::<Extent>(&(*id, FileOffset(old.start)));
        transaction.delete::<Reference>(&(stripe, *id, FileOffset(old.start)));
    }
    translate(&extents, order)?.into_iter().for_each(|(id, new)| store(transaction, id, new));
    Ok(())
}

/// What `extents`, which are sorted by file and offset, become when their stripe is put in `order`.
fn translate(extents: &[(InodeId, Mapped)], order: &Order) -> Result<Vec<(InodeId, Mapped)>> {
    let mut length = 0;
    let place = |old: &Range<usize>| {
        length += old.len();
        (old.clone(), length - old.len())
    };
    let mut moves: Vec<(Range<usize>, usize)> = order.iter().map(place).collect();
    moves.sort_by_key(|(old, _)| old.start);

    let mut sorted: Vec<(InodeId, Mapped)> = Vec::new();
    for &(id, old) in extents {
        let (mut bytes, mut start) = (old.stripe_bytes(), old.start);
        while !bytes.is_empty() {
            let found = moves.get(moves.partition_point(|(from, _)| from.end <= bytes.start));
            let (from, to) = found
                .filter(|(from, _)| from.start <= bytes.start)
                .ok_or(Error::Miscount("an extent that points to dead bytes"))?;
            let length = (bytes.end.min(from.end) - bytes.start) as u32;
            let offset = StripeOffset((to + bytes.start - from.start) as u32);
            let new = Mapped { start, extent: Extent { offset, length, ..old.extent } };
            match sorted.last_mut().filter(|(own, last)| *own == id && last.runs_into(new)) {
                Some((_, last)) => last.extent.length += length,
                None => sorted.push((id, new)),
            }
            (bytes.start, start) = (bytes.start + length as usize, new.end());
        }
    }
    Ok(sorted)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is a file, an offset in it, an offset in the stripe, and a length.
    fn extents(rows: &[(u64, u64, u32, u32)]) -> Vec<(InodeId, Mapped)> {
        let extent = |&(id, start, offset, length)| {
            let extent = Extent { stripe: StripeId(1), offset: StripeOffset(offset), length };
            (InodeId(id), Mapped { start, extent })
        };
        rows.iter().map(extent).collect()
    }

    fn translated(rows: &[(u64, u64, u32, u32)], order: &Order) -> Vec<(u64, u64, u32, u32)> {
        let row = |(id, new): (InodeId, Mapped)| {
            (id.0, new.start, new.extent.offset.0, new.extent.length)
        };
        translate(&extents(rows), order).unwrap().into_iter().map(row).collect()
    }

    #[test]
    fn mixed_writes_merge_and_shared_bytes_stay_shared() {
        let rows = [(2, 0, 20, 10), (2, 10, 0, 10), (3, 0, 10, 10), (3, 10, 40, 10), (4, 7, 2, 5)];
        let order = choose_order(&Batch { extents: extents(&rows), next: None }).unwrap().unwrap();
        assert_eq!(*order, [20..30, 0..10, 10..20, 40..50]);
        assert_eq!(translated(&rows, &order), [(2, 0, 0, 20), (3, 0, 20, 20), (4, 7, 12, 5)]);
        // One that was joined from two pieces since then is cut in two again.
        assert_eq!(translated(&[(5, 0, 15, 10)], &order), [(5, 0, 25, 5), (5, 5, 0, 5)]);
        assert!(matches!(translate(&extents(&[(5, 0, 25, 10)]), &order), Err(Error::Miscount(_))));
    }

    #[test]
    fn writes_that_would_not_merge_are_left_as_they_came() {
        let extents = extents(&[(2, 0, 10, 10), (2, 50, 0, 10)]);
        assert_eq!(choose_order(&Batch { extents, next: None }).unwrap(), None);
    }
}
