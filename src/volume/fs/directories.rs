//! Directories: finding, listing, linking and unlinking names.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::entries::{DOTS, add_entry, ancestry, directory, find, path_in, remove_entry};
use super::inode::{Attributes, Kind, inode};
use crate::error::{Error, Result};
use crate::meta::{Cookie, InodeId, Listing, Name, Orphan, Snapshot, Transaction, View};
use crate::volume::admission::Growth;
use crate::volume::handle::Volume;
use crate::volume::snapshot::{enter, find_root, list_roots};

/// As on ext4.
const LINKS_MAX: u32 = 65_000;

/// What `..` is in a directory. Like all here, it takes and gives the numbers that users know.
fn parent_of(view: &View<'_>, id: InodeId) -> Result<InodeId> {
    if id == InodeId::SNAPSHOTS {
        return Ok(InodeId::ROOT);
    }
    let (view, own) = enter(view, id)?;
    Ok(match ancestry(&view, own).next().transpose()? {
        Some((parent, _)) => parent.in_snapshot(id.split().0),
        None if own == InodeId::ROOT && !id.is_live() => InodeId::SNAPSHOTS,
        None => id,
    })
}

impl Volume {
    fn child_of(&self, view: &View<'_>, parent: InodeId, name: &[u8]) -> Result<InodeId> {
        if parent == InodeId::SNAPSHOTS {
            return find_root(view, name);
        }
        let (view, own) = enter(view, parent)?;
        match find(&view, own, name)? {
            Some(entry) => Ok(entry.inode.in_snapshot(parent.split().0)),
            None if self.names_snapshots(&view, parent, name)? => Ok(InodeId::SNAPSHOTS),
            None => Err(Errno::NOENT.into()),
        }
    }

    /// Whether a live directory has this name already.
    pub(super) fn is_taken(&self, view: &View<'_>, parent: InodeId, name: &[u8]) -> Result<bool> {
        Ok(find(view, parent, name)?.is_some() || self.names_snapshots(view, parent, name)?)
    }

    /// Finds a name and takes a hold on its inode, which `forget` gives up. `.` and `..` are
    /// understood, as NFS export needs.
    pub(crate) fn lookup(&self, parent: InodeId, name: &[u8]) -> Result<Attributes> {
        self.counters.reads.fetch_add(1, Relaxed);
        self.meta.read(|view| {
            let id = match name {
                b"." => parent,
                b".." => parent_of(view, parent)?,
                _ => self.child_of(view, parent, name)?,
            };
            let inode = Some(self.shown_inode(view, id)?)
                .filter(|inode| inode.links > 0 || self.holds.is_held(id))
                .ok_or(Errno::STALE)?;
            // Nothing keeps a snapshot from being deleted.
            if id.is_live() {
                self.holds.take(id);
            }
            Ok(Attributes { id, inode })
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
        let mut entries = Vec::new();
        let stored = self.meta.read(|view| {
            if after < DOTS {
                let (own, parent) = (Listing::of_directory(id, b"."), parent_of(view, id)?);
                entries.extend([(Cookie(1), own), (DOTS, Listing::of_directory(parent, b".."))]);
                entries.retain(|(cookie, _)| *cookie > after);
            }
            let limit = limit.saturating_sub(entries.len());
            if id == InodeId::SNAPSHOTS {
                entries.extend(list_roots(view, after, limit)?);
                return Ok(None);
            }
            let (view, own) = enter(view, id)?;
            let directory = directory(&view, own)?;
            let rest = (own, Cookie(after.0.saturating_add(1)))..=(own, directory.last_cookie);
            for ((_, cookie), listing) in view.scan::<Listing>(rest, limit)? {
                let inode = listing.inode.in_snapshot(id.split().0);
                entries.push((cookie, Listing { inode, ..listing }));
            }
            Ok(Some(directory))
        })?;
        stored.iter().for_each(|directory| self.note_access(id, directory));
        Ok(entries)
    }

    /// A path of an inode from the root, or `None` if it has no name. That of a file in a snapshot
    /// leads through the directory of snapshots.
    pub(crate) fn path_of(&self, id: InodeId) -> Result<Option<PathBuf>> {
        let found = self.look(id, |view, own| {
            let prefix = match id.is_live() {
                true => None,
                false => view.get::<Snapshot>(&id.split().0)?,
            };
            let prefix =
                prefix.map(|it| format!("/{}/{}", self.settings.snapshot_directory, it.name));
            Ok((prefix.unwrap_or_default(), path_in(view, own)?))
        });
        match found {
            Ok((prefix, path)) if !path.is_empty() => {
                Ok(Some(OsString::from_vec([prefix.into_bytes(), path].concat()).into()))
            }
            Ok(_) | Err(Error::Posix(Errno::STALE)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Gives an inode one more name, and takes a hold on it.
    pub(crate) fn link(&self, id: InodeId, parent: InodeId, name: &[u8]) -> Result<Attributes> {
        self.begin_change(&[id, parent])?;
        self.change_and_hold(Growth::Grows, |transaction| {
            let mut child = Attributes { id, inode: inode(&transaction.view(), id)? };
            if self.is_taken(&transaction.view(), parent, name)? {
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
            Ok(child)
        })
    }

    /// Removes a name: that of an empty directory if `directory`, else that of anything else.
    pub(crate) fn remove(&self, parent: InodeId, name: &[u8], directory: bool) -> Result<()> {
        self.begin_change(&[parent])?;
        self.change(Growth::Neutral, |transaction| {
            if self.names_snapshots(&transaction.view(), parent, name)? {
                return Err(Errno::ROFS.into());
            }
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
