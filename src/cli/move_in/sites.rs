//! The sources and the destination of a move, and the slips that are refused in naming them.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::tree::{Tree, open_to_read};
use crate::backend::{MountEntry, is_url, looks_like_url, mount_of, mount_table, printable};
use crate::checksum::Place;
use crate::crypto::{Secret, SecretPrint};
use crate::disk::names::LABELS;
use crate::error::{Error, Result};
use crate::service::Rooms;

/// The directory in the destination that holds a move's own files.
pub(super) const WORKSHOP: &str = ".detfs-move-in";

pub(super) struct Source {
    pub(super) tree: Tree,
    /// The mount that it is on.
    pub(super) mount: MountEntry,
    /// The device number of its files, which on btrfs is not that of the mount.
    own_device: u64,
}

/// A path below one of the sources, which is also its path below the destination.
#[derive(Clone)]
pub(super) struct Entry {
    pub(super) source: usize,
    pub(super) relative: PathBuf,
}

pub(super) struct Sites {
    pub(super) sources: Vec<Source>,
    pub(super) destination: Tree,
    pub(super) pool: MountEntry,
    pub(super) mounts: Vec<MountEntry>,
    /// The device and inode of each of the pool's disks.
    own_disks: BTreeSet<(u64, u64)>,
    /// The same of the pool's key files, and of the symbolic links by which they were named.
    key_file: BTreeSet<(u64, u64)>,
    key_prints: Vec<SecretPrint>,
}

/// Whether a directory has the label of some pool.
pub(super) fn is_disk(path: &Path) -> bool {
    LABELS.iter().any(|name| path.join(name).symlink_metadata().is_ok())
}

/// Whether the folder that a bind mount shows is in a disk's folder of shards.
fn is_among_shards(folder: &Path) -> bool {
    folder.iter().any(|name| name.as_encoded_bytes().starts_with(b"detfs.shards."))
}

pub(super) fn identity(found: &Metadata) -> (u64, u64) {
    (found.dev(), found.ino())
}

fn unusable(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::io(format!("cannot use {}", printable(path)), error)
}

impl Sites {
    /// The paths are resolved, and `destination` is in `pool`.
    pub(super) fn open(
        pool: MountEntry,
        rooms: &Rooms,
        destination: &Path,
        paths: &[PathBuf],
    ) -> Result<Self> {
        let mounts =
            mount_table().map_err(|error| Error::io("cannot read the mount table", error))?;
        let own_disks = rooms.members.iter().map(Path::new);
        let own_disks = (own_disks.filter(|path| !is_url(path)))
            .map(|path| path.metadata().map(|found| identity(&found)).map_err(unusable(path)));
        // One that is no longer at its path is known by its content.
        let key_file = rooms.key_files.iter().map(Path::new);
        let key_file =
            key_file.flat_map(|file| [file.metadata(), file.symlink_metadata()]).flatten();
        let mut sites = Self {
            sources: Vec::new(),
            destination: Tree::open(destination).map_err(unusable(destination))?,
            own_disks: own_disks.collect::<Result<_>>()?,
            key_file: key_file.map(|found| identity(&found)).collect(),
            key_prints: rooms.key_prints.clone(),
            pool,
            mounts,
        };
        for path in paths {
            let source = sites.open_source(path)?;
            sites.sources.push(source);
        }
        sites.refuse_views(WORKSHOP)?;
        Ok(sites)
    }

    fn open_source(&self, path: &Path) -> Result<Source> {
        let refuse = |problem: &str| Err(Error::Invalid(format!("{} {problem}", printable(path))));
        if looks_like_url(path) {
            return refuse("is no directory: files move in only from this machine's filesystems");
        }
        let Some(mount) = mount_of(&self.mounts, path).filter(|_| path != "/").cloned() else {
            return refuse("holds the system: give the directories that hold your files");
        };
        let tree = Tree::open(path).map_err(unusable(path))?;
        let found = path.metadata().map_err(unusable(path))?;
        let is_within = |inner: &Path, outer: &Path| {
            let same = |folder: &Path| Some(identity(&folder.metadata().ok()?));
            inner.ancestors().any(|folder| same(folder).is_some() && same(folder) == same(outer))
        };
        let mut others = self.sources.iter().map(|other| &other.tree.path);
        let flags =
            rustix::fs::fstatvfs(tree.root()).map_err(|error| unusable(path)(error.into()))?.f_flag;
        if mount.device == self.pool.device {
            refuse("is in the pool already: give the mountpoint first, and then the sources")
        } else if mount.kind.contains("mergerfs") {
            refuse(
                "is a mergerfs, which hides what each disk holds and deletes on all at once: give its branches instead",
            )
        } else if path.ancestors().any(is_disk) || is_among_shards(&mount.root) {
            refuse("is part of a pool's disk: give the directory that holds your own files")
        } else if let Some(other) =
            others.find(|other| is_within(path, other) || is_within(other, path))
        {
            refuse(&format!("overlaps {}: give each source once", printable(other)))
        } else if flags.contains(rustix::fs::StatVfsMountFlags::RDONLY) {
            refuse("is read-only, so nothing can be moved out of it: copy it with `rsync -aHAXS`")
        } else {
            Ok(Source { tree, mount, own_device: found.dev() })
        }
    }

    /// Refuses a source that shows the destination by another way, as an NFS export of the pool
    /// would. Each file would equal itself, and be deleted. A `name` that only the destination
    /// should have gives such a source away.
    pub(super) fn refuse_views(&self, name: &str) -> Result<()> {
        for Source { tree, .. } in &self.sources {
            if tree.look(Path::new(name)).map_err(unusable(&tree.path))?.is_some() {
                return Err(Error::Invalid(format!(
                    "{} holds {name}, so it may be another view of the pool: give the directories that really hold the files",
                    printable(&tree.path)
                )));
            }
        }
        Ok(())
    }

    pub(super) fn is_own_disk(&self, found: &Metadata) -> bool {
        self.own_disks.contains(&identity(found))
    }

    /// Whether an entry, which is as `found`, holds a key of the pool or is a link that named one.
    pub(super) fn is_key_file(&self, entry: &Entry, found: &Metadata) -> io::Result<bool> {
        if self.key_file.contains(&identity(found)) {
            return Ok(true);
        } else if !found.is_file() || !self.key_prints.iter().any(|it| it.fits(found.size())) {
            return Ok(false);
        }
        let file = open_to_read(&self.tree_of(entry).at(&entry.relative)?, OFlags::empty())?;
        Ok(self.key_prints.contains(&SecretPrint::of(&Secret::read(file)?)))
    }

    pub(super) fn tree_of(&self, entry: &Entry) -> &Tree {
        &self.sources[entry.source].tree
    }

    /// The file that has a better claim to an entry's path: the pool's, or else that of the first
    /// source before its own, which is the one that mergerfs shows. Returns its tree too.
    pub(super) fn rival(&self, entry: &Entry) -> io::Result<Option<(&Tree, Metadata)>> {
        let earlier = self.sources[..entry.source].iter().map(|source| &source.tree);
        for tree in [&self.destination].into_iter().chain(earlier) {
            if let Some(found) = tree.look(&entry.relative)? {
                return Ok(Some((tree, found)));
            }
        }
        Ok(None)
    }

    /// A name that all hard links of a source file share. It holds over a reboot, which device
    /// numbers do not, so those count only to tell subvolumes apart.
    pub(super) fn link_key(&self, entry: &Entry, found: &Metadata) -> String {
        let source = &self.sources[entry.source];
        let mount = Place::TOP.checksum(source.mount.point.as_os_str().as_encoded_bytes());
        let subvolume = if found.dev() == source.own_device { 0 } else { found.dev() };
        let (inode, size) = (found.ino(), found.size());
        format!("{mount:x}.{subvolume}.{inode}.{size}.{}.{}", found.mtime(), found.mtime_nsec())
    }
}
