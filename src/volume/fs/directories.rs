//! Directories: finding, listing, linking and unlinking names.
//!
//! An entry is three records: by name, by cookie, and from the inode back to the directory.
//! Cookies only count up, so a listing neither skips nor repeats while entries come and go.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::inode::{Attributes, Kind, inode};
use crate::error::{Error, Result};
use crate::meta::{Cookie, Inode, InodeId, Link, Listing, Name, Orphan, Time, Transaction, View};
use crate::volume::admission::Growth;
use crate::volume::counts::subtract;
use crate::volume::handle::Volume;

pub(crate) const NAME_MAX_BYTES: usize = 255;
/// As on ext4.
const LINKS_MAX: u32 = 65_000;
/// Cookies 1 and 2 are those of `.` and `..`.
pub(in crate::volume) const DOTS: Cookie = Cookie(2);
/// A path deeper than this can only come from metadata that loops.
const DEPTH_MAX: usize = 1 << 20;

pub(in crate::volume) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_MAX_BYTES {
        Err(Errno::NAMETOOLONG.into())
    } else if matches!(name, b"" | b"." | b"..") || name.contains(&0) || name.contains(&b'/') {
        Err(Errno::INVAL.into())
    } else {
        Ok(())
    }
}

/// A directory that has not been removed.
pub(in crate::volume) fn directory(view: &View<'_>, id: InodeId) -> Result<Inode> {
    match inode(view, id)? {
        inode if inode.kind() != Kind::Directory => Err(Errno::NOTDIR.into()),
        inode if inode.links == 0 => Err(Errno::NOENT.into()),
        inode => Ok(inode),
    }
}

pub(in crate::volume) fn find(
    view: &View<'_>,
    parent: InodeId,
    name: &[u8],
) -> Result<Option<Name>> {
    check_name(name)?;
    match view.get(&(parent, name.to_vec()))? {
        None => directory(view, parent).map(|_| None),
        found => Ok(found),
    }
}

/// The entries that lead from an inode up to the root, by its first name.
pub(in crate::volume) fn ancestry<'a>(
    view: &'a View<'_>,
    mut id: InodeId,
) -> impl Iterator<Item = Result<(InodeId, Cookie)>> + 'a {
    let step = move || {
        let link = view
            .first::<Link>((id, InodeId(0), Cookie(0))..=(id, InodeId::MAX, Cookie::MAX))
            .transpose()?;
        Some(
            link.map(|((_, parent, cookie), _)| (parent, cookie))
                .inspect(|(parent, _)| id = *parent),
        )
    };
    std::iter::from_fn(step).take(DEPTH_MAX)
}

/// Makes an entry, with the cookie of one it replaces or else a new one. The child's own record
/// is left to the caller.
pub(in crate::volume) fn add_entry(
    transaction: &mut Transaction<'_>,
    parent: InodeId,
    name: &[u8],
    child: &Attributes,
    cookie: Option<Cookie>,
    now: Time,
) -> Result<()> {
    let mut directory = directory(&transaction.view(), parent)?;
    let cookie = cookie.unwrap_or(Cookie(directory.last_cookie.0.saturating_add(1)));
    directory.last_cookie = directory.last_cookie.max(cookie);
    directory.size += 1;
    directory.links = directory
        .links
        .checked_add(u32::from(child.inode.kind() == Kind::Directory))
        .ok_or(Errno::MLINK)?;
    directory.mark_modified(now);
    transaction.put(&parent, &directory);
    transaction.put(&(parent, name.to_vec()), &Name { inode: child.id, cookie });
    transaction.put(
        &(parent, cookie),
        &Listing { inode: child.id, kind: (child.inode.mode >> 12) as u8, name: name.to_vec() },
    );
    transaction.put(&(child.id, parent, cookie), &Link);
    Ok(())
}

/// Removes an entry, and returns its child, whose own record is left to the caller.
pub(in crate::volume) fn remove_entry(
    transaction: &mut Transaction<'_>,
    parent: InodeId,
    name: &[u8],
    entry: Name,
    now: Time,
) -> Result<Attributes> {
    let (mut directory, child) =
        (directory(&transaction.view(), parent)?, inode(&transaction.view(), entry.inode)?);
    subtract(&mut directory.size, 1, "the count of a directory's entries")?;
    let is_directory = child.kind() == Kind::Directory;
    subtract(&mut directory.links, is_directory.into(), "the count of a directory's links")?;
    directory.mark_modified(now);
    transaction.put(&parent, &directory);
    transaction.delete::<Name>(&(parent, name.to_vec()));
    transaction.delete::<Listing>(&(parent, entry.cookie));
    transaction.delete::<Link>(&(entry.inode, parent, entry.cookie));
    Ok(Attributes { id: entry.inode, inode: child })
}

impl Volume {
    /// Finds a name and takes a hold on its inode, which `forget` gives up. `.` and `..` are
    /// understood, as NFS export needs.
    pub(crate) fn lookup(&self, parent: InodeId, name: &[u8]) -> Result<Attributes> {
        self.counters.reads.fetch_add(1, Relaxed);
        self.meta.read(|view| {
            let id = match name {
                b"." => parent,
                b".." => {
                    ancestry(view, parent).next().transpose()?.map_or(parent, |(above, _)| above)
                }
                _ => find(view, parent, name)?.ok_or(Errno::NOENT)?.inode,
            };
            let inode = Some(inode(view, id)?)
                .filter(|inode| inode.links > 0 || self.holds.is_held(id))
                .ok_or(Errno::STALE)?;
            self.holds.take(id);
            Ok(Attributes { id, inode: self.unsaved_accesses.apply(id, inode) })
        })
    }

    /// Up to `limit` entries whose cookies lie after `after`, `.` and `..` first.
    pub(crate) fn list(
        &self,
        id: InodeId,
        after: Cookie,
        limit: usize,
    ) -> Result<Vec<(Cookie, Listing)>> {
        self.counters.reads.fetch_add(1, Relaxed);
        let (directory, entries) = self.meta.read(|view| {
            let (directory, mut entries) = (directory(view, id)?, Vec::new());
            if after < DOTS {
                let parent =
                    ancestry(view, id).next().transpose()?.map_or(id, |(parent, _)| parent);
                let dot = |inode, name: &[u8]| Listing {
                    inode,
                    kind: (libc::S_IFDIR >> 12) as u8,
                    name: name.to_vec(),
                };
                entries.extend(
                    [(Cookie(1), dot(id, b".")), (DOTS, dot(parent, b".."))]
                        .into_iter()
                        .filter(|(cookie, _)| *cookie > after),
                );
            }
            let stored = view.scan(
                (id, Cookie(after.0.saturating_add(1)))..=(id, Cookie::MAX),
                limit.saturating_sub(entries.len()),
            )?;
            entries.extend(stored.into_iter().map(|((_, cookie), listing)| (cookie, listing)));
            Ok((directory, entries))
        })?;
        self.note_access(id, &directory);
        Ok(entries)
    }

    /// A path of an inode from the root, or `None` if it has no name.
    pub(crate) fn path_of(&self, id: InodeId) -> Result<Option<PathBuf>> {
        self.meta.read(|view| {
            let name = |link: Result<(InodeId, Cookie)>| {
                Ok(view.get::<Listing>(&link?)?.map(|listing| listing.name).unwrap_or_default())
            };
            let names: Vec<Vec<u8>> = ancestry(view, id).map(name).collect::<Result<_>>()?;
            let path: Vec<u8> =
                names.iter().rev().flat_map(|name| b"/".iter().chain(name)).copied().collect();
            Ok((!path.is_empty()).then(|| OsString::from_vec(path).into()))
        })
    }

    /// Gives an inode one more name, and takes a hold on it.
    pub(crate) fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Attributes> {
        self.change(Growth::Grows, |transaction| {
            let mut child = Attributes { id, inode: inode(&transaction.view(), id)? };
            if find(&transaction.view(), parent, name)?.is_some() {
                return Err(Errno::EXIST.into());
            } else if child.inode.kind() == Kind::Directory {
                return Err(Errno::PERM.into());
            } else if child.inode.links >= LINKS_MAX {
                return Err(Errno::MLINK.into());
            } else if child.inode.links == 0 && !self.holds.is_held(id) {
                return Err(Errno::NOENT.into());
            }
            if child.inode.links == 0 && !child.inode.trimming {
                transaction.delete::<Orphan>(&id);
            }
            child.inode.links += 1;
            child.inode.changed = self.now();
            add_entry(transaction, parent, name, &child, None, child.inode.changed)?;
            transaction.put(&id, &child.inode);
            self.holds.take(id);
            Ok(child)
        })
    }

    /// Removes a name: that of an empty directory if `directory`, else that of anything else.
    pub(crate) fn remove(&self, parent: InodeId, name: &[u8], directory: bool) -> Result<()> {
        self.change(Growth::Neutral, |transaction| {
            let entry = find(&transaction.view(), parent, name)?.ok_or(Errno::NOENT)?;
            self.unlink(transaction, parent, name, entry, directory)
        })
    }

    pub(in crate::volume) fn unlink(
        &self,
        transaction: &mut Transaction<'_>,
        parent: InodeId,
        name: &[u8],
        entry: Name,
        directory: bool,
    ) -> Result<()> {
        let now = self.now();
        let Attributes { id, mut inode } = remove_entry(transaction, parent, name, entry, now)?;
        inode.links = match (inode.kind() == Kind::Directory, directory) {
            (true, false) => return Err(Errno::ISDIR.into()),
            (false, true) => return Err(Errno::NOTDIR.into()),
            (true, true) if inode.size > 0 => return Err(Errno::NOTEMPTY.into()),
            (true, true) => 0,
            (false, false) => {
                inode.links.checked_sub(1).ok_or(Error::Miscount("the count of a file's links"))?
            }
        };
        inode.changed = now;
        transaction.put(&id, &inode);
        if inode.links == 0 {
            transaction.put(&id, &Orphan);
            self.holds.mark_nameless(id);
        }
        Ok(())
    }
}
