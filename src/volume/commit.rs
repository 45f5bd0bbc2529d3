//! Making changes durable: commits, and when they happen unasked.
//!
//! A commit covers every change so far, so all the data those changes point to must be durable
//! with it: a little goes into the journal, and more is sealed first.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::handle::Volume;
use super::pauses::Pauses;
use crate::error::{Error, Result};
use crate::meta::{Frame, Reach, SealedShort};
use crate::stripe::{StripeId, StripeRecord};

/// The oldest a change gets before a commit of it begins.
const COMMIT_AFTER: Duration = Duration::from_secs(4);
/// After this long without a change, a `Commit::Rest` seals all data and writes a checkpoint,
/// unless there is little for it to do.
const REST_AFTER: Duration = Duration::from_secs(3);
/// A rest costs each disk about ten times as much as a small commit. While the journal, the changes
/// in memory and the unsealed data are less than this together, it waits until the writer seems to
/// have finished, so that a slow trickle does not pay for a rest after each drop.
const LITTLE_BYTES: usize = 1 << 20;
/// How long that wait is in a pool with buckets, where each request of a rest is paid for. It ends
/// before a drive beside them would go to sleep.
const PATIENCE_WITH_BUCKETS: Duration = Duration::from_secs(300);
/// The longest that an `fsync` waits for other writes to join its commit.
const JOINING_MAX: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Commit {
    /// What `fsync` needs: appends the changes to the journal on the quick disks if that can be
    /// done, and else is a `Sync`. Nothing that the pool does by itself may depend on it.
    Quick,
    /// Appends the changes to the journal on enough voters to survive the parity.
    Sync,
    /// Appends the changes to the journal on every disk.
    Periodic,
    /// A checkpoint to free memory. Skipped if another thread's has done that in the meantime.
    Relieve,
    /// A checkpoint, with every stripe sealed and the metadata's files cut to size.
    Rest,
    /// Like `Rest`, as the last commit before the pool is closed.
    Close,
}

/// What `tick` remembers. Times are the machine's uptime.
#[derive(Default)]
pub(crate) struct Ticker {
    sequence: u64,
    changed_at: Duration,
    pauses: Pauses,
    uncommitted_since: Option<Duration>,
    /// After a failure, nothing is tried before this.
    retry_at: Duration,
}

impl Volume {
    /// What `fsync` does. Data that a disk in service had no room for is stored without that shard,
    /// so that deleting still works, but nothing is acknowledged until it has been repaired.
    pub(crate) fn sync(&self) -> Result<()> {
        self.commit_for_user()?;
        if self.shards_without_room()? > 0 { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// A commit is of no use to a user unless a mount would find the index that it builds on.
    pub(crate) fn commit_for_user(&self) -> Result<()> {
        self.commit(Commit::Quick).and_then(|()| self.meta.require_whole_index())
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
        let (wanted, writes) = (self.meta.backlog().sequence, self.counters.writes.load(Relaxed));
        let how = match how {
            Commit::Quick if self.commit_quickly(wanted)? => return Ok(()),
            Commit::Quick => Commit::Sync,
            other => other,
        };
        let mut log = self.meta.log();
        let needless = match how {
            Commit::Sync => log.is_durable(wanted),
            Commit::Relieve => self.meta.backlog().overlay_bytes <= self.gauge.overlay_limit() / 2,
            _ => false,
        };
        if needless {
            return Ok(());
        }
        if how == Commit::Sync {
            self.let_writers_join(writes);
        }
        let (journal_only, tidy) = (
            matches!(how, Commit::Sync | Commit::Periodic),
            matches!(how, Commit::Rest | Commit::Close),
        );
        let checkpoint = !journal_only || log.journal_bytes() > self.gauge.journal_limit();
        let inline_max = self.inline_max();

        let turn = self.appender.lock();
        let (staged, unjournalled) = self.appender.staging.backlog();
        if tidy || (if checkpoint { staged } else { unjournalled }) > inline_max {
            // Lanes with little in them stay open, or each commit would seal a tiny stripe.
            if tidy {
                self.appender.staging.close();
            } else {
                self.appender.staging.close_down_to(inline_max / 2);
            }
            match self.appender.seal_while_at_least(1) {
                Err(error) if self.appender.staging.backlog().1 > inline_max => {
                    drop(turn);
                    // Earlier frames may be on the quick disks alone, and must not wait for this.
                    let is_due = self.disks.has_metadata_only_disk() && log.is_behind();
                    if let Some(Err(error)) = is_due.then(|| log.flush_yielding(Reach::All)) {
                        log::debug!("cannot spread the journal: {error}");
                    }
                    return Err(error);
                }
                Err(error) => {
                    log::debug!("data stays in the journal, since it cannot be sealed: {error}")
                }
                Ok(()) => {}
            }
        }
        // Take the data of the stripes still in memory, then cut the log, which fixes the changes
        // that this commit covers. A stripe gets its record before it leaves memory, so either its
        // data is taken here or its record is made before the cut.
        let key = self.meta.frame_key()?;
        let (mut tails, mut carried) = (Frame::default(), Frame::default());
        self.appender
            .staging
            .take_tails(|stripe, offset, bytes| tails.add_data(stripe, offset, bytes));
        if checkpoint {
            self.appender
                .staging
                .for_each(|stripe, offset, bytes| carried.add_data(stripe, offset, bytes));
        }
        log.cut(tails, key, checkpoint);
        drop(turn);

        if checkpoint {
            let made = log.checkpoint(&carried, tidy, how == Commit::Close);
            self.gauge.note_index(&log);
            self.gauge.measure();
            // If the checkpoint failed and only durability was asked for, the journal will do,
            // unless it has grown far past its limit.
            if made.is_ok()
                || !journal_only
                || log.journal_bytes() > 4 * self.settings.limits.journal_bytes
            {
                return made;
            }
        }
        log.flush_yielding(if how == Commit::Sync { Reach::Enough } else { Reach::All })
    }

    /// Waits a moment before a commit that must seal, for as long as other writes keep coming.
    /// `writes` is their count when it was asked for. Sealing stops all writers, so among a crowd
    /// that syncs, commits that followed each other at once would leave them little time.
    fn let_writers_join(&self, mut writes: u64) {
        if !self.disks.machine.threaded() || self.appender.staging.backlog().1 <= self.inline_max()
        {
            return;
        }
        let until = self.disks.machine.uptime() + JOINING_MAX;
        while std::mem::replace(&mut writes, self.counters.writes.load(Relaxed)) != writes
            && self.disks.machine.uptime() < until
        {
            std::thread::sleep(JOINING_MAX / 8);
        }
    }

    /// The most data that a commit puts into the journal.
    fn inline_max(&self) -> usize {
        self.gauge.journal_limit() / 8
    }

    /// Commits the transactions up to `wanted` to the quick disks. Returns false if the data disks
    /// are needed: to seal data, for a checkpoint, or for lack of quick disks.
    fn commit_quickly(&self, wanted: u64) -> Result<bool> {
        let Some(mut log) = self.meta.quick_log() else { return Ok(false) };
        if log.is_committed(wanted) {
            return Ok(true);
        }
        let turn = self.appender.lock();
        if log.journal_bytes() > self.gauge.journal_limit()
            || self.appender.staging.backlog().1 > self.inline_max()
        {
            return Ok(false);
        }
        let (key, mut tails) = (self.meta.frame_key()?, Frame::default());
        self.appender
            .staging
            .take_tails(|stripe, offset, bytes| tails.add_data(stripe, offset, bytes));
        log.cut(tails, key);
        drop(turn);
        log.flush()
    }

    /// Waits a while for a stripe to be closed, and seals it. For background threads.
    pub(crate) fn seal_next(&self, patience: Duration) -> Result<()> {
        self.appender.staging.await_closed(patience);
        self.require_writable()?;
        self.appender.seal_one()
    }

    /// The number of the last transaction.
    pub(crate) fn sequence(&self) -> u64 {
        self.meta.backlog().sequence
    }

    pub(crate) fn is_durable(&self, sequence: u64) -> bool {
        self.meta.log().is_durable(sequence)
    }

    /// Whether `Commit::Rest` has anything to do.
    pub(super) fn is_untidy(&self) -> bool {
        self.meta.backlog().overlay_bytes > 0
            || self.appender.staging.count() > 0
            || self.meta.log().is_untidy()
    }

    /// Whether to rest, now that nothing has changed for as long as `quiet`.
    fn is_rest_due(&self, quiet: Duration, pauses: &Pauses) -> bool {
        if quiet < REST_AFTER || !self.is_untidy() {
            return false;
        }
        let in_memory = self.meta.backlog().overlay_bytes + self.appender.staging.backlog().0;
        let patience =
            if self.disks.has_bucket() { PATIENCE_WITH_BUCKETS } else { pauses.patience() };
        let log = self.meta.log();
        quiet >= patience
            || in_memory + log.journal_bytes() >= LITTLE_BYTES
            || log.is_index_untidy()
            || log.has_root_of_earlier_epoch()
    }

    /// Does whatever commit is due. To be called a few times a second; does no I/O when idle.
    pub(crate) fn tick(&self, ticker: &mut Ticker) -> Result<()> {
        let (now, backlog) = (self.disks.machine.uptime(), self.meta.backlog());
        if backlog.sequence != ticker.sequence {
            // The first change of a mount ends no pause.
            if ticker.sequence > 0 {
                ticker.pauses.note(now - ticker.changed_at);
            }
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
        } else if self.is_rest_due(now - ticker.changed_at, &ticker.pauses) {
            Commit::Rest
        } else if backlog.overlay_bytes > self.gauge.overlay_limit() / 2 {
            Commit::Relieve
        } else {
            return Ok(());
        };
        // Quick commits wait for a checkpoint, but not for a periodic commit. So let one of those
        // wait for the drives to wake.
        let wakes = how != Commit::Periodic && uncommitted && self.disks.allows_quick_commit();
        let woken = if wakes { self.commit(Commit::Periodic) } else { Ok(()) };
        let done = self.commit(how).or_else(|error| woken.and(Err(error)));
        if done.is_err() || (how == Commit::Rest && self.appender.staging.count() > 0) {
            ticker.retry_at = now + 4 * COMMIT_AFTER;
        }
        if how == Commit::Rest {
            self.appender.staging.trim();
            // Sealing has changed records, which must not pass for the end of a writer's pause.
            let backlog = self.meta.backlog();
            if backlog.overlay_bytes == 0 {
                ticker.sequence = backlog.sequence;
            }
        }
        done
    }
}
