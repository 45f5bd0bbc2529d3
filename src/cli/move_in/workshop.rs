//! The hidden directory in the destination that lets a move be killed and run again.
//!
//! | name | content |
//! |---|---|
//! | `copies/` | files that have no name in the pool yet; a new run deletes them |
//! | `links/` | one more name for each hard-linked file whose other names are yet to be moved |
//! | `times` | the times that directories had before files were put into them |

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::attributes::{self, Times};
use super::sites::{Sites, WORKSHOP};
use super::tree::Tree;
use crate::backend::printable;

/// A directory's path below the destination, its inode and its times.
type Note = (std::ffi::OsString, u64, Times);

pub(super) struct Workshop<'a> {
    destination: &'a Tree,
    path: PathBuf,
    /// Held open for its lock.
    _directory: File,
    notes: File,
    noted: HashMap<PathBuf, Note>,
    copies_begun: u64,
}

/// Whether the pool already has the file with this `link_key`.
pub(super) fn has_link(sites: &Sites, key: &str) -> bool {
    link_path(&sites.destination.path.join(WORKSHOP), key).symlink_metadata().is_ok()
}

/// The data of the copies that a killed run has left, which the next will delete.
pub(super) fn stale_bytes(sites: &Sites) -> io::Result<u64> {
    let copies = match sites.destination.path.join(WORKSHOP).join("copies").read_dir() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        other => other?,
    };
    let bytes = |copy: io::Result<fs::DirEntry>| match copy?.metadata() {
        // Another run may be at work.
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
        found => found.map(|found| found.blocks() * 512 / found.nlink().max(1)),
    };
    copies.map(bytes).sum()
}

fn link_path(workshop: &Path, key: &str) -> PathBuf {
    workshop.join("links").join(key)
}

/// Takes an error of this kind for success.
pub(super) fn allowing(kind: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}

fn make_private(path: &Path) -> io::Result<()> {
    allowing(ErrorKind::AlreadyExists, DirBuilder::new().mode(0o700).create(path))
}

impl<'a> Workshop<'a> {
    /// Makes and locks it, and tidies up after a run that was killed.
    pub(super) fn open(destination: &'a Tree) -> io::Result<Self> {
        let (top, path) = (&destination.path, destination.path.join(WORKSHOP));
        keeping_times(top, || make_private(&path))?;
        let directory = File::from(Tree::open(&path)?.root().try_clone()?);
        if directory.metadata()?.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it is another user's: let them finish their move"));
        }
        directory.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => {
                io::Error::other("another `detfs move-in` is at work there")
            }
            fs::TryLockError::Error(error) => error,
        })?;
        // Copies would inherit an ACL that their sources do not have.
        attributes::drop_acls(&path)?;
        allowing(ErrorKind::NotFound, fs::remove_dir_all(path.join("copies")))?;
        ["copies", "links"].iter().try_for_each(|name| make_private(&path.join(name)))?;
        let notes =
            File::options().read(true).append(true).create(true).open(path.join("times"))?;
        let mut noted = HashMap::new();
        for line in BufReader::new(&notes).split(b'\n') {
            // A line that was cut short is of a directory that was not changed yet.
            if let Ok(note) = serde_json::from_slice::<Note>(&line?) {
                noted.insert(note.0.clone().into(), note);
            }
        }
        let mut workshop =
            Self { destination, path, _directory: directory, notes, noted, copies_begun: 0 };
        workshop.restore_times().map(|()| workshop)
    }

    /// Runs `look` while the destination has an empty file of this name, which must begin with
    /// the workshop's and a dot. Deletes any such file that a killed run has left.
    pub(super) fn while_marked<T>(&self, name: &str, look: impl FnOnce() -> T) -> io::Result<T> {
        let (top, prefix) = (&self.destination.path, format!("{WORKSHOP}."));
        keeping_times(top, || File::create_new(top.join(name)).map(drop))?;
        let seen = look();
        for entry in top.read_dir()? {
            let entry = entry?;
            let is_mark = entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes());
            if is_mark && entry.metadata()?.len() == 0 {
                keeping_times(top, || fs::remove_file(entry.path()))?;
            }
        }
        Ok(seen)
    }

    /// A path for a new copy.
    pub(super) fn new_copy(&mut self) -> PathBuf {
        self.copies_begun += 1;
        self.path.join("copies").join(self.copies_begun.to_string())
    }

    pub(super) fn link(&self, key: &str) -> PathBuf {
        link_path(&self.path, key)
    }

    /// Gives a copy its name, unless something has that name. The times of its directory are noted
    /// first, for `restore_times`.
    pub(super) fn publish(&mut self, copy: &Path, relative: &Path) -> io::Result<()> {
        let folder = relative.parent().unwrap_or(relative);
        if !self.noted.contains_key(folder) {
            let found = self.destination.at(folder)?.symlink_metadata()?;
            let note: Note = (folder.into(), found.ino(), Times::of(&found));
            self.notes.write_all(&[serde_json::to_vec(&note)?, vec![b'\n']].concat())?;
            self.noted.insert(folder.into(), note);
        }
        let (top, place) = (rustix::fs::CWD, self.destination.at(relative)?);
        Ok(rustix::fs::renameat_with(top, copy, top, &*place, rustix::fs::RenameFlags::NOREPLACE)?)
    }

    pub(super) fn restore_times(&mut self) -> io::Result<()> {
        for (folder, (_, inode, times)) in self.noted.drain() {
            if self.destination.look(&folder)?.is_some_and(|found| found.ino() == inode) {
                restore(
                    times,
                    &self.destination.at(&folder)?,
                    &self.destination.path.join(&folder),
                )?;
            }
        }
        self.notes.set_len(0)
    }

    /// Deletes it. If files were left behind, the links that they may yet need are kept.
    pub(super) fn close(self, is_complete: bool) -> io::Result<()> {
        if !is_complete && self.path.join("links").read_dir()?.next().is_some() {
            return fs::remove_dir_all(self.path.join("copies"));
        }
        keeping_times(&self.destination.path, || fs::remove_dir_all(&self.path))
    }
}

fn keeping_times(folder: &Path, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let times = Times::of(&folder.metadata()?);
    change().and_then(|()| restore(times, folder, folder))
}

/// Only its owner and root may set a directory's times, though others may put files into it.
fn restore(times: Times, place: &Path, name: &Path) -> io::Result<()> {
    match times.give_to(place) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            log::debug!("{} has new times: {error}", printable(name));
            Ok(())
        }
        other => other,
    }
}
