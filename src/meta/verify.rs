//! Checks the disks' copies of the metadata, and writes into each what it lacks. The same walk
//! scrubs a good disk, catches up a stale one, and seeds a blank one.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::handle::Meta;
use super::index::{INDEX_PAGE_BYTES, Mirror, PageNumber, Pointer};
use super::log::{Log, keep_if_done};
use crate::backend::{Ranges, is_shortage};
use crate::disk::{Disk, DiskId, names};
use crate::error::{Error, Result};

/// A walk over the index that is under way. Checkpoints may come between its steps: they write
/// their new pages to every disk in service, and the old ones keep their place in the key order.
pub(crate) struct IndexCheck {
    /// The mirrors to check, each with whether it was believed complete. Only then does a bad page
    /// count as its error.
    targets: Vec<(Arc<Mirror>, bool)>,
    /// The disks of which every page is to be read, even if they are known to have missed only some.
    in_full: BTreeSet<DiskId>,
    next: Vec<u8>,
    pub(crate) healed: u64,
    /// Some page is bad on every disk that is present.
    pub(crate) damaged: bool,
}

impl Meta {
    /// Whether some disk in service is believed to hold every page.
    pub(crate) fn has_whole_index(&self) -> bool {
        self.mirrors.has_whole_copy()
    }

    /// Fails while a page of the index is known to be bad on every disk.
    pub(crate) fn require_no_loss(&self) -> Result<()> {
        self.mirrors.require_no_loss()
    }

    /// Finishes writing again an index that was deleted on every disk, if that is under way.
    pub(crate) fn save_deleted_index(&self) -> Result<()> {
        if self.mirrors.has_former() { self.require_whole_index() } else { Ok(()) }
    }

    /// Fails unless a mount would find all of the index. If no disk is known to have it, checks and
    /// heals them first, which reads all of it.
    pub(crate) fn require_whole_index(&self) -> Result<()> {
        self.require_no_loss()?;
        if !self.disks.is_writable() || self.mirrors.has_whole_copy() {
            return Ok(());
        }
        let mut log = self.log();
        let mut check = log.begin_check(|_| false);
        while !self.mirrors.has_whole_copy() {
            if log.continue_check(&mut check)? || check.damaged {
                break;
            }
        }
        if self.mirrors.has_whole_copy() {
            return Ok(());
        }
        let way_out = self.disks.way_out_of_loss();
        Err(Error::Unreadable(format!("no disk has a whole copy of the index: {way_out}")))
    }
}

impl Log<'_> {
    /// Begins a walk for the disks in service that are incomplete, and those that pass a test.
    pub(crate) fn begin_check(&self, also: impl Fn(&Disk) -> bool) -> IndexCheck {
        let mirrors = self
            .state
            .replicas
            .iter()
            .map(|replica| (Arc::clone(&replica.mirror), replica.mirror.is_complete()));
        let disks = self.state.replicas.iter().map(|replica| replica.disk());
        IndexCheck {
            in_full: disks.filter(|disk| also(disk)).map(|disk| disk.id).collect(),
            targets: mirrors.filter(|(mirror, complete)| !complete || also(&mirror.disk)).collect(),
            next: Vec::new(),
            healed: 0,
            damaged: false,
        }
    }

    /// Checks a few hundred pages. Returns whether the walk has ended. If this machine is short of
    /// descriptors or memory it fails, and the next call takes the same pages.
    pub(crate) fn continue_check(&mut self, check: &mut IndexCheck) -> Result<bool> {
        let checkpoint = &self.state.checkpoint;
        let (mut pointers, next, walked) =
            checkpoint.tree.pages_around(&self.meta.mirrors, &check.next);
        match walked {
            Err(error @ Error::Io { .. }) => return Err(error),
            walked => check.damaged |= walked.is_err(),
        }
        if next.is_none() {
            pointers.extend(
                checkpoint.bitmaps.iter().enumerate().map(|(group, bitmap)| bitmap.pointer(group)),
            );
        }
        pointers.sort_unstable_by_key(|pointer| pointer.page);
        self.heal(check, &pointers)?;
        if let Some(next) = next {
            check.next = next;
            return Ok(false);
        }
        keep_if_done(&mut self.state.replicas, |replica| replica.sync_index());
        for (mirror, was_complete) in &check.targets {
            if !was_complete && !check.damaged && mirror.disk.is_in_service() {
                mirror.set_complete(true);
            }
        }
        Ok(true)
    }

    fn heal(&mut self, check: &mut IndexCheck, pointers: &[Pointer]) -> Result<()> {
        let failed = |disk: &Disk, error| {
            disk.fail(&error);
            if is_shortage(&error) {
                Err(Error::io("cannot check the index", error))
            } else {
                Ok(())
            }
        };
        let mirrors = &self.meta.mirrors;
        let start = |mirror: &Mirror, pointers: &[Pointer]| {
            let pages: Vec<_> = pointers.iter().map(|pointer| pointer.page).collect();
            let is_bucket = mirror.disk.is_bucket();
            mirror.disk.read(move |directory| {
                let index = directory.open_bulk(names::INDEX)?;
                index.drop_cache()?;
                if is_bucket {
                    return read_in_runs(&*index, &pages);
                }
                let read = |page: PageNumber| {
                    let mut bytes = vec![0; INDEX_PAGE_BYTES];
                    match index.read_at(&mut bytes, page.offset()) {
                        Err(error) if is_shortage(&error) => Err(error),
                        length => Ok(matches!(length, Ok(INDEX_PAGE_BYTES)).then_some(bytes)),
                    }
                };
                pages.into_iter().map(read).collect::<std::io::Result<Vec<_>>>()
            })
        };
        // One disk at a time, so that memory does not grow with the number of disks.
        let mut lost = BTreeSet::new();
        for (mirror, was_complete) in
            check.targets.iter().filter(|(mirror, _)| mirror.disk.is_in_service())
        {
            let pointers = match check.in_full.contains(&mirror.disk.id) {
                true => pointers.to_vec(),
                false => mirrors.missed_by(mirror, &check.next, pointers),
            };
            let stored = match start(mirror, &pointers).wait() {
                Ok(stored) => stored,
                Err(error) => {
                    failed(&mirror.disk, error)?;
                    continue;
                }
            };
            let bad = pointers.iter().zip(stored).filter(|(pointer, bytes)| {
                !bytes.as_ref().is_some_and(|bytes| mirrors.is_right(**pointer, bytes))
            });
            let bad: Vec<Pointer> = bad.map(|(pointer, _)| *pointer).collect();
            if *was_complete && !bad.is_empty() {
                mirrors.discredit(mirror);
            }
            let mut good = Vec::new();
            for pointer in
                bad.iter().filter(|pointer| !lost.contains(&pointer.page)).collect::<Vec<_>>()
            {
                match mirrors.fetch(*pointer, Some(mirror)) {
                    Ok(bytes) => good.push((pointer.page, bytes)),
                    Err(error @ Error::Io { .. }) => return Err(error),
                    Err(_) => drop(lost.insert(pointer.page)),
                }
            }
            if *was_complete {
                mirror.disk.blame(bad.len() as u64, "the index");
            }
            let replica =
                self.state.replicas.iter().find(|replica| Arc::ptr_eq(&replica.mirror, mirror));
            if let Some(replica) = replica.filter(|_| !good.is_empty()) {
                let count = good.len() as u64;
                match replica.write_pages(&Arc::new(good)).wait() {
                    Ok(()) => check.healed += if *was_complete { count } else { 0 },
                    Err(error) => failed(&mirror.disk, error)?,
                }
            }
        }
        check.damaged |= !lost.is_empty();
        self.drop_failed();
        Ok(())
    }

    /// Counts the bad copies of the root and of the journal's frames. A checkpoint heals them.
    pub(crate) fn verify_journal(&self) -> u64 {
        let state = &*self.state;
        let started: Vec<_> = state
            .replicas
            .iter()
            .map(|replica| {
                (
                    replica.disk(),
                    replica.verify(self.meta.disks.keyed_pool(), &state.checkpoint, &state.frames),
                )
            })
            .collect();
        started
            .into_iter()
            .map(|(disk, pending)| {
                pending.wait().inspect(|&bad| disk.blame(bad, "the journal or root")).unwrap_or(1)
            })
            .sum()
    }
}

/// Reads ascending pages of a bucket's index, with adjacent ones in one request. `None` stands for
/// a page that is not there. A request that fails says nothing of the pages, so it fails the job.
fn read_in_runs(index: &dyn Ranges, pages: &[PageNumber]) -> std::io::Result<Vec<Option<Vec<u8>>>> {
    use std::io::ErrorKind::{InvalidData, NotFound};
    let mut found = Vec::new();
    for run in pages.chunk_by(|last, next| last.0 + 1 == next.0) {
        let mut bytes = vec![0; run.len() * INDEX_PAGE_BYTES];
        let length = match index.read_at(&mut bytes, run[0].offset()) {
            Err(error) if matches!(error.kind(), NotFound | InvalidData) => 0,
            other => other?,
        };
        let mut whole = bytes[..length].chunks_exact(INDEX_PAGE_BYTES);
        found.extend(run.iter().map(|_| whole.next().map(<[u8]>::to_vec)));
    }
    Ok(found)
}
