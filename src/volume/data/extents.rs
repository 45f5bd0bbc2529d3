//! A file's map of extents, and the records kept in step with it. Each extent has a `Reference`
//! that leads from its stripe back to the file, and is counted in the stripe's `Usage` and the
//! pool's `Totals`.

use std::ops::Range;

use crate::error::{Error, Result};
use crate::meta::{
    Extent, FileOffset, Graded, InodeId, Reference, Totals, Transaction, Usage, View,
};
use crate::stripe::{STRIPE_MAX_BYTES, StripeId, StripeOffset};
use crate::volume::counts::subtract;

/// How many extents one transaction takes on, where the work has no bound of its own.
pub(in crate::volume) const BATCH: usize = 2048;

/// An extent, and where in its file it starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::volume) struct Mapped {
    pub(in crate::volume) start: u64,
    pub(in crate::volume) extent: Extent,
}

impl Mapped {
    pub(in crate::volume) fn end(self) -> u64 {
        self.start.saturating_add(self.extent.length.into())
    }

    /// The part within a range of the file, if there is any.
    pub(in crate::volume) fn within(self, range: &Range<u64>) -> Option<Self> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let offset = || StripeOffset(self.extent.offset.0 + (start - self.start) as u32);
        (start < end).then(|| Self {
            start,
            extent: Extent {
                stripe: self.extent.stripe,
                offset: offset(),
                length: (end - start) as u32,
            },
        })
    }

    /// Whether `next` follows it directly, both in the file and in the stripe.
    pub(in crate::volume) fn runs_into(self, next: Self) -> bool {
        self.end() == next.start
            && self.extent.stripe == next.extent.stripe
            && self.stripe_bytes().end == next.extent.offset.index()
    }

    /// The bytes of the stripe that it points to.
    pub(in crate::volume) fn stripe_bytes(self) -> Range<usize> {
        self.extent.offset.index()..self.extent.offset.index() + self.extent.length as usize
    }
}

fn mapped(((_, start), extent): ((InodeId, FileOffset), Extent)) -> Mapped {
    Mapped { start: start.0, extent }
}

/// The last extent that starts before `offset`, if it is near enough to reach it.
fn before(view: &View<'_>, id: InodeId, offset: u64) -> Result<Option<Mapped>> {
    let Some(last) = offset.checked_sub(1) else {
        return Ok(None);
    };
    Ok(view
        .last(
            (id, FileOffset(offset.saturating_sub(STRIPE_MAX_BYTES as u64)))
                ..=(id, FileOffset(last)),
        )?
        .map(mapped))
}

/// The extents that overlap a range, whole, in order: all of them, or at least `limit`.
pub(in crate::volume) fn overlapping(
    view: &View<'_>,
    id: InodeId,
    range: &Range<u64>,
    limit: usize,
) -> Result<Vec<Mapped>> {
    if range.is_empty() {
        return Ok(Vec::new());
    }
    let straddling = before(view, id, range.start)?.filter(|before| before.end() > range.start);
    if straddling.is_some_and(|straddling| straddling.end() >= range.end) {
        return Ok(straddling.into_iter().collect());
    }
    let rest = view.scan((id, FileOffset(range.start))..=(id, FileOffset(range.end - 1)), limit)?;
    Ok(straddling.into_iter().chain(rest.into_iter().map(mapped)).collect())
}

/// As much of the start of a range as one transaction should take on.
pub(in crate::volume) fn bounded(
    view: &View<'_>,
    id: InodeId,
    range: Range<u64>,
) -> Result<Range<u64>> {
    Ok(range.start
        ..overlapping(view, id, &range, BATCH + 1)?.get(BATCH).map_or(range.end, |next| next.start))
}

/// Whether extents may share bytes of a stripe. If not, none do.
pub(in crate::volume) fn is_shared(view: &View<'_>, stripe: StripeId) -> Result<bool> {
    Ok(view.get::<Usage>(&stripe)?.is_some_and(|usage| usage.referenced > usage.live.into()))
}

/// Makes a range a hole, and keeps nothing for snapshots. That is right only if the same bytes are
/// put there again, or no snapshot reads them.
pub(in crate::volume) fn punch(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    range: &Range<u64>,
) -> Result<()> {
    let gone = cut(transaction, id, range)?;
    gone.iter().try_for_each(|gone| release(transaction, gone.extent.stripe, gone.extent.length))
}

/// Makes a range a hole, and returns what was in it. That is still counted in its stripes, until
/// the caller gives it to `release`, or to `join` under another number.
pub(in crate::volume) fn cut(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    range: &Range<u64>,
) -> Result<Vec<Mapped>> {
    let mut gone = Vec::new();
    for old in overlapping(&transaction.view(), id, range, usize::MAX)? {
        let (head, tail) = (old.within(&(0..range.start)), old.within(&(range.end..u64::MAX)));
        if head.is_none() {
            transaction.delete::<Extent>(&(id, FileOffset(old.start)));
            transaction.delete::<Reference>(&(old.extent.stripe, id, FileOffset(old.start)));
        }
        head.into_iter().chain(tail).for_each(|kept| store(transaction, id, kept));
        gone.extend(old.within(range));
    }
    Ok(gone)
}

/// Takes bytes that an extent no longer points to off a stripe's counts.
pub(in crate::volume) fn release(
    transaction: &mut Transaction<'_>,
    stripe: StripeId,
    length: u32,
) -> Result<()> {
    adjust_usage(transaction, stripe, |usage| {
        // Bytes that several extents share are live only once, so this may rightly reach zero
        // early. Nothing is freed by it, and compaction measures it again before it acts.
        usage.live = usage.live.saturating_sub(length);
        subtract(&mut usage.referenced, length.into(), "the count of a stripe's bytes in use")
    })?
}

pub(super) fn store(transaction: &mut Transaction<'_>, id: InodeId, mapped: Mapped) {
    transaction.put(&(id, FileOffset(mapped.start)), &mapped.extent);
    transaction.put(&(mapped.extent.stripe, id, FileOffset(mapped.start)), &Reference);
}

/// Puts an extent into a hole, merging it with the one before if they are adjacent in both the file
/// and the stripe. It is not counted. Returns the extent before it, as that was.
pub(in crate::volume) fn join(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    new: Mapped,
) -> Result<Option<Mapped>> {
    let before = before(&transaction.view(), id, new.start)?;
    match before.filter(|before| before.runs_into(new)) {
        Some(before) => transaction.put(
            &(id, FileOffset(before.start)),
            &Extent { length: before.extent.length + new.extent.length, ..before.extent },
        ),
        None => store(transaction, id, new),
    }
    Ok(before)
}

/// Like `join`, and counts the extent in its stripe. `fresh` is true for bytes that have just been
/// appended, which add to the stripe's live bytes, and false for bytes that are shared or that the
/// caller counts.
pub(in crate::volume) fn insert(
    transaction: &mut Transaction<'_>,
    id: InodeId,
    new: Mapped,
    fresh: bool,
) -> Result<Option<Mapped>> {
    let before = join(transaction, id, new)?;
    adjust_usage(transaction, new.extent.stripe, |usage| {
        usage.referenced += u64::from(new.extent.length);
        usage.filled = usage.filled.max(new.stripe_bytes().end as u32);
        if fresh {
            usage.live = usage.live.saturating_add(new.extent.length).min(usage.filled);
        }
    })?;
    Ok(before)
}

pub(in crate::volume) fn adjust_usage<T>(
    transaction: &mut Transaction<'_>,
    stripe: StripeId,
    change: impl FnOnce(&mut Usage) -> T,
) -> Result<T> {
    let old: Usage = transaction.view().get(&stripe)?.unwrap_or_default();
    let mut new = old;
    let result = change(&mut new);
    transaction.put(&stripe, &new);
    update_totals(transaction, stripe, old, new).map(|()| result)
}

/// Deletes the usage record of a stripe that is counted as empty. Fails if a reference to the
/// stripe still exists, since the count is wrong then.
pub(in crate::volume) fn drop_usage(
    transaction: &mut Transaction<'_>,
    stripe: StripeId,
) -> Result<()> {
    let references = (stripe, InodeId(0), FileOffset(0))..=(stripe, InodeId::MAX, FileOffset::MAX);
    if transaction.view().first::<Reference>(references)?.is_some() {
        return Err(Error::Miscount("a count of zero for a stripe that is in use"));
    }
    let Some(old) = transaction.view().get(&stripe)? else {
        return Ok(());
    };
    transaction.delete::<Usage>(&stripe);
    update_totals(transaction, stripe, old, Usage::default())
}

fn update_totals(
    transaction: &mut Transaction<'_>,
    stripe: StripeId,
    old: Usage,
    new: Usage,
) -> Result<()> {
    if old.grade() != new.grade() {
        old.grade().into_iter().for_each(|grade| transaction.delete::<Graded>(&(grade, stripe)));
        new.grade().into_iter().for_each(|grade| transaction.put(&(grade, stripe), &Graded));
    }
    transaction.modify(&(), |totals: &mut Totals| {
        totals.filled += u64::from(new.filled);
        totals.live += u64::from(new.live);
        subtract(&mut totals.filled, old.filled.into(), "the total of bytes in stripes")?;
        subtract(&mut totals.live, old.live.into(), "the total of live bytes")
    })?
}
