//! Takes a batch of files through the three stages of a move: copy, publish, and delete the source.
//! The caller makes each stage durable before the next.
//!
//! An error in any stage says why that one file stays in its source.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags};

use super::attributes::{self, Times};
use super::content;
use super::sites::{Entry, Sites, identity};
use super::tree::open_to_read;
use super::workshop::{Workshop, allowing};
use crate::backend::printable;

const CHANGED: &str = "it changed while it was being moved";

/// A file on its way.
pub(super) struct Item {
    pub(super) entry: Entry,
    /// The source, as it was before it was copied.
    found: Metadata,
    /// The copy in the workshop. `None` if the pool had the name already.
    copy: Option<PathBuf>,
    /// The file in the pool, as it was before it was compared.
    in_pool: Option<Metadata>,
}

/// What is known of the hard-linked files of one batch, by their source's device and inode.
#[derive(Default)]
pub(super) struct Batch {
    copies: HashMap<(u64, u64), PathBuf>,
    /// Each with the inode in the pool that has the same content.
    compared: HashSet<((u64, u64), u64)>,
    /// The change time that deleting one name has given the others.
    changed_at: HashMap<(u64, u64), (i64, i64)>,
}

fn refusal<T>(why: impl Into<String>) -> io::Result<T> {
    Err(io::Error::other(why.into()))
}

fn changed_at(found: &Metadata) -> (i64, i64) {
    (found.ctime(), found.ctime_nsec())
}

fn is_unmodified(before: &Metadata, now: &Metadata) -> bool {
    identity(before) == identity(now) && attributes::plain_difference(before, now).is_none()
}

/// Opens a regular source file, unless a program has it open for writing and could yet add to it.
/// Until the file is closed, a program that wants to write it has to wait.
fn open_unwritten(sites: &Sites, entry: &Entry, path: &Path) -> io::Result<File> {
    let file = open_to_read(path, OFlags::empty())?;
    // These refuse a lease for reasons of their own, with the same error.
    if ["nfs", "nfs4", "cifs", "smb3"].contains(&&*sites.sources[entry.source].mount.kind) {
        return Ok(file);
    }
    // SAFETY: the descriptor is open, and the call takes only numbers.
    let is_leased = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_RDLCK) } == 0;
    // Any other error means that this filesystem or this user cannot tell.
    if !is_leased && io::Error::last_os_error().kind() == ErrorKind::WouldBlock {
        return refusal("a program has it open for writing");
    }
    Ok(file)
}

/// Makes a new file that is like `source`, which `found` describes and which is no directory.
fn duplicate(
    source: &Path,
    found: &Metadata,
    copy: &Path,
    on_copied: &mut dyn FnMut(u64),
) -> io::Result<()> {
    if found.is_file() {
        content::copy(&open_to_read(source, OFlags::empty())?, copy, found.size(), on_copied)?;
    } else if found.is_symlink() {
        symlink(source.read_link()?, copy)?;
    } else {
        let kind = FileType::from_raw_mode(found.mode());
        rustix::fs::mknodat(CWD, copy, kind, Mode::RUSR | Mode::WUSR, found.rdev())?;
    }
    attributes::copy(source, found, copy)
}

impl Batch {
    /// Copies a file into the workshop, or links it there to a copy of another of its names.
    pub(super) fn copy(
        &mut self,
        sites: &Sites,
        workshop: &mut Workshop<'_>,
        entry: &Entry,
        on_copied: &mut dyn FnMut(u64),
    ) -> io::Result<Item> {
        let source = sites.tree_of(entry).at(&entry.relative)?;
        let found = source.symlink_metadata()?;
        if found.is_dir() {
            return refusal(CHANGED);
        } else if sites.destination.look(&entry.relative)?.is_some() {
            return Ok(Item { entry: entry.clone(), found, copy: None, in_pool: None });
        }
        let (copy, link) = (workshop.new_copy(), workshop.link(&sites.link_key(entry, &found)));
        let earlier = self.copies.get(&identity(&found)).unwrap_or(&link);
        let made = match fs::hard_link(earlier, &copy) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if found.is_file() {
                    // Closed at once, so that no writer has to wait for the whole copy.
                    drop(open_unwritten(sites, entry, &source)?);
                }
                duplicate(&source, &found, &copy, on_copied)
            }
            linked => linked,
        };
        if let Err(error) = made {
            allowing(ErrorKind::NotFound, fs::remove_file(&copy))?;
            return refusal(format!("cannot copy it: {error}"));
        }
        if found.nlink() > 1 {
            self.copies.insert(identity(&found), copy.clone());
        }
        Ok(Item { entry: entry.clone(), found, copy: Some(copy), in_pool: None })
    }

    /// Compares the copy with its source and gives it its name. If the pool has that name already,
    /// compares that file instead.
    pub(super) fn publish(
        &mut self,
        sites: &Sites,
        workshop: &mut Workshop<'_>,
        item: &mut Item,
    ) -> io::Result<()> {
        let relative = item.entry.relative.clone();
        if sites.destination.look(&relative)?.is_some() {
            item.copy.take().map_or(Ok(()), fs::remove_file)?;
        }
        let Some(copy) = item.copy.clone() else {
            let place = sites.destination.at(&relative)?;
            let name = printable(&sites.destination.path.join(&relative));
            let Some(what) = self.compare(sites, item, &place)? else { return Ok(()) };
            let source = sites.tree_of(&item.entry).at(&relative)?;
            let what = content::gravest_difference(what, &item.found, &source, &place)?;
            return refusal(format!("{name} differs in {what}"));
        };
        let link = workshop.link(&sites.link_key(&item.entry, &item.found));
        let published = self.compare(sites, item, &copy).and_then(|difference| {
            if let Some(what) = difference {
                // The file that it was linked to may be the one at fault.
                allowing(ErrorKind::NotFound, fs::remove_file(&link))?;
                return refusal(format!("its copy differs in {what}"));
            } else if item.found.nlink() > 1 {
                allowing(ErrorKind::AlreadyExists, fs::hard_link(&copy, &link))?;
            }
            workshop.publish(&copy, &relative)
        });
        published.or_else(|error| fs::remove_file(&copy).and(Err(error)))
    }

    /// What the file at `path` in the pool differs from the source in, if anything.
    fn compare(
        &mut self,
        sites: &Sites,
        item: &mut Item,
        path: &Path,
    ) -> io::Result<Option<&'static str>> {
        let source = sites.tree_of(&item.entry).at(&item.entry.relative)?;
        let in_pool = path.symlink_metadata()?;
        if in_pool.dev() != sites.pool.device {
            return refusal("another filesystem is mounted at its place in the pool");
        } else if !self.is_unchanged(item, &source.symlink_metadata()?) {
            return refusal(CHANGED);
        } else if let Some(what) = attributes::difference(&source, path)? {
            return Ok(Some(what));
        }
        let pair = (identity(&item.found), in_pool.ino());
        if in_pool.is_file()
            && !self.compared.contains(&pair)
            && !content::is_same(&source, path, in_pool.size())?
        {
            return Ok(Some("content"));
        }
        self.compared.insert(pair);
        // Reading it has changed its access time.
        Times::of(&in_pool).give_to(path)?;
        item.in_pool = Some(in_pool);
        Ok(None)
    }

    fn is_unchanged(&self, item: &Item, now: &Metadata) -> bool {
        let expected =
            self.changed_at.get(&identity(now)).copied().unwrap_or(changed_at(&item.found));
        is_unmodified(&item.found, now) && changed_at(now) == expected
    }

    /// Deletes the source of a file that is published, if both are still as they were compared.
    pub(super) fn delete_source(
        &mut self,
        sites: &Sites,
        workshop: &Workshop<'_>,
        item: &Item,
    ) -> io::Result<()> {
        let Item { entry, found, .. } = item;
        let in_pool = sites.destination.look(&entry.relative)?;
        if !item.in_pool.iter().zip(&in_pool).any(|(before, now)| is_unmodified(before, now)) {
            return refusal("its copy in the pool was changed or deleted meanwhile");
        }
        let (source, link) = (
            sites.tree_of(entry).at(&entry.relative)?,
            workshop.link(&sites.link_key(entry, found)),
        );
        let held = if found.is_file() {
            open_unwritten(sites, entry, &source)
        } else {
            open_to_read(&source, OFlags::PATH)
        };
        let now = source.symlink_metadata()?;
        let held = match held.and_then(|held| {
            if self.is_unchanged(item, &now) { Ok(held) } else { refusal(CHANGED) }
        }) {
            Ok(held) => held,
            Err(error) => {
                // A copy of an earlier state would be in the next run's way. But it is kept if the
                // source cannot be opened, or is another file now.
                if item.copy.is_some()
                    && error.raw_os_error().is_none()
                    && identity(&now) == identity(found)
                {
                    fs::remove_file(&*sites.destination.at(&entry.relative)?)?;
                }
                return Err(error);
            }
        };
        if let Err(error) = fs::remove_file(&*source) {
            return refusal(format!("it is in the pool too, but cannot be deleted: {error}"));
        }
        if now.nlink() > 1 {
            self.changed_at.insert(identity(found), changed_at(&held.metadata()?));
            return Ok(());
        }
        allowing(ErrorKind::NotFound, fs::remove_file(link))
    }
}
