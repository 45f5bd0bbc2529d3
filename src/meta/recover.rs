//! Finds the newest metadata on the disks that are present. Writes nothing.
//!
//! It refuses to go on wherever there are signs that something newer was acknowledged and is now
//! lost, because a pool that silently went back in time would then sweep away the newer data.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::handle::Meta;
use super::index::{Allocator, Mirror, Mirrors};
use super::journal::{Item, JournalPage, next_item};
use super::log_state::LogState;
use super::root::{Checkpoint, Root};
use super::view::State;
use crate::backend::{Directory, Open, PAGE_BYTES, Pending, printable};
use crate::disk::{
    Absence, CheckpointId, Disk, DiskId, DiskKind, Disks, KeyedPool, Mark, Origins, Sign, names,
    written_apart,
};
use crate::error::{Error, Result};
use crate::lock::{Mutex, RwLock};
use crate::stripe::{STRIPE_MAX_BYTES, StripeId};

const READ_BYTES: usize = 1 << 20;
/// Far more than any journal holds.
const JOURNAL_MAX_BYTES: u64 = 1 << 30;

/// The data of the stripes that were not sealed when it was journalled.
pub(crate) type Unsealed = BTreeMap<StripeId, Vec<u8>>;

/// The pages of one journal, from whichever disks have them.
#[derive(Default)]
struct Gathered {
    /// Each page's payload, and whether it ends a frame.
    pages: BTreeMap<usize, (Vec<u8>, bool)>,
    /// How many pages are known to have been durable.
    durable: usize,
    /// How many pages are known to have been on every disk in service.
    durable_on_all: usize,
    /// How many pages are known to have been on the quick disks.
    durable_on_quick: usize,
    /// Whether a later journal was in use, so that its root must have been lost.
    superseded: bool,
}

/// What one of a disk's two journal files holds of the journal that is being recovered.
#[derive(Default)]
struct Held {
    first_page: bool,
    has_pages: bool,
    /// It has some byte that is not zero, and so was not deleted, emptied or zeroed.
    written: bool,
    /// A page is bad although a later page here says that it was durable, or the file is gone.
    damaged: bool,
    unreadable: BTreeSet<usize>,
    /// It has pages of a later journal.
    later: bool,
    /// The number after that of its last page of the journal.
    end: usize,
    /// Past `end` it has a page that is bad or cut short, and so may have been of the journal.
    ends_in_damage: bool,
}

impl Held {
    /// Whether the journal here stops before it has this many pages, with no sign that it ever went
    /// further.
    fn stops_before(&self, pages: usize) -> bool {
        self.first_page && self.end < pages && !self.ends_in_damage
    }
}

/// Whether a disk is a *witness*: one whose two journal files can be trusted to show that the
/// journal has no page `end`, so that no later commit was lost.
fn is_witness(files: &[Held; 2], root: Option<&Root>, id: CheckpointId, end: usize) -> bool {
    let [one, other] = files;
    // An unreadable page `end` may be the missing one, unless this file has nothing of the journal
    // and the other file has its first page.
    let hides_page = |file: &Held, rest: &Held| {
        file.unreadable.contains(&end) && (file.has_pages || !rest.first_page)
    };
    // With its root lost, the disk may have been on a later journal: it has pages of one, or a
    // first page that cannot be read.
    let hides_root = |file: &Held| root.is_none() && (file.later || file.unreadable.contains(&0));
    // A disk with no page of the journal still counts if its root shows that it never had this
    // journal, or if the file is there and only its pages have rotted.
    let vouches =
        |root: &Root| root.checkpoint.id != id || files[usize::from(root.second_journal)].written;
    (one.has_pages || other.has_pages || root.is_some_and(vouches))
        && !(hides_page(one, other) || hides_page(other, one) || files.iter().any(hides_root))
}

impl Meta {
    /// Metadata with no records, for a new pool.
    pub(crate) fn empty(disks: Arc<Disks>) -> Self {
        let meta = Self {
            mirrors: Mirrors::new(Arc::clone(&disks)),
            disks,
            state: RwLock::new(State::default()),
            writer: Mutex::new(()),
            log: Mutex::new(LogState::default()),
            is_inconsistent: AtomicBool::new(false),
        };
        meta.mirrors.current().iter().for_each(|mirror| mirror.set_complete(true));
        meta
    }

    /// Loads the newest root and replays its journal. With `salvage`, takes the newest state that
    /// is left, even if a newer one was lost. With `accept_minority`, goes on even if too few disks
    /// have kept their journal to be sure where it ended.
    pub(crate) fn recover(
        disks: Arc<Disks>,
        origins: &Origins,
        salvage: bool,
        accept_minority: bool,
    ) -> Result<(Self, Unsealed)> {
        let meta = Self::empty(disks);
        let mirrors = meta.mirrors.current();
        let disks = Arc::clone(&meta.disks);
        let shortages = disks.shortages().mark();
        // What could not be read for lack of memory must not pass for absent.
        let all_read =
            || shortages.check().map_err(|error| Error::io("cannot read the metadata", error));
        let roots = newest_roots(&meta.disks, &mirrors);
        all_read()?;
        if !salvage {
            check_history(&meta.disks, &mirrors, &roots)?;
        }
        let newest = roots
            .iter()
            .flatten()
            .map(|root| &root.checkpoint)
            .max_by_key(|checkpoint| checkpoint.id);
        let checkpoint = newest.cloned().ok_or_else(|| {
            Error::Unreadable(
                "no disk has a readable index: bring back another of the pool's disks".into(),
            )
        })?;

        let (gathered, mut witnesses, stale) = meta.gather(&checkpoint, &mirrors, &roots);
        all_read()?;
        origins.refuse_mixture(&stale)?;
        stale.iter().filter_map(|id| disks.get(*id)).for_each(|disk| disk.doubt(Sign::OldCopy));
        let (unsealed, replayed) = meta.replay(&gathered)?;
        // An old copy knows nothing of what was last written to the disk that it stands for.
        let is_old = |id: &DiskId| stale.contains(id) || origins.is_old(*id);
        witnesses.retain(|id| !is_old(id));
        if disks.is_writable() && !accept_minority {
            disks.require_half_apart_from(|disk| {
                is_old(&disk.id) || origins.bare.contains(&disk.id)
            })?;
        }
        let unwitnessed = !checkpoint.clean
            && meta.disks.require_quorum(|disk| witnesses.contains(&disk.id)).is_err();
        let lost = if checkpoint.id < meta.disks.floor() || gathered.superseded {
            Some("the newest index is lost, and only an older one is left")
        } else if replayed < gathered.durable.max(usize::from(!checkpoint.clean)) {
            Some("part of the journal is damaged on every disk")
        } else if unwitnessed && !accept_minority {
            Some(
                "too few disks have kept their journal to tell what was last written (--accept-minority takes their word)",
            )
        } else {
            None
        };
        match lost {
            Some(what) if salvage => log::warn!("{what}: the latest changes may be missing"),
            Some(what) => {
                return Err(Error::Unreadable(format!("{what}: {}", disks.way_out_of_loss())));
            }
            None if unwitnessed => log::warn!(
                "too few disks have kept their journal: the latest changes may be missing"
            ),
            None => {}
        }

        // A quick disk without a root may have been getting the journal when the power failed.
        let has_quick_commits = |id: &DiskId| {
            let has_root =
                mirrors.iter().zip(&roots).any(|(it, root)| it.disk.id == *id && root.is_some());
            has_root && witnesses.contains(id)
        };
        let quick = if checkpoint.clean { Vec::new() } else { disks.quick_disks() };
        if replayed < gathered.durable_on_quick
            || !(quick.is_empty() || quick.iter().any(has_quick_commits))
        {
            go_on_without_quick_commits(&disks, &quick, salvage || accept_minority)?;
        }

        for (mirror, root) in mirrors.iter().zip(&roots) {
            mirror
                .set_complete(root.as_ref().is_some_and(|root| {
                    root.complete && root.checkpoint.has_pages_of(&checkpoint)
                }));
        }
        meta.state.write().tree = checkpoint.tree;
        let mut log = meta.log.lock();
        if meta.disks.is_writable() {
            let bitmaps = checkpoint
                .bitmaps
                .iter()
                .enumerate()
                .map(|(group, bitmap)| meta.mirrors.fetch(bitmap.pointer(group), None));
            log.allocator = Allocator::from_bitmaps(bitmaps.collect::<Result<Vec<_>>>()?.concat());
        }
        log.checkpoint = checkpoint;
        drop(log);
        Ok((meta, unsealed))
    }

    /// Reads the checkpoint's journal from all disks. Returns its pages, the disks that are
    /// witnesses of where it ends (see `is_witness`), and the disks that turn out to be old copies.
    fn gather(
        &self,
        checkpoint: &Checkpoint,
        mirrors: &[Arc<Mirror>],
        roots: &[Option<Root>],
    ) -> (Gathered, Vec<DiskId>, Vec<DiskId>) {
        let gathered = Arc::<Mutex<Gathered>>::default();
        let (id, mark) = (checkpoint.id, checkpoint.mark);
        let start = |mirror: &Arc<Mirror>| {
            let (gathered, disk) = (Arc::clone(&gathered), Arc::clone(&mirror.disk));
            let pool = self.disks.keyed_pool();
            mirror.disk.read(move |directory| {
                let [one, other] = names::JOURNALS
                    .map(|name| read_journal(&disk, directory, name, &pool, (id, mark), &gathered));
                Ok([one?, other?])
            })
        };
        let started: Vec<_> = mirrors.iter().map(start).collect();
        let read: Vec<_> = started.into_iter().map(|pending| pending.wait()).collect();
        let gathered = std::mem::take(&mut *gathered.lock());
        let end = (0..).take_while(|number| gathered.pages.contains_key(number)).count();
        let (mut witnesses, mut stale) = (Vec::new(), Vec::new());
        let current = roots.iter().flatten().filter(|root| root.checkpoint.id == id);
        let epoch = current.map(|root| root.epoch).min();
        for ((mirror, root), files) in mirrors.iter().zip(roots).zip(read) {
            let Ok(files) = files else { continue };
            let root = root.as_ref();
            // A disk that came back into service has this journal in both files, and a checkpoint
            // that failed has since written over the start of the one that its root does not name.
            let damaged = root.is_some_and(|root| {
                let [own, spare] = [root.second_journal, !root.second_journal]
                    .map(|second| &files[usize::from(second)]);
                own.damaged || (spare.damaged && !spare.later)
            });
            let headless = root.is_some_and(|root| root.checkpoint.id == id)
                && !files.iter().any(|file| file.first_page);
            mirror.disk.blame_and_doubt(u64::from(damaged || headless), "the journal");
            // A checkpoint begins its journal on every disk in service before any gets its root. So
            // a disk that was in service in the same epoch, and has neither, is an old copy. That
            // holds only until the next epoch, whose mount may write its own journal over this one
            // and stop before its root. From then on it is the labels that show an old copy.
            if epoch == Some(self.disks.epoch())
                && root.is_some_and(|root| Some(root.epoch) == epoch && root.checkpoint.id < id)
                && files.iter().all(|file| !file.has_pages && file.unreadable.is_empty())
            {
                stale.push(mirror.disk.id);
            }
            // So is a disk that has been in service since it got the current root, and lacks pages
            // that all such disks had. One that drops out is left behind by a new epoch.
            if root.is_some_and(|root| {
                (root.epoch, root.checkpoint.id) == (self.disks.epoch(), id)
                    && files[usize::from(root.second_journal)].stops_before(gathered.durable_on_all)
            }) {
                stale.push(mirror.disk.id);
            }
            if is_witness(&files, root, id, end) {
                witnesses.push(mirror.disk.id);
            }
        }
        (gathered, witnesses, stale)
    }

    /// Applies the frames that are whole. Also returns how many pages they are.
    fn replay(&self, gathered: &Gathered) -> Result<(Unsealed, usize)> {
        let nonsense =
            || Error::Unreadable("the journal makes no sense: the metadata is damaged".into());
        let mut state = self.state.write();
        let (mut unsealed, mut frame, mut replayed) = (Unsealed::new(), Vec::new(), 0);
        for (number, (payload, ends_frame)) in
            (0..).map_while(|number| Some((number, gathered.pages.get(&number)?)))
        {
            frame.extend(payload);
            if !ends_frame {
                continue;
            }
            let mut items = frame.as_slice();
            while !items.is_empty() {
                match next_item(&mut items).filter(Item::is_sound).ok_or_else(nonsense)? {
                    Item::Change(key, value) => drop(state.active.set(key, value.map(Into::into))),
                    Item::Data(stripe, offset, bytes) => {
                        let data = unsealed.entry(stripe).or_default();
                        if offset.index() != data.len()
                            || data.len() + bytes.len() > STRIPE_MAX_BYTES
                        {
                            return Err(nonsense());
                        }
                        data.extend(bytes);
                    }
                }
            }
            frame.clear();
            replayed = number + 1;
        }
        Ok((unsealed, replayed))
    }
}

/// Refuses to do without the commits that only the `quick` disks may have had, unless the owner
/// has `accepted` that.
fn go_on_without_quick_commits(disks: &Disks, quick: &[DiskId], accepted: bool) -> Result<()> {
    let mut members = disks.members();
    members.retain(|member| quick.contains(&member.id));
    let names: Vec<String> = members.iter().map(|member| printable(&member.last_seen_at)).collect();
    let is_left_out = members.iter().any(|member| member.absence == Some(Absence::Unlisted));
    let (problem, way_out) = match is_left_out {
        true => ("the list leaves out the metadata-only disks", "name them too"),
        false => ("no metadata-only disk has kept the journal", "bring one of them back"),
    };
    let what = format!("the pool was not closed, and {problem} ({})", names.join(", "));
    if !accepted {
        return Err(Error::Unreadable(format!(
            "{what}: {way_out}. If they are gone for good, give --accept-minority to go on without the changes that had not reached the other disks, even those that fsync acknowledged"
        )));
    }
    log::warn!("{what}: the latest changes may be missing");
    Ok(())
}

/// Refuses a root that was written apart from the pool. Checking the labels is not enough: a disk
/// gets its new label before its new root, and a crash may have come in between.
fn check_history(disks: &Disks, mirrors: &[Arc<Mirror>], roots: &[Option<Root>]) -> Result<()> {
    let is_apart = |disk: &Disk, root: &Root| !disks.descends_from(disk.id, root.epoch);
    let apart: Vec<_> = (mirrors.iter().zip(roots))
        .filter(|(mirror, root)| root.as_ref().is_some_and(|root| is_apart(&mirror.disk, root)))
        .map(|(mirror, _)| mirror.disk.name())
        .collect();
    if apart.is_empty() {
        return Ok(());
    }
    Err(written_apart(disks, &apart))
}

/// Each disk's newest root. One whose file is too short for its tree does not count as complete.
fn newest_roots(disks: &Disks, mirrors: &[Arc<Mirror>]) -> Vec<Option<Root>> {
    let start = |mirror: &Arc<Mirror>| {
        let pool = disks.keyed_pool();
        mirror.disk.read(move |directory| {
            let index = directory.open(names::INDEX, Open::Read)?;
            let copies = Root::read_both(&pool, &*index)?;
            let mut bad = copies.iter().filter(|copy| copy.is_none()).count() as u64;
            let mut root = Root::newest(copies);
            if let Some(root) = root
                .as_mut()
                .filter(|root| root.complete && root.checkpoint.tree != Default::default())
                && index.size()? < root.checkpoint.end.offset()
            {
                (root.complete, bad) = (false, bad + 1);
            }
            Ok((root, bad))
        })
    };
    let started: Vec<_> = mirrors.iter().map(|mirror| (mirror, start(mirror))).collect();
    let finish = |(mirror, pending): (&Arc<Mirror>, Pending<(Option<Root>, u64)>)| {
        let read = pending.wait();
        let is_gone = read.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        let (mut root, bad) = read.unwrap_or((None, u64::from(is_gone)));
        let is_complete = root.as_ref().is_some_and(|root| root.complete);
        root.iter_mut().for_each(|root| root.complete &= bad == 0);
        if bad > 0 && !is_complete && disks.may_be_unfinished(&mirror.disk) {
            mirror.disk.doubt(Sign::Unfinished);
        } else {
            mirror.disk.blame_and_doubt(bad, "the index");
            if is_gone {
                mirror.disk.doubt(Sign::Incomplete);
            }
        }
        root
    };
    started.into_iter().map(finish).collect()
}

fn read_journal(
    disk: &Disk,
    directory: &dyn Directory,
    name: &str,
    pool: &KeyedPool,
    (id, mark): (CheckpointId, Mark),
    gathered: &Mutex<Gathered>,
) -> io::Result<Held> {
    let file = match directory.open(name, Open::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(Held { damaged: true, ..Held::default() });
        }
        other => other?,
    };
    let (mut held, mut in_a_row) = (Held::default(), 0);
    let mut buffer = vec![0; READ_BYTES];
    let size = file.size()?;
    for start in (0..size.min(JOURNAL_MAX_BYTES)).step_by(READ_BYTES) {
        let whole = file.read_at(&mut buffer, start);
        let pages = buffer[..*whole.as_ref().unwrap_or(&READ_BYTES)].chunks_exact_mut(PAGE_BYTES);
        for (number, bytes) in (start as usize / PAGE_BYTES..).zip(pages) {
            // After an error the pages are read one by one, to lose no more than the bad sector.
            if whole.is_err()
                && let Err(error) = file.read_at(bytes, (number * PAGE_BYTES) as u64)
            {
                disk.count_read_error(&error);
                held.unreadable.insert(number);
                held.ends_in_damage = true;
                continue;
            }
            let is_written = bytes.iter().any(|&byte| byte != 0);
            held.written |= is_written;
            // One with another mark was made by a copy of the pool.
            let page = JournalPage::parse(pool, number, bytes);
            let Some(page) = page.filter(|page| page.journal != id || page.mark == mark) else {
                held.ends_in_damage |= is_written;
                continue;
            };
            let mut gathered = gathered.lock();
            held.later |= page.journal > id;
            gathered.superseded |= page.journal > id && page.durable.pages > 0;
            if page.journal == id {
                in_a_row += usize::from(number == in_a_row);
                held.has_pages = true;
                held.first_page |= number == 0;
                // A data disk gets many quick commits in one write, which a power cut may tear.
                held.damaged |= in_a_row < page.durable.pages.min(number)
                    && !(page.durable.on_quick && disk.kind == DiskKind::Data);
                (held.end, held.ends_in_damage) = (number + 1, false);
                if page.durable.on_quick {
                    gathered.durable_on_quick = gathered.durable_on_quick.max(page.durable.pages);
                } else {
                    gathered.durable = gathered.durable.max(page.durable.pages);
                }
                if page.durable.on_all {
                    gathered.durable_on_all = gathered.durable_on_all.max(page.durable.pages);
                }
                gathered
                    .pages
                    .entry(number)
                    .or_insert_with(|| (page.payload.to_vec(), page.ends_frame));
            }
        }
    }
    held.ends_in_damage |= !size.is_multiple_of(PAGE_BYTES as u64);
    Ok(held)
}
