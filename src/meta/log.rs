//! Makes changes durable: commits, checkpoints, and bringing disks into service.
//!
//! Every disk in service has the current root, and gets every page written after it. The current
//! journal is also kept in memory, so that any disk can be brought up to date from there.

use std::sync::Arc;

use super::handle::Meta;
use super::index::{Allocator, INDEX_PAGE_BYTES, PageNumber, Update, protect};
use super::journal::{Durable, Frame, FrameKey};
use super::log_state::LogState;
use super::overlay::Changes;
use super::replica::{Pages, Replica};
use super::root::Checkpoint;
use crate::backend::{PAGE_BYTES, Pending, is_full, is_shortage};
use crate::crypto::{Fresh, draw};
use crate::disk::{CheckpointId, Disk, Generation, Mark};
use crate::error::{Error, Result};
use crate::lock::{MutexGuard, rank};

/// How many pages a checkpoint gathers before it writes them.
const BATCH_PAGES: usize = 512;
/// A checkpoint seldom changes more of the index than this.
const COPIED_MAX_BYTES: u64 = 64 << 20;

/// How many disks a commit goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// One more than the pool may lose.
    Enough,
    All,
}

/// The writer of the metadata. It holds the `Writer` and `Log` locks for as long as it lives.
pub(crate) struct Log<'a> {
    pub(super) meta: &'a Meta,
    pub(super) state: MutexGuard<'a, LogState, rank::Log>,
    /// `None` in a `QuickLog`.
    pub(super) _writer: Option<MutexGuard<'a, (), rank::Writer>>,
}

impl Meta {
    /// Takes the `Writer` and `Log` locks, which are the right to write labels, the journal and the index.
    pub(crate) fn log(&self) -> Log<'_> {
        let writer = self.writer.lock();
        let mut log = Log { meta: self, state: self.log.lock(), _writer: Some(writer) };
        log.drop_failed();
        log
    }

    /// Draws what one frame of the journal needs.
    pub(crate) fn frame_key(&self) -> Result<FrameKey> {
        let with_fresh = |keys| Fresh::draw(&*self.disks.machine).map(|fresh| (keys, fresh));
        let keys = self.disks.keys.clone().map(with_fresh).transpose()?;
        Ok(FrameKey { pool: self.disks.pool, keys })
    }

    /// Draws the mark of a new journal.
    fn new_mark(&self) -> Result<Mark> {
        let mut mark = Mark::default();
        if self.disks.keys.is_some() {
            draw(&*self.disks.machine, &mut mark.0)?;
        }
        Ok(mark)
    }
}

impl Log<'_> {
    pub(super) fn drop_failed(&mut self) {
        self.state.replicas.retain(|replica| replica.disk().is_in_service());
    }

    pub(crate) fn journal_bytes(&self) -> usize {
        self.state.pages * PAGE_BYTES
    }

    pub(crate) fn index_bytes(&self) -> u64 {
        self.state.checkpoint.end.offset()
    }

    pub(crate) fn index_used_bytes(&self) -> u64 {
        PageNumber(self.state.allocator.used_pages()).offset()
    }

    /// How much a checkpoint may add to the index file: it copies the pages it changes, into the
    /// file's free pages first.
    pub(crate) fn index_headroom(&self) -> u64 {
        let used = self.index_used_bytes();
        let free = self.index_bytes().saturating_sub(used);
        used.min(COPIED_MAX_BYTES).saturating_sub(free)
    }

    pub(crate) fn is_durable(&self, sequence: u64) -> bool {
        self.state.durable_sequence >= sequence
    }

    /// Whether a disk in service lacks part of the journal.
    pub(crate) fn is_behind(&self) -> bool {
        self.state.replicas.iter().any(|replica| replica.frames < self.state.frames.len())
    }

    /// Whether a checkpoint is worth making even with no new changes: to empty the journal, or
    /// because the index needs one.
    pub(crate) fn is_untidy(&self) -> bool {
        self.state.frames.len() > 1 || self.is_index_untidy()
    }

    /// Whether a checkpoint would shrink the index, cut a disk's files to size, or record a change
    /// in whether a mirror is complete.
    pub(crate) fn is_index_untidy(&self) -> bool {
        let is_untidy = |replica: &Replica| {
            !replica.is_trimmed || replica.recorded_complete != replica.mirror.is_complete()
        };
        self.vacate_from().is_some() || self.state.replicas.iter().any(is_untidy)
    }

    /// Whether a disk's root was written in an earlier epoch. Until the next checkpoint, recovery
    /// cannot tell an old copy of that disk from one that dropped out.
    pub(crate) fn has_root_of_earlier_epoch(&self) -> bool {
        let epoch = Some(self.meta.disks.epoch());
        self.state.replicas.iter().any(|replica| replica.root_epoch != epoch)
    }

    /// If much of the index file is free, the page from which to move pages down to shrink it.
    fn vacate_from(&self) -> Option<PageNumber> {
        let used = self.state.allocator.used_pages();
        (self.state.checkpoint.end.0 > used + used / 2 + 64)
            .then_some(PageNumber(used + used / 8 + 16))
    }

    /// Starts this mount's first journal with what was recovered, and brings the disks into
    /// service. The recovered root may be on one disk only, so it is written to all of them before
    /// a checkpoint can overwrite pages of the previous tree. Returns the mount's generation.
    pub(crate) fn begin(&mut self, mut staged: Frame) -> Result<Generation> {
        let (key, mark) = (self.meta.frame_key()?, self.meta.new_mark()?);
        self.meta.disks.begin_epoch()?;
        let mount = self.meta.disks.generation();
        let mut state = self.meta.state.write();
        state.active.take_dirty(|key, value| staged.add_change(key, value));
        drop(state);
        self.state.last_id = CheckpointId { mount, count: 0 };
        (self.state.checkpoint.id, self.state.checkpoint.clean) = (self.state.last_id, false);
        self.state.checkpoint.mark = mark;
        let first = staged.to_pages(key, (self.state.last_id, mark), 0, Durable::default());
        self.start_journal(first.into());
        self.admit_candidates();
        self.flush(Reach::All).map(|()| mount)
    }

    fn start_journal(&mut self, first: Pages) {
        (self.state.pages, self.state.durable) = (first.len() / PAGE_BYTES, Durable::default());
        self.state.frames = vec![first];
    }

    /// Brings the disks that the monitor has found into service, and records the roster.
    pub(crate) fn attach(&mut self) -> Result<()> {
        // Once a blank disk is in service, recovery trusts it about where the journal ends. So
        // first write the whole journal to the other disks.
        if self.meta.disks.require_quorum(Disk::is_in_service).is_ok()
            && let Err(error) = self.flush(Reach::All)
        {
            log::debug!("cannot spread the journal before a disk enters service: {error}");
        }
        self.meta.disks.begin_epoch()?;
        self.admit_candidates();
        self.flush(Reach::All)
    }

    /// Gives the journal and the root to each candidate of this epoch, and puts it into service.
    fn admit_candidates(&mut self) {
        let (disks, end) = (&self.meta.disks, self.state.checkpoint.end);
        let mirrors = self
            .meta
            .mirrors
            .current()
            .into_iter()
            .filter(|mirror| disks.is_in_epoch(&mirror.disk) && mirror.disk.is_candidate());
        let opened: Vec<_> = mirrors
            .map(|mirror| (Replica::open(disks.keyed_pool(), &mirror, end), mirror))
            .collect();
        let opened = opened.into_iter().filter_map(|(pending, mirror)| {
            pending.wait().inspect_err(|error| mirror.disk.drop_out(error)).ok()
        });
        let mut entering: Vec<Replica> = opened.collect();
        for Replica { mirror, found_complete, .. } in &entering {
            let is_trusted = !mirror.is_complete() && self.meta.mirrors.trusts_root_of(mirror);
            match found_complete.as_ref().filter(|_| is_trusted) {
                Some(own) if own.has_pages_of(&self.state.checkpoint) => mirror.set_complete(true),
                Some(own) => mirror.set_base(own.tree),
                None => {}
            }
        }
        keep_if_done(&mut entering, |replica| {
            replica.prepare_entry(disks.keyed_pool(), &self.state.frames, end)
        });
        keep_if_done(&mut entering, |replica| {
            replica.publish(disks, &self.state.checkpoint, self.state.frames.len())
        });
        for replica in entering {
            disks.enter_service(replica.disk());
            self.state.replicas.push(replica);
        }
        self.drop_failed();
    }

    /// Adds all changes up to now to `frame`, and appends it to the journal in memory, for `flush`
    /// to write. With `freeze`, also sets the changes aside for the `checkpoint` that must follow.
    pub(crate) fn cut(&mut self, mut frame: Frame, key: FrameKey, freeze: bool) {
        let mut state = self.meta.state.write();
        state.active.take_dirty(|key, value| frame.add_change(key, value));
        self.state.cut_sequence = state.sequence;
        if freeze {
            state.frozen = Arc::new(std::mem::take(&mut state.active).changes);
        }
        drop(state);
        if !frame.is_empty() {
            let pages = frame.to_pages(
                key,
                (self.state.checkpoint.id, self.state.checkpoint.mark),
                self.state.pages,
                self.state.durable,
            );
            self.state.pages += pages.len() / PAGE_BYTES;
            self.state.frames.push(pages.into());
        }
    }

    /// Folds the frozen changes into the index and starts a new journal with `staged`, which makes
    /// them durable. If it fails they are still in the old journal, in memory at least.
    pub(crate) fn checkpoint(&mut self, staged: &Frame, tidy: bool, closing: bool) -> Result<()> {
        let frozen = Arc::clone(&self.meta.state.read().frozen);
        let prepared = self.prepare(&frozen, staged, tidy);
        drop(frozen);
        let mut state = self.meta.state.write();
        let frozen = std::mem::take(&mut state.frozen);
        let (mut checkpoint, allocator, first) = match prepared {
            Ok(prepared) => prepared,
            Err(error) => {
                state.active.take_back(Arc::unwrap_or_clone(frozen));
                drop(state);
                // The pages that were written may have used up the last free space, which the
                // journal needs.
                if matches!(error, Error::NoSpace) {
                    self.trim();
                }
                return Err(error);
            }
        };
        // From here there is no way back, since any disk may come to hold the new root.
        state.tree = checkpoint.tree;
        drop(state);
        drop(frozen);
        checkpoint.clean = closing && staged.is_empty();
        let disks = &self.meta.disks;
        keep_if_done(&mut self.state.replicas, |replica| replica.publish(disks, &checkpoint, 1));
        (self.state.checkpoint, self.state.allocator) = (checkpoint, allocator);
        self.start_journal(first);
        self.state.replicas.iter_mut().for_each(|replica| replica.is_trimmed = false);
        self.flush(Reach::All)?;
        if tidy {
            self.trim();
        }
        Ok(())
    }

    /// Cuts off what the current root and journal do not need.
    fn trim(&mut self) {
        let (end, journal_bytes) = (self.state.checkpoint.end, self.journal_bytes() as u64);
        keep_if_done(&mut self.state.replicas, |replica| replica.trim(end, journal_bytes));
    }

    /// Writes all that a new root points to, and touches nothing the current one does.
    fn prepare(
        &mut self,
        changes: &Changes,
        staged: &Frame,
        tidy: bool,
    ) -> Result<(Checkpoint, Allocator, Pages)> {
        let (meta, vacate_from) = (self.meta, self.vacate_from().filter(|_| tidy));
        let (key, mark) = (meta.frame_key()?, meta.new_mark()?);
        meta.disks.confirm_epoch()?;
        self.state.last_id.count = self
            .state
            .last_id
            .count
            .checked_add(1)
            .ok_or_else(|| Error::Refused("the pool must be mounted anew".into()))?;
        let LogState { checkpoint, allocator, replicas, last_id, .. } = &*self.state;

        let mut full = Vec::new();
        let mut on_all = |start: &dyn Fn(&Replica) -> Pending<()>| {
            let able = replicas.iter().filter(|replica| {
                replica.disk().is_in_service()
                    && !full.iter().any(|(id, _)| *id == replica.disk().id)
            });
            let started: Vec<_> = able.map(|replica| (replica.disk(), start(replica))).collect();
            let mut shortage = None;
            for (disk, pending) in started {
                match disk.settle(pending) {
                    Err(error) if is_full(&error) => full.push((disk.id, error)),
                    Err(error) if is_shortage(&error) => shortage = Some(error),
                    _ => {}
                }
            }
            if let Some(error) = shortage {
                return Err(Error::io("cannot write the index", error));
            }
            meta.disks.require_quorum(Disk::is_in_service)?;
            meta.disks
                .require_quorum(|disk| {
                    disk.is_in_service() && full.iter().all(|(id, _)| *id != disk.id)
                })
                .map_err(|_| Error::NoSpace)
        };
        let mut batch = Vec::new();
        let mut write = |page, bytes: Vec<u8>| {
            let (pointer, stored) = protect::store(&meta.disks, page, &bytes)?;
            if page.holds_entries() {
                meta.mirrors.remember(pointer, bytes);
            }
            meta.mirrors.note_written(pointer, &stored);
            batch.push((page, stored));
            if batch.len() == BATCH_PAGES {
                let pages = Arc::new(std::mem::take(&mut batch));
                on_all(&|replica| replica.write_pages(&pages))?;
            }
            Ok(pointer)
        };
        let changes: Vec<_> =
            changes.iter().map(|(key, change)| (&**key, change.value.as_deref())).collect();
        let update = Update {
            pages: &meta.mirrors,
            write: &mut write,
            allocator: allocator.clone(),
            vacate_from,
            capacity_bytes: protect::capacity_bytes(&meta.disks),
        };
        let (tree, bitmaps, allocator) =
            update.apply(checkpoint.tree, &checkpoint.bitmaps, &changes)?;
        let pages = Arc::new(batch);
        on_all(&|replica| replica.write_pages(&pages))?;
        let first = [Arc::new(staged.to_pages(key, (*last_id, mark), 0, Durable::default()))];
        on_all(&|replica| replica.prepare(&first))?;

        // Disks that were full lack pages of this checkpoint. They leave service, and catch up once
        // they have room.
        for (disk, error) in
            full.iter().filter_map(|(id, error)| Some((meta.disks.get(*id)?, error)))
        {
            disk.fail(error);
        }
        // Leave behind all that dropped out. Beside a newer root of their own epoch, recovery would
        // take them for old copies.
        meta.disks.confirm_epoch()?;
        let checkpoint =
            Checkpoint { id: *last_id, tree, bitmaps, end: allocator.end(), clean: false, mark };
        self.drop_failed();
        let [first] = first;
        Ok((checkpoint, allocator, first))
    }

    /// Closes the files of every disk.
    pub(crate) fn release(&mut self) {
        self.state.replicas.clear();
    }
}

/// Runs a step on all replicas at once. One on which it fails, for whatever reason, is dropped, and
/// its disk leaves service.
pub(super) fn keep_if_done(
    replicas: &mut Vec<Replica>,
    start: impl FnMut(&mut Replica) -> Pending<()>,
) {
    let mut started = replicas.iter_mut().map(start).collect::<Vec<_>>().into_iter();
    replicas.retain(|replica| {
        let (disk, done) = (replica.disk(), started.next().map(Pending::wait));
        if let Some(Err(error)) = &done {
            disk.drop_out(error);
        }
        matches!(done, Some(Ok(())))
    });
}

const _: () = assert!(INDEX_PAGE_BYTES == 2 * PAGE_BYTES, "page 0 holds exactly the two roots");
