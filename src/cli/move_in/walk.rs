//! Walks a source, and keeps out of pools' disks and of other filesystems.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, OFlags};

use super::sites::{Entry, Sites, is_disk};
use super::tree::open_to_read;

pub(super) enum Found {
    /// A directory, whose entries come next.
    Folder(Entry),
    /// A directory below the source, all of whose entries have come.
    FolderEnd(Entry),
    /// Anything but a directory.
    File(Entry, Metadata),
    /// Something that cannot be moved, and why.
    Obstacle(Entry, String),
}

pub(super) struct Walk<'a> {
    sites: &'a Sites,
    source: usize,
    /// The mounts within the source, and whether each is the pool's.
    mounts: BTreeMap<PathBuf, bool>,
    /// The directories that are being read, the innermost last.
    open: Vec<(PathBuf, Dir)>,
    has_begun: bool,
}

impl<'a> Walk<'a> {
    pub(super) fn new(sites: &'a Sites, source: usize) -> Self {
        let top = &sites.sources[source].tree.path;
        let mounts = sites.mounts.iter().filter_map(|mount| {
            Some((
                mount.point.strip_prefix(top).ok()?.to_owned(),
                mount.device == sites.pool.device,
            ))
        });
        Self { sites, source, mounts: mounts.collect(), open: Vec::new(), has_begun: false }
    }

    /// Passes over the directory that was found last.
    pub(super) fn skip_folder(&mut self) {
        self.open.pop();
    }

    fn enter(&mut self, entry: &Entry) -> io::Result<()> {
        let place = self.sites.tree_of(entry).at(&entry.relative)?;
        let listing = Dir::new(open_to_read(&place, OFlags::DIRECTORY)?)?;
        self.open.push((entry.relative.clone(), listing));
        Ok(())
    }

    /// `None` for what is passed over in silence.
    fn examine(&mut self, entry: Entry) -> io::Result<Option<Found>> {
        let (tree, relative) = (self.sites.tree_of(&entry), entry.relative.clone());
        let obstacle = |why: &str| Ok(Some(Found::Obstacle(entry.clone(), why.into())));
        match self.mounts.get(&relative) {
            Some(true) => return Ok(None),
            Some(false) => return obstacle("another filesystem is mounted there"),
            None => {}
        }
        let Some(found) = tree.look(&relative)? else { return Ok(None) };
        if found.dev() == self.sites.pool.device || self.sites.is_own_disk(&found) {
            return Ok(None);
        } else if self.sites.is_key_file(&entry, &found)? {
            return obstacle("it is the pool's key file, which must stay outside the pool");
        } else if !found.is_dir() {
            return Ok(Some(Found::File(entry, found)));
        }
        let place = tree.at(&relative)?;
        if relative == Path::new("lost+found")
            && !place.read_dir().is_ok_and(|mut names| names.next().is_some())
        {
            Ok(None)
        } else if is_disk(&place) {
            obstacle("it is a disk of a pool")
        } else {
            self.enter(&entry).map(|()| Some(Found::Folder(entry)))
        }
    }
}

impl Iterator for Walk<'_> {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        let source = self.source;
        let entry = |relative| Entry { source, relative };
        let failed = |relative, error: io::Error| {
            Found::Obstacle(entry(relative), format!("cannot read it: {error}"))
        };
        if !std::mem::replace(&mut self.has_begun, true)
            && let Err(error) = self.enter(&entry(PathBuf::new()))
        {
            return Some(failed(PathBuf::new(), error));
        }
        loop {
            let (folder, listing) = self.open.last_mut()?;
            let relative = match listing.next() {
                Some(Ok(name)) if matches!(name.file_name().to_bytes(), b"." | b"..") => continue,
                Some(Ok(name)) => folder.join(OsStr::from_bytes(name.file_name().to_bytes())),
                Some(Err(error)) => return Some(failed(self.open.pop()?.0, error.into())),
                None => {
                    let (folder, _) = self.open.pop()?;
                    return (!self.open.is_empty()).then(|| Found::FolderEnd(entry(folder)));
                }
            };
            match self.examine(entry(relative.clone())) {
                Ok(None) => {}
                Ok(found) => return found,
                Err(error) => return Some(failed(relative, error)),
            }
        }
    }
}
