//! Making changes durable: sealing stripes, commits, and when they happen unasked.
//!
//! A commit covers every change so far, so all the data those changes point to must be durable
//! with it: a little goes into the journal, and more is sealed first.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::Volume;
use super::extents::{adjust_usage, drop_usage};
use crate::error::{Error, Result};
use crate::meta::{Frame, Log, Reach, SealedShort, Totals, Usage};
use crate::stripe::{Claim, Sealed, StripeId, StripeRecord};

/// The oldest a change gets before a commit of it begins.
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// After this long without a change, everything is put in its final place.
const REST_AFTER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Commit {
    /// What `fsync` asks for.
    Sync,
    /// The same, to every disk.
    Periodic,
    /// A checkpoint, if the changes in memory are still too many once it is our turn.
    Relieve,
    /// A checkpoint, with every stripe sealed and the metadata's files cut to size.
    Rest,
    /// The same, as the last.
    Close,
}

/// What `tick` remembers. Times are the machine's uptime.
#[derive(Default)]
pub(crate) struct Ticker {
    sequence: u64,
    changed_at: Duration,
    uncommitted_since: Option<Duration>,
    /// After a failure, nothing is tried before this.
    retry_at: Duration,
}

impl Volume {
    /// The journal and a checkpoint's new pages must fit the reserve of the smallest disk.
    fn journal_limit(&self) -> usize {
        self.settings.limits.journal_bytes.min((self.least_reserve.load(Relaxed) / 8) as usize)
    }

    pub(super) fn overlay_limit(&self) -> usize {
        self.settings.limits.overlay_bytes.min((self.least_reserve.load(Relaxed) / 2) as usize)
    }

    /// Asks the disks how much room they have.
    pub(crate) fn measure(&self) {
        self.disks.measure();
        self.note_space();
    }

    pub(super) fn note_space(&self) {
        self.full.store(!self.store.has_room_for(Claim::User), Relaxed);
        self.least_reserve.store(self.store.least_reserve(), Relaxed);
    }

    pub(super) fn note_index(&self, log: &Log<'_>) {
        self.store.index_headroom.store(log.index_headroom(), Relaxed);
        self.index_full.store(log.index_used_bytes() > self.settings.limits.index_bytes, Relaxed);
    }

    /// What `fsync` does. Data that a disk in service had no room for is stored without that shard,
    /// so that deleting still works, but nothing is acknowledged until it has been repaired.
    pub(crate) fn sync(&self) -> Result<()> {
        self.commit(Commit::Sync)?;
        if self.shards_without_room()? > 0 { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Of the stripes that were sealed short for lack of room, the most shards that any still lacks
    /// on the disks that are present.
    pub(crate) fn shards_without_room(&self) -> Result<usize> {
        self.meta.read(|view| {
            let mut most = 0;
            for (id, _) in view.scan::<SealedShort>(StripeId(0)..=StripeId(u64::MAX), usize::MAX)? {
                let Some(record) = view.get::<StripeRecord>(&id)? else { continue };
                let is_present = |node: &usize| self.disks.get(record.disks[*node]).is_some();
                most = most.max(record.missing.iter().filter(is_present).count());
            }
            Ok(most)
        })
    }

    pub(crate) fn commit(&self, how: Commit) -> Result<()> {
        if !self.disks.is_writable() {
            return Ok(());
        }
        let wanted = self.meta.backlog().sequence;
        let mut log = self.meta.log();
        let needless = match how {
            Commit::Sync => log.is_durable(wanted),
            Commit::Relieve => self.meta.backlog().overlay_bytes <= self.overlay_limit() / 2,
            _ => false,
        };
        if needless {
            return Ok(());
        }
        let (journal_only, tidy) = (
            matches!(how, Commit::Sync | Commit::Periodic),
            matches!(how, Commit::Rest | Commit::Close),
        );
        let checkpoint = !journal_only || log.journal_bytes() > self.journal_limit();
        let inline_max = self.journal_limit() / 8;

        let appender = self.appender.lock();
        let (staged, unjournalled) = self.staging.backlog();
        if tidy || (if checkpoint { staged } else { unjournalled }) > inline_max {
            self.staging.close();
            match self.seal_while_at_least(1) {
                Err(error) if self.staging.backlog().1 > inline_max => return Err(error),
                Err(error) => {
                    log::debug!("data stays in the journal, since it cannot be sealed: {error}")
                }
                Ok(()) => {}
            }
        }
        // A stripe that leaves the staging after this has its record made before the cut or its
        // data taken here, so it is covered either way.
        let (mut tails, mut carried) = (Frame::default(), Frame::default());
        self.staging.take_tails(|stripe, offset, bytes| tails.add_data(stripe, offset, bytes));
        if checkpoint {
            self.staging.for_each(|stripe, offset, bytes| carried.add_data(stripe, offset, bytes));
        }
        log.cut(tails, checkpoint);
        drop(appender);

        if checkpoint {
            let made = log.checkpoint(&carried, tidy, how == Commit::Close);
            self.note_index(&log);
            self.measure();
            // The journal can still do what was asked, so long as it stays within bounds.
            if made.is_ok()
                || !journal_only
                || log.journal_bytes() > 4 * self.settings.limits.journal_bytes
            {
                return made;
            }
        }
        log.flush(if how == Commit::Sync { Reach::Enough } else { Reach::All })
    }

    /// Seals stripes, or waits for others to, until fewer than `limit` are closed.
    pub(super) fn seal_while_at_least(&self, limit: usize) -> Result<()> {
        while let Some(id) = self.staging.claim_while_at_least(limit) {
            self.seal(id)?;
        }
        Ok(())
    }

    /// Seals every stripe, so that none remains that was placed before now.
    pub(crate) fn seal_all(&self) -> Result<()> {
        let _appender = self.appender.lock();
        self.staging.close();
        self.seal_while_at_least(1)
    }

    /// Waits a while for a stripe to be closed, and seals it. For background threads.
    pub(crate) fn seal_next(&self, patience: Duration) -> Result<()> {
        self.staging.await_closed(patience);
        self.require_writable()?;
        self.staging.claim().map_or(Ok(()), |id| self.seal(id))
    }

    fn seal(&self, id: StripeId) -> Result<()> {
        let sealed = self.seal_claimed(id).inspect_err(|_| self.staging.release(id))?;
        let retried = self.staging.is_retried(id);
        if let Some(placement) = self.staging.remove(id).filter(|_| !sealed) {
            self.store.abandon(id, &placement);
        }
        // A failed attempt may have left a file anywhere, which no survey could sweep until now.
        for disk in self.disks.present().iter().filter(|_| retried) {
            disk.wants_survey.store(true, SeqCst);
        }
        Ok(())
    }

    /// False if nothing points into the stripe, so that it need not be written.
    fn seal_claimed(&self, id: StripeId) -> Result<bool> {
        if self.meta.read(|view| view.get::<Usage>(&id))?.is_none_or(|usage| usage.referenced == 0)
        {
            return self.meta.update(|transaction| drop_usage(transaction, id)).map(|()| false);
        }
        let changes = self.disks.changes();
        let Sealed { stripe, is_short_of_room } = self.staging.seal(id, &self.store)?;
        let short = self.store.is_short(&stripe);
        self.meta.update(|transaction| {
            transaction.put(&id, &stripe.record);
            if is_short_of_room {
                transaction.put(&id, &SealedShort);
            }
            transaction.modify(&(), |totals: &mut Totals| totals.stripes_sealed += 1)?;
            adjust_usage(transaction, id, |usage| {
                (usage.filled, usage.sealed, usage.short) = (stripe.record.length, true, short)
            })
        })?;
        // A disk that was swapped meanwhile may have been surveyed before there was a record.
        if self.disks.changes() != changes {
            stripe
                .record
                .disks
                .iter()
                .filter_map(|disk| self.disks.get(*disk))
                .for_each(|disk| disk.wants_survey.store(true, SeqCst));
        }
        if stripe.record.missing.count() > 0 {
            self.store.recount.store(true, SeqCst);
        }
        Ok(true)
    }

    /// Whether `Commit::Rest` has anything to do.
    pub(super) fn is_untidy(&self) -> bool {
        self.meta.backlog().overlay_bytes > 0
            || self.staging.count() > 0
            || self.meta.log().is_untidy()
    }

    /// Does whatever commit is due. To be called a few times a second; does no I/O when idle.
    pub(crate) fn tick(&self, ticker: &mut Ticker) -> Result<()> {
        let (now, backlog) = (self.disks.machine.uptime(), self.meta.backlog());
        if backlog.sequence != ticker.sequence {
            (ticker.sequence, ticker.changed_at) = (backlog.sequence, now);
        }
        let uncommitted = backlog.uncommitted || self.meta.log().is_behind();
        ticker.uncommitted_since = ticker.uncommitted_since.or(Some(now)).filter(|_| uncommitted);
        if self.require_writable().is_err() {
            return Ok(());
        }
        let how = if ticker.uncommitted_since.is_some_and(|since| now - since >= COMMIT_AFTER) {
            ticker.uncommitted_since = None;
            Commit::Periodic
        } else if now < ticker.retry_at {
            return Ok(());
        } else if now - ticker.changed_at >= REST_AFTER && self.is_untidy() {
            Commit::Rest
        } else if backlog.overlay_bytes > self.overlay_limit() / 2 {
            Commit::Relieve
        } else {
            return Ok(());
        };
        let done = self.commit(how);
        if done.is_err() || (how == Commit::Rest && self.staging.count() > 0) {
            ticker.retry_at = now + 4 * COMMIT_AFTER;
        }
        if how == Commit::Rest {
            self.staging.trim();
        }
        done
    }
}
