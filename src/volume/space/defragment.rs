//! Rewrites in order the files that lie scattered, a window of one stripe's size at a time.
//!
//! A write that may scatter a file notes the range in a `Scattered` record, which is committed with
//! the write and shrinks as the work goes on. So the work resumes after a crash, and ends.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::relocate::{Part, WINDOW_BYTES};
use crate::error::{Error, Result};
use crate::meta::{Extent, FileOffset, Inode, InodeId, ScatterSearch, Scattered, Usage, View};
use crate::stripe::{Chunk, Lane, StripeId};
use crate::volume::data::scatter::{self, Sizes};
use crate::volume::data::{BATCH, Batch, FIRST, Mapped, Piece, is_shared, overlapping};
use crate::volume::fs::Kind;
use crate::volume::handle::Volume;

/// How many windows that are in order a step passes over, and how many inodes it searches.
const LOOKS_MAX: usize = 256;
/// A window ends early at this many extents.
const EXTENTS_MAX: usize = 8 * BATCH;
/// Bytes that lie no further apart than this are read in one request.
const GAP_MAX_BYTES: usize = 256 << 10;
const READ_MAX_BYTES: usize = 4 << 20;
/// Bytes that more extents share are left where they are, since all would move in one transaction.
const SHARERS_MAX: usize = 64;

/// Asked before each read, with how far the work has got in its file and that file's size. If it
/// says no, the step ends and the window is left for later.
type MayGoOn<'a> = &'a dyn Fn(FileOffset, u64) -> bool;

/// A piece, with its bytes.
type Loaded = (Piece, Vec<u8>);

/// The extents of a file from `start` on that are judged together, and where they end.
fn window(
    view: &View<'_>,
    id: InodeId,
    range: Range<u64>,
    sizes: Sizes,
) -> Result<(Vec<Mapped>, u64)> {
    let Some(first) = overlapping(view, id, &range, 1)?.first().copied() else {
        return Ok((Vec::new(), range.end));
    };
    let start = first.start.max(range.start);
    let range = start..range.end.min(start.saturating_add(sizes.window));
    let mut extents = overlapping(view, id, &range, EXTENTS_MAX + 1)?;
    let end = extents.get(EXTENTS_MAX).map_or(range.end, |next| next.start);
    extents.truncate(EXTENTS_MAX);
    Ok((extents.into_iter().filter_map(|mapped| mapped.within(&range)).collect(), end))
}

fn are_sealed(view: &View<'_>, extents: &[Mapped]) -> Result<bool> {
    for stripe in extents.iter().map(|mapped| mapped.extent.stripe).collect::<BTreeSet<_>>() {
        if view.get::<Usage>(&stripe)?.is_some_and(|usage| !usage.sealed) {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Volume {
    /// Does one bounded step. Returns the bytes of files that it read, or `None` if there is
    /// nothing that can be done at present.
    pub(crate) fn defragment(&self, may_go_on: MayGoOn<'_>) -> Result<Option<u64>> {
        let Some((key @ (id, start), noted)) = self.next_scattered()? else {
            return Ok(self.search_for_scatter()?.then_some(0));
        };
        // The old bytes take room until compaction, which goes first when room is short.
        if self.has_disk_away() || !self.gauge.has_room_to_spare() || self.is_pressed_for_room()? {
            return Ok(None);
        }
        let sizes = self.scatter_sizes();
        let inode = self.meta.read(|view| view.get::<Inode>(&id))?;
        let size = inode.filter(|inode| inode.links > 0).map_or(0, |inode| inode.size);
        let (mut left, mut bytes_read) = (start.0..noted.end.0.min(size), 0);
        for _ in 0..LOOKS_MAX {
            let (extents, end, is_sealed) = self.meta.read(|view| {
                let (extents, end) = window(view, id, left.clone(), sizes)?;
                are_sealed(view, &extents).map(|is_sealed| (extents, end, is_sealed))
            })?;
            // A bucket does not seek, and would be paid for the download and the upload.
            if scatter::is_scattered(&extents, sizes) && !self.disks.has_bucket() {
                if !is_sealed {
                    // Sealing may sort them, so they are judged again in the next step.
                    self.appender.seal_all()?;
                    break;
                }
                let may_go_on = || may_go_on(FileOffset(left.start), size);
                let Some(loaded) =
                    self.load_window(id, extents, sizes, &may_go_on, &mut bytes_read)?
                else {
                    break;
                };
                self.append_in_order(loaded)?;
            }
            left.start = end;
            if bytes_read > 0 || left.is_empty() {
                break;
            }
        }
        self.appender.writers.note_examined(id, bytes_read > 0);
        self.maintain(|transaction| {
            // If a write has widened the range meanwhile, it is gone through again.
            if (left.start > start.0 || left.is_empty())
                && transaction.view().get(&key)? == Some(noted)
            {
                transaction.delete::<Scattered>(&key);
                if !left.is_empty() {
                    scatter::note(transaction, id, left.start..noted.end.0)?;
                }
            }
            Ok(Some(bytes_read))
        })
    }

    /// The first note of a file that nobody has open for writing.
    fn next_scattered(&self) -> Result<Option<((InodeId, FileOffset), Scattered)>> {
        self.meta.read(|view| {
            let mut from = Some(0);
            while let Some(start) = from {
                let rest = (InodeId(start), FileOffset(0))..=(InodeId::MAX, FileOffset::MAX);
                match view.first::<Scattered>(rest)? {
                    Some(((id, _), _)) if self.appender.writers.is_open(id) => {
                        from = id.0.checked_add(1)
                    }
                    found => return Ok(found),
                }
            }
            Ok(None)
        })
    }

    /// Notes the next few files that were written before such notes were made. Returns whether the
    /// search was still going on.
    fn search_for_scatter(&self) -> Result<bool> {
        let search: ScatterSearch = self.meta.read(|view| view.get(&()))?.unwrap_or_default();
        if search.next == InodeId::MAX {
            return Ok(false);
        }
        let sizes = self.scatter_sizes();
        let inodes =
            self.meta.read(|view| view.scan::<Inode>(search.next..=InodeId::MAX, LOOKS_MAX))?;
        let next = inodes.last().map_or(InodeId::MAX, |(id, _)| InodeId(id.0.saturating_add(1)));
        let mut found = Vec::new();
        for (id, inode) in inodes {
            let all = (id, FileOffset(0))..=(id, FileOffset::MAX);
            if inode.kind() == Kind::File
                && inode.stored >= sizes.least
                && self.meta.read(|view| view.scan::<Extent>(all, 3))?.len() >= 3
            {
                found.push((id, inode.size));
            }
        }
        self.maintain(|transaction| {
            for (id, size) in found {
                if transaction.view().get::<Inode>(&id)?.is_some() {
                    scatter::mark(transaction, id, 0..size, sizes)?;
                }
            }
            transaction.put(&(), &ScatterSearch { next });
            Ok(true)
        })
    }

    /// Reads the short ones among a file's extents, in the order of the disks, and returns them in
    /// that of the file. Any that cannot be read are left out. `None` if it was told to stop.
    fn load_window(
        &self,
        id: InodeId,
        mut extents: Vec<Mapped>,
        sizes: Sizes,
        may_go_on: &dyn Fn() -> bool,
        bytes_read: &mut u64,
    ) -> Result<Option<Vec<Loaded>>> {
        let is_short =
            |(_, mapped): &(InodeId, Mapped)| u64::from(mapped.extent.length) < sizes.long;
        extents.retain(|mapped| is_short(&(id, *mapped)));
        let mut by_stripe: BTreeMap<StripeId, Vec<Mapped>> = BTreeMap::new();
        for mapped in extents {
            by_stripe.entry(mapped.extent.stripe).or_default().push(mapped);
        }
        let mut loaded = BTreeMap::new();
        for (stripe, mut extents) in by_stripe {
            extents.sort_by_key(|mapped| mapped.extent.offset);
            let Some(shared) = self.shared_pieces(stripe)? else { continue };
            for (range, group) in group_reads(&without_repeats(extents)) {
                if !may_go_on() {
                    return Ok(None);
                }
                let chunk: Chunk = match self.read_stripe(stripe, &range) {
                    Err(Error::Unreadable(_)) => continue,
                    other => other?,
                };
                *bytes_read += range.len() as u64;
                for &mapped in group {
                    let bytes = mapped.stripe_bytes();
                    let data = chunk[bytes.start - range.start..bytes.end - range.start].to_vec();
                    let mut extents = vec![(id, mapped)];
                    extents.extend(sharers(&shared, &bytes));
                    // Moving a part of another file's long extent would scatter that file.
                    if extents.len() <= SHARERS_MAX && extents.iter().all(is_short) {
                        loaded.insert(mapped.start, (Piece { bytes, extents }, data));
                    }
                }
            }
        }
        Ok(Some(loaded.into_values().collect()))
    }

    /// Appends pieces with their bytes, as many at a time as one transaction should take on.
    fn append_in_order(&self, loaded: Vec<Loaded>) -> Result<()> {
        let (mut parts, mut bytes, mut extents) = (Vec::new(), Vec::new(), 0);
        for (piece, data) in &loaded {
            parts.push(Part { bytes: piece.bytes.clone(), extents: &piece.extents });
            bytes.extend(data);
            extents += piece.extents.len();
            if bytes.len() >= WINDOW_BYTES || extents >= BATCH {
                self.relocate(Lane::Ordered, &parts, &bytes)?;
                (parts, bytes, extents) = Default::default();
            }
        }
        self.relocate(Lane::Ordered, &parts, &bytes)
    }

    /// The pieces of a stripe that several extents point to, in the order of their bytes. `None` if
    /// it has too many extents to tell.
    fn shared_pieces(&self, stripe: StripeId) -> Result<Option<Vec<Piece>>> {
        self.meta.read(|view| {
            if !is_shared(view, stripe)? {
                return Ok(Some(Vec::new()));
            }
            let batch = Batch::read(view, stripe, FIRST)?;
            let mut pieces = batch.pieces();
            pieces.retain(|piece| piece.extents.len() > 1);
            Ok(batch.next.is_none().then_some(pieces))
        })
    }
}

/// Cuts from extents, which are sorted by their place in one stripe, the bytes that an earlier one
/// has too. They are moved once, and all that point to them follow.
fn without_repeats(extents: Vec<Mapped>) -> Vec<Mapped> {
    let mut covered: usize = 0;
    let rest = |mapped: Mapped| {
        let repeated = covered.saturating_sub(mapped.stripe_bytes().start) as u64;
        covered = covered.max(mapped.stripe_bytes().end);
        mapped.within(&(mapped.start + repeated..mapped.end()))
    };
    extents.into_iter().filter_map(rest).collect()
}

/// Groups extents, which are sorted by their place in one stripe, into ranges to read.
fn group_reads(extents: &[Mapped]) -> Vec<(Range<usize>, &[Mapped])> {
    let (mut groups, mut rest) = (Vec::new(), extents);
    while let Some(first) = rest.first() {
        let (mut range, mut count) = (first.stripe_bytes(), 1);
        for bytes in rest[1..].iter().map(|mapped| mapped.stripe_bytes()) {
            if bytes.start > range.end + GAP_MAX_BYTES || bytes.end > range.start + READ_MAX_BYTES {
                break;
            }
            (range.end, count) = (range.end.max(bytes.end), count + 1);
        }
        groups.push((range, &rest[..count]));
        rest = &rest[count..];
    }
    groups
}

/// The extents among `pieces` that point to any of `bytes`, up to the most that may share them.
fn sharers(pieces: &[Piece], bytes: &Range<usize>) -> Vec<(InodeId, Mapped)> {
    let after = &pieces[pieces.partition_point(|piece| piece.bytes.end <= bytes.start)..];
    let overlaps = |own: Range<usize>| own.start < bytes.end && bytes.start < own.end;
    let near = after.iter().take_while(|piece| piece.bytes.start < bytes.end);
    near.flat_map(|piece| &piece.extents)
        .filter(|(_, mapped)| overlaps(mapped.stripe_bytes()))
        .take(SHARERS_MAX)
        .copied()
        .collect()
}
