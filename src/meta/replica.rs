//! Writes one disk's journal and index.
//!
//! Whatever is being written, the disk keeps one root with the journal that goes with it: a new
//! journal goes into the file that the disk's newest root does not name.

use std::io;
use std::sync::Arc;

use super::index::{Mirror, PageNumber};
use super::journal::is_same_journal;
use super::root::{Checkpoint, Root};
use crate::backend::{File, Handle, Open, PAGE_BYTES, Pending, is_full, is_shortage};
use crate::disk::{CheckpointId, Disk, Disks, Epoch, KeyedPool, Sign, names};

/// The journal file grows ahead in steps of at most this size, because a sync that must record a
/// new length takes about twice as long.
const GROWTH_BYTES: u64 = 256 << 10;

/// The pages of one frame.
pub(super) type Pages = Arc<Vec<u8>>;

/// The open journal and index files of one disk, and how up to date they are.
pub(super) struct Replica {
    pub(super) mirror: Arc<Mirror>,
    index: Handle,
    journals: [Handle; 2],
    /// Which journal file the newest root names.
    second_journal: bool,
    /// How many frames of the current journal are durable here.
    pub(super) frames: usize,
    /// Whether the root on this disk says that its copy of the index is complete.
    pub(super) recorded_complete: bool,
    /// The checkpoint of which the index had every page when it was opened, going by its roots.
    pub(super) found_complete: Option<Checkpoint>,
    /// The files hold nothing past what the newest root needs. Only a checkpoint at rest cuts them,
    /// since a busy pool would soon grow them again.
    pub(super) is_trimmed: bool,
    /// The epoch in which a root was last written here, once one was.
    pub(super) root_epoch: Option<Epoch>,
    /// The id of the root that was last written here, once one was.
    published: Option<CheckpointId>,
}

fn write_frames(journal: &dyn File, frames: &[Pages], offset: u64) -> io::Result<()> {
    let parts: Vec<&[u8]> = frames.iter().map(|frame| frame.as_slice()).collect();
    journal.write_at(&parts, offset)?;
    let end = offset + parts.iter().map(|part| part.len() as u64).sum::<u64>();
    if offset > 0 && end - offset < GROWTH_BYTES / 8 && journal.size()? <= end {
        match journal.write_at(&[&vec![0; end.min(GROWTH_BYTES) as usize]], end) {
            Err(error) if !is_full(&error) => return Err(error),
            _ => {}
        }
    }
    journal.sync()
}

/// Puts the disk in doubt if its journal no longer has `last`, the frame that was written to end at
/// `offset`. An old copy with the current root, written over the disk, shows in nothing else.
fn check_last_frame(disk: &Disk, journal: &dyn File, last: &[u8], offset: u64) {
    let mut stored = [0; PAGE_BYTES];
    match journal.read_at(&mut stored, offset.saturating_sub(PAGE_BYTES as u64)) {
        Ok(_) if is_same_journal(&stored, last) => {}
        Ok(_) => disk.doubt(Sign::Damaged("the journal")),
        Err(error) => disk.count_read_error(&error),
    }
}

/// Syncs the index. After a failed sync the kernel may drop the unwritten pages, and the next sync
/// then succeeds without them. So any failure, even for lack of room, must take the disk out of
/// service rather than be retried.
fn sync_pages(disk: &Disk, index: &dyn File) -> io::Result<()> {
    match index.sync() {
        Err(error) if !is_shortage(&error) => {
            Err(io::Error::other(format!("the index cannot be synced: {error}")))
        }
        other => other.inspect_err(|error| disk.drop_out(error)),
    }
}

/// Cuts off the pages past `end` that neither of the index's own roots may point to: those of a
/// checkpoint that was never finished.
fn cut_unused_pages(pool: &KeyedPool, index: &dyn File, end: PageNumber) -> io::Result<()> {
    let [Some(one), Some(other)] = Root::read_both(pool, index)? else { return Ok(()) };
    // The first page holds the roots, and is there even while `end` is still zero.
    let used = end.max(one.checkpoint.end).max(other.checkpoint.end).max(PageNumber(1)).offset();
    if index.size()? > used { index.resize(used) } else { Ok(()) }
}

/// Cuts off the zeros by which a journal file has grown ahead. No page of a journal is all zeros.
fn cut_growth(journal: &dyn File) -> io::Result<()> {
    let size = journal.size()?;
    let mut tail = vec![0; size.min(GROWTH_BYTES) as usize];
    let start = size - tail.len() as u64;
    if !size.is_multiple_of(PAGE_BYTES as u64) || journal.read_at(&mut tail, start)? < tail.len() {
        return Ok(());
    }
    let used = tail.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let end = start + used.next_multiple_of(PAGE_BYTES) as u64;
    if end < size { journal.resize(end) } else { Ok(()) }
}

impl Replica {
    pub(super) fn disk(&self) -> &Arc<Disk> {
        &self.mirror.disk
    }

    /// Opens the files of a disk that is entering service. The current index stops at `end`.
    pub(super) fn open(pool: KeyedPool, mirror: &Arc<Mirror>, end: PageNumber) -> Pending<Self> {
        let (disk, mirror) = (Arc::clone(&mirror.disk), Arc::clone(mirror));
        disk.write_vital(move |directory| {
            let open = |name| directory.open(name, Open::Write);
            let (index, journals) =
                (open(names::INDEX)?, [open(names::JOURNALS[0])?, open(names::JOURNALS[1])?]);
            // A process that was killed may have left a root that is visible but not yet durable.
            index.sync()?;
            index.drop_cache()?;
            directory.sync_folder("")?;
            mirror.file(directory)?;
            let (copies, size) = (Root::read_both(&pool, &*index)?, index.size()?);
            let are_sound = copies.iter().all(Option::is_some);
            let root = Root::newest(copies);
            let second_journal = root.as_ref().is_none_or(|root| root.second_journal);
            let found_complete = root
                .filter(|root| are_sound && root.complete && size >= root.checkpoint.end.offset())
                .map(|root| root.checkpoint);
            // The first page holds the roots, and is there even while `end` is still zero.
            let is_trimmed = size <= end.max(PageNumber(1)).offset();
            let hold = |file| mirror.disk.hold(file);
            Ok(Self {
                mirror: Arc::clone(&mirror),
                index: hold(index),
                journals: journals.map(hold),
                second_journal,
                frames: 0,
                recorded_complete: false,
                found_complete,
                is_trimmed,
                root_epoch: None,
                published: None,
            })
        })
    }

    /// Starts to add those of the current journal's frames that this disk lacks, and to sync them.
    pub(super) fn append(&self, frames: &[Pages]) -> Pending<()> {
        let (held, lacking) = frames.split_at(self.frames);
        let offset = held.iter().map(|frame| frame.len() as u64).sum();
        let (last, lacking) = (held.last().cloned(), lacking.to_vec());
        let journal = self.journals[usize::from(self.second_journal)].file();
        let disk = Arc::clone(self.disk());
        self.disk().write_vital(move |_| {
            last.iter().for_each(|last| check_last_frame(&disk, &*journal, last, offset));
            write_frames(&*journal, &lacking, offset)
        })
    }

    /// Starts to write pages of the index, without a sync.
    pub(super) fn write_pages(&self, pages: &Arc<Vec<(PageNumber, Vec<u8>)>>) -> Pending<()> {
        let (index, pages) = (self.index.file(), Arc::clone(pages));
        self.disk().write_vital(move |_| {
            for run in pages.chunk_by(|one, next| one.0.0 + 1 == next.0.0) {
                index.write_at(
                    &run.iter().map(|(_, bytes)| bytes.as_slice()).collect::<Vec<_>>(),
                    run[0].0.offset(),
                )?;
            }
            Ok(())
        })
    }

    pub(super) fn sync_index(&self) -> Pending<()> {
        let (disk, index) = (Arc::clone(self.disk()), self.index.file());
        self.disk().write(move |_| sync_pages(&disk, &*index))
    }

    /// Starts to make durable all that a new root will point to.
    pub(super) fn prepare(&self, frames: &[Pages]) -> Pending<()> {
        let (index, journal, frames) = (
            self.index.file(),
            self.journals[usize::from(!self.second_journal)].file(),
            frames.to_vec(),
        );
        let disk = Arc::clone(self.disk());
        self.disk().write_vital(move |_| {
            write_frames(&*journal, &frames, 0).and_then(|()| sync_pages(&disk, &*index))
        })
    }

    /// Like `prepare`, for a disk that enters service under the current root, whose index stops at
    /// `end`. If the disk is full, what a crash has left unused in the other files makes room.
    pub(super) fn prepare_entry(
        &self,
        pool: KeyedPool,
        frames: &[Pages],
        end: PageNumber,
    ) -> Pending<()> {
        let [own, spare] = [self.second_journal, !self.second_journal]
            .map(|second| self.journals[usize::from(second)].file());
        let (disk, index, frames) = (Arc::clone(self.disk()), self.index.file(), frames.to_vec());
        self.disk().write_vital(move |_| {
            match write_frames(&*spare, &frames, 0) {
                Err(error) if is_full(&error) && !disk.is_bucket() => {
                    // If no room is won, the write fails as full again, which the ballast can mend.
                    let cuts = [cut_unused_pages(&pool, &*index, end), cut_growth(&*own)];
                    for error in cuts.into_iter().filter_map(Result::err) {
                        log::warn!("cannot free unused metadata on {}: {error}", disk.name());
                    }
                    write_frames(&*spare, &frames, 0)
                }
                written => written,
            }?;
            sync_pages(&disk, &*index)
        })
    }

    /// Starts to write the root, after `prepare` has stored this many frames. If that fails the
    /// replica must be dropped.
    pub(super) fn publish(
        &mut self,
        disks: &Disks,
        checkpoint: &Checkpoint,
        frames: usize,
    ) -> Pending<()> {
        self.second_journal = !self.second_journal;
        self.frames = frames;
        self.recorded_complete = self.mirror.is_complete();
        let root = Root {
            epoch: disks.epoch(),
            checkpoint: checkpoint.clone(),
            second_journal: self.second_journal,
            complete: self.recorded_complete,
        };
        self.root_epoch = Some(root.epoch);
        let (pool, index) = (disks.keyed_pool(), self.index.file());
        let (disk, last) = (Arc::clone(self.disk()), self.published.replace(checkpoint.id));
        self.disk().write_vital(move |_| {
            // Check that the index was not replaced by an old copy since the last root. A new root
            // would hide that, and point to pages that the file lacks.
            let found = Root::newest(Root::read_both(&pool, &*index)?);
            if found.zip(last).is_some_and(|(found, last)| found.checkpoint.id < last) {
                disk.doubt(Sign::OldCopy);
                return Err(io::Error::other("its index was replaced by an old copy"));
            }
            root.write(&pool, &*index).map(|()| disk.note_root(root.checkpoint.id))
        })
    }

    /// Starts to cut off what the published root does not need. If that fails the replica must be
    /// dropped.
    pub(super) fn trim(&mut self, end: PageNumber, journal_bytes: u64) -> Pending<()> {
        self.is_trimmed = true;
        let [current, old] = [self.second_journal, !self.second_journal]
            .map(|second| self.journals[usize::from(second)].file());
        let cuts = [(self.index.file(), end.offset()), (current, journal_bytes), (old, 0)];
        self.disk().write(move |_| {
            for (file, size) in cuts {
                if file.size()? > size {
                    file.resize(size)?;
                }
            }
            Ok(())
        })
    }

    /// Starts to count the root copies and the frames that are not what they should be.
    pub(super) fn verify(
        &self,
        pool: KeyedPool,
        checkpoint: &Checkpoint,
        frames: &[Pages],
    ) -> Pending<u64> {
        let (name, checkpoint, frames) = (
            names::JOURNALS[usize::from(self.second_journal)],
            checkpoint.clone(),
            frames[..self.frames].to_vec(),
        );
        let has_sectors = !self.disk().is_bucket();
        self.disk().read(move |directory| {
            let (index, journal) =
                (directory.open(names::INDEX, Open::Read)?, directory.open(name, Open::Read)?);
            index.drop_cache()?;
            journal.drop_cache()?;
            let roots = Root::read_both(&pool, &*index)?;
            let mut bad = roots
                .iter()
                .filter(|root| root.as_ref().is_none_or(|root| root.checkpoint != checkpoint))
                .count() as u64;
            let mut offset = 0;
            for frame in frames {
                let mut stored = vec![0; frame.len()];
                let length = journal.read_at(&mut stored, offset)?;
                offset += frame.len() as u64;
                bad += u64::from(stored[..length] != **frame);
            }
            // Recovery reads the next page to see that the journal ends there, so it must be
            // readable too. Any later page may become that one.
            let mut rest = vec![0; if has_sectors { GROWTH_BYTES as usize } else { PAGE_BYTES }];
            while journal.read_at(&mut rest, offset)? == rest.len() && has_sectors {
                offset += GROWTH_BYTES;
            }
            Ok(bad)
        })
    }
}
