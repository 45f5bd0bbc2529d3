//! Chooses the stripes to empty: those with the most dead bytes, and short ones to merge.

use std::collections::BTreeMap;

use crate::disk::MemberStatus;
use crate::error::{Error, Result};
use crate::meta::{FileOffset, Grade, Graded, InodeId, Reference, Usage};
use crate::stripe::{AllocationClass, Lane, StripeId, coalesce};
use crate::volume::data::adjust_usage;
use crate::volume::handle::Volume;

/// Short stripes are merged once there are this many.
const SHORT_BATCH: usize = 16;
/// How many short stripes are looked at for some that belong together.
const SHORT_SEARCH: usize = 20 * SHORT_BATCH;

/// How hard to compact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Users are writing, and may be about to empty the stripes themselves.
    Busy,
    Idle,
    /// A writer is waiting for room.
    Full,
}

impl Volume {
    /// Empties the stripe most worth it, if any is. Returns the size of what it went through.
    pub(crate) fn compact(&self, urgency: Urgency) -> Result<u64> {
        // A full pool compacts into its reserve, which has room for few stripes. So first free
        // those that were already emptied.
        if urgency != Urgency::Full && self.gauge.is_full() {
            self.free_stripes()?;
        }
        let mut stuck = self.unreadable_stripes.lock();
        if self.appender.staging.open_class().is_none()
            && !self.store.has_room_for(AllocationClass::Upkeep)
        {
            return Ok(0);
        }
        let totals = self.totals()?;
        let dead = totals.filled.saturating_sub(totals.live);
        let pressed = urgency == Urgency::Full || self.is_pressed_for_room()?;
        if !pressed && self.has_disk_away() {
            return Ok(0);
        }
        let worst = match urgency {
            Urgency::Full => Grade::SPARSE,
            // In buckets a stripe is moved only if that frees more than it downloads.
            Urgency::Idle if dead > totals.live / 25 && !pressed && self.disks.has_bucket() => {
                Grade(16)
            }
            Urgency::Idle if dead > totals.live / 25 => Grade::SPARSE,
            _ if pressed => Grade(24),
            _ if dead > totals.live / 2 => Grade(12),
            _ => Grade::FREE,
        };
        let graded = |from, to, count: usize| -> Result<Vec<StripeId>> {
            let found = self.meta.read(|view| {
                view.scan::<Graded>(
                    (from, StripeId(0))..=(to, StripeId(u64::MAX)),
                    count + stuck.len(),
                )
            })?;
            Ok(found
                .into_iter()
                .map(|((_, id), _)| id)
                .filter(|id| !stuck.contains(id))
                .take(count)
                .collect())
        };
        let mut chosen = graded(Grade(1), worst, 1)?;
        if let [id] = chosen[..]
            && let Some(filled) = self.correct_usage(id)?
        {
            return Ok(filled);
        }
        let mut lane = Lane::Shared;
        if chosen.is_empty() && urgency != Urgency::Full {
            (chosen, lane) =
                self.choose_merge(graded(Grade::SHORT, Grade::SHORT, SHORT_SEARCH)?)?;
        }
        let mut size = 0;
        for id in chosen {
            size += self
                .meta
                .read(|view| view.get::<Usage>(&id))?
                .map_or(1, |usage| u64::from(usage.filled));
            match self.evacuate_to(id, lane) {
                Ok(true) => {}
                Ok(false) => {
                    stuck.insert(id);
                }
                Err(Error::NoSpace) => return Ok(0),
                Err(error) => return Err(error),
            }
        }
        if lane != Lane::Shared {
            self.appender.close_lane(lane);
        }
        Ok(size)
    }

    /// Whether the pool is nearly full, and dead bytes are much of the room that it could have.
    pub(crate) fn is_pressed_for_room(&self) -> Result<bool> {
        let (totals, space) = (self.totals()?, self.space());
        let dead = totals.filled.saturating_sub(totals.live);
        Ok(space.free < space.total / 8 && self.stored_at_most(dead)? > space.free / 4)
    }

    /// With a disk away, new stripes are short of a shard that the old ones may have.
    pub(super) fn has_disk_away(&self) -> bool {
        let is_away = |member: &MemberStatus| member.takes_shards() && member.absence.is_some();
        self.disks.members().iter().any(is_away)
    }

    /// Which of these short stripes to merge, if any, and in which lane. Commits cut a slow stream
    /// into short stripes, and those are merged only with one another.
    fn choose_merge(&self, short: Vec<StripeId>) -> Result<(Vec<StripeId>, Lane)> {
        if short.len() < SHORT_BATCH {
            return Ok((Vec::new(), Lane::Shared));
        }
        let (mut by_file, mut others) = (BTreeMap::<InodeId, (Vec<_>, u64)>::new(), Vec::new());
        for id in short {
            let Some((file, bytes)) = self.sole_file(id)? else {
                others.push(id);
                continue;
            };
            let (own, sum) = by_file.entry(file).or_default();
            own.push(id);
            *sum += bytes;
            if own.len() == SHORT_BATCH || (own.len() > 1 && 2 * *sum >= self.gauge.stripe_bytes())
            {
                return Ok((std::mem::take(own), Lane::Ordered));
            } else if !self.is_stream(file) {
                others.push(id);
            }
        }
        Ok((others.get(..SHORT_BATCH).unwrap_or_default().to_vec(), Lane::Shared))
    }

    /// The file that all of a stripe's extents belong to, if there is one, and their live bytes.
    fn sole_file(&self, id: StripeId) -> Result<Option<(InodeId, u64)>> {
        let all = (id, InodeId(0), FileOffset(0))..=(id, InodeId::MAX, FileOffset::MAX);
        self.meta.read(|view| {
            let ends = view.first::<Reference>(all.clone())?.zip(view.last::<Reference>(all)?);
            let live = view.get::<Usage>(&id)?.map_or(0, |usage| usage.live.into());
            Ok(ends
                .and_then(|((first, _), (last, _))| (first.1 == last.1).then_some((first.1, live))))
        })
    }

    /// Lets compaction try again the stripes it could not read.
    pub(crate) fn retry_compaction(&self) {
        self.unreadable_stripes.lock().clear();
    }

    /// Measures a stripe whose extents may share bytes. If more is live than its usage said,
    /// corrects that and returns the stripe's size.
    pub(super) fn correct_usage(&self, id: StripeId) -> Result<Option<u64>> {
        let Some(usage) = self
            .meta
            .read(|view| view.get::<Usage>(&id))?
            .filter(|usage| usage.referenced > u64::from(usage.live))
        else {
            return Ok(None);
        };
        let mut live = Vec::new();
        self.for_pieces(id, |pieces| {
            live = coalesce(
                std::mem::take(&mut live)
                    .into_iter()
                    .chain(pieces.into_iter().map(|piece| piece.bytes))
                    .collect(),
            );
            Ok(())
        })?;
        let live = live.iter().map(|bytes| bytes.len() as u32).sum::<u32>();
        if live <= usage.live {
            return Ok(None);
        }
        self.maintain(|transaction| match transaction.view().get::<Usage>(&id)? {
            // If extents have come or gone meanwhile, the measure may be too high.
            Some(now) if now.referenced == usage.referenced => {
                adjust_usage(transaction, id, |usage| usage.live = live.min(usage.filled))
            }
            _ => Ok(()),
        })?;
        Ok(Some(usage.filled.into()))
    }
}
