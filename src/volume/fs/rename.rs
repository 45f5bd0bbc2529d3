//! Renaming, in one transaction whatever it replaces.

use rustix::io::Errno;

use super::create::NewFile;
use super::entries::{add_entry, ancestry, directory, find, remove_entry};
use super::inode::{Attributes, Kind, inode};
use crate::error::Result;
use crate::meta::{Cookie, InodeId, Transaction, View};
use crate::volume::admission::Growth;
use crate::volume::handle::Volume;

/// What becomes of an entry that already has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Replace {
    Yes,
    No,
    Exchange,
}

/// A directory, and a name in it.
type Place<'a> = (InodeId, &'a [u8]);

fn is_within(view: &View<'_>, directory: InodeId, ancestor: InodeId) -> Result<bool> {
    for link in ancestry(view, directory) {
        if link?.0 == ancestor {
            return Ok(true);
        }
    }
    Ok(directory == ancestor)
}

impl Volume {
    pub(crate) fn rename(&self, from: Place<'_>, to: Place<'_>, replace: Replace) -> Result<()> {
        self.begin_change(&[from.0, to.0])?;
        self.change(Growth::Neutral, |transaction| {
            self.move_entry(transaction, from, to, replace).map(drop)
        })
    }

    /// Renames, and in the same transaction gives the old name to a *whiteout* of this user and
    /// group: the character device 0:0, by which overlayfs hides a name of a lower layer. Returns
    /// the whiteout, or `None` if both names are of one file, and so nothing was done.
    pub(crate) fn rename_with_whiteout(
        &self,
        from: Place<'_>,
        to: Place<'_>,
        replace: Replace,
        (uid, gid): (u32, u32),
    ) -> Result<Option<InodeId>> {
        if replace == Replace::Exchange {
            return Err(Errno::INVAL.into());
        }
        self.begin_change(&[from.0, to.0])?;
        self.change(Growth::Grows, |transaction| {
            let Some(cookie) = self.move_entry(transaction, from, to, replace)? else {
                return Ok(None);
            };
            let parent = directory(&transaction.view(), from.0)?;
            let new = NewFile { mode: libc::S_IFCHR, uid, gid, ..NewFile::default() };
            let whiteout = self.new_child(transaction, from.0, &parent, new)?;
            let id = whiteout.id;
            self.relink(transaction, from, whiteout, Some(cookie)).map(|()| Some(id))
        })
    }

    /// Returns the cookie that the old name had, or `None` if there was nothing to do.
    fn move_entry(
        &self,
        transaction: &mut Transaction<'_>,
        from: Place<'_>,
        to: Place<'_>,
        replace: Replace,
    ) -> Result<Option<Cookie>> {
        let view = transaction.view();
        if self.names_snapshots(&view, from.0, from.1)?
            || self.names_snapshots(&view, to.0, to.1)?
        {
            return Err(Errno::ROFS.into());
        }
        let source = find(&view, from.0, from.1)?.ok_or(Errno::NOENT)?;
        let target = find(&view, to.0, to.1)?;
        match (target, replace) {
            (Some(_), Replace::No) => return Err(Errno::EXIST.into()),
            (None, Replace::Exchange) => return Err(Errno::NOENT.into()),
            (Some(target), _) if target.inode == source.inode => return Ok(None),
            _ => {}
        }
        let is_directory = inode(&view, source.inode)?.kind() == Kind::Directory;
        if is_directory && is_within(&view, to.0, source.inode)? {
            return Err(Errno::INVAL.into());
        }
        if let Some(target) = target.filter(|_| from.0 != to.0)
            && is_within(&view, from.0, target.inode)?
        {
            return Err(
                if replace == Replace::Exchange { Errno::INVAL } else { Errno::NOTEMPTY }.into()
            );
        }

        // A name that stays keeps its cookie, so that a listing under way shows it once.
        let moved = remove_entry(transaction, from.0, from.1, source, self.now())?;
        match target {
            Some(target) if replace == Replace::Exchange => {
                let other = remove_entry(transaction, to.0, to.1, target, self.now())?;
                self.relink(transaction, from, other, Some(source.cookie))?;
            }
            Some(target) => self.unlink(transaction, to.0, to.1, target, is_directory)?,
            None => {}
        }
        self.relink(transaction, to, moved, target.map(|target| target.cookie))?;
        Ok(Some(source.cookie))
    }

    fn relink(
        &self,
        transaction: &mut Transaction<'_>,
        to: Place<'_>,
        mut child: Attributes,
        cookie: Option<Cookie>,
    ) -> Result<()> {
        child.inode.changed = self.now();
        transaction.put(&child.id, &child.inode);
        add_entry(transaction, to.0, to.1, &child, cookie, child.inode.changed)
    }
}
