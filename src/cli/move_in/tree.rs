//! Reaches the files beneath a directory without following any symbolic link.

use std::cell::RefCell;
use std::fs::{File, Metadata};
use std::io;
use std::ops::Deref;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{self, Mode, OFlags};
use rustix::io::Errno;

const FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);

pub(super) struct Tree {
    pub(super) path: PathBuf,
    root: Rc<OwnedFd>,
    /// The directory that was opened last, which is most often the next one too.
    last: RefCell<(PathBuf, Rc<OwnedFd>)>,
}

/// A name in an open directory, as a path through /proc. It is good for as long as this lives, and
/// short however deep the directory lies.
pub(super) struct Place {
    _folder: Rc<OwnedFd>,
    path: PathBuf,
}

impl Deref for Place {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

impl Tree {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let root = Rc::new(fs::open(path, FOLDER, Mode::empty())?);
        Ok(Self { path: path.to_owned(), last: RefCell::new((PathBuf::new(), root.clone())), root })
    }

    pub(super) fn root(&self) -> &OwnedFd {
        &self.root
    }

    /// The empty path stands for the root.
    pub(super) fn at(&self, relative: &Path) -> io::Result<Place> {
        let (parent, mut last) = (relative.parent().unwrap_or(relative), self.last.borrow_mut());
        if last.0 != parent {
            let descend = |folder: Rc<OwnedFd>, name| {
                fs::openat(&*folder, name, FOLDER | OFlags::PATH, Mode::empty()).map(Rc::new)
            };
            *last = (parent.to_owned(), parent.iter().try_fold(self.root.clone(), descend)?);
        }
        let folder = PathBuf::from(format!("/proc/self/fd/{}", last.1.as_raw_fd()));
        let path = folder.join(relative.file_name().unwrap_or(".".as_ref()));
        Ok(Place { _folder: last.1.clone(), path })
    }

    /// What is at a path, if anything.
    pub(super) fn look(&self, relative: &Path) -> io::Result<Option<Metadata>> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match self.at(relative).and_then(|place| place.symlink_metadata()) {
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            other => other.map(Some),
        }
    }
}

/// Opens a file or directory for reading, and leaves its access time alone if that is allowed.
pub(super) fn open_to_read(path: &Path, more: OFlags) -> io::Result<File> {
    // Without NONBLOCK, a FIFO that has taken a file's place would hang the open.
    let flags = more | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = match fs::open(path, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => fs::open(path, flags, Mode::empty()),
        other => other,
    };
    Ok(opened?.into())
}
