//! The entries of directories.
//!
//! An entry is three records: by name, by cookie, and from the inode back to the directory.
//! Cookies only count up, so a listing neither skips nor repeats while entries come and go.

use rustix::io::Errno;

use super::inode::{Attributes, Kind, inode};
use crate::error::Result;
use crate::meta::{Cookie, Inode, InodeId, Link, Listing, Name, Time, Transaction, View};
use crate::volume::counts::subtract;

pub(crate) const NAME_MAX_BYTES: usize = 255;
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

/// The path of an inode from the root, by its first name. It is empty for the root, and for an inode
/// with no name.
pub(in crate::volume) fn path_in(view: &View<'_>, id: InodeId) -> Result<Vec<u8>> {
    let name = |link: Result<(InodeId, Cookie)>| {
        Ok(view.get::<Listing>(&link?)?.map(|listing| listing.name).unwrap_or_default())
    };
    let names: Vec<Vec<u8>> = ancestry(view, id).map(name).collect::<Result<_>>()?;
    Ok(names.iter().rev().flat_map(|name| b"/".iter().chain(name)).copied().collect())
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
