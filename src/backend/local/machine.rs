//! Paths, clocks and randomness. Whatever looks like a URL goes to `buckets`, and so never becomes
//! a directory.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{self, Mode};
use rustix::rand::{GetRandomFlags, getrandom};

use super::calls::{FOLDER, sync_names};
use super::directory::LocalDirectory;
use super::drives::Drive;
use super::{buckets, hints};
use crate::backend::mounts::MountEntry;
use crate::backend::shard_files::ShardFiles;
use crate::backend::traits::{Directory, Hint, Machine, MountRoot, Shards, Site};
use crate::backend::urls::{looks_like_url, place};
use crate::backend::{mounts, paths};
use crate::checksum::Place;
use crate::crypto::Entropy;

pub(crate) struct Local;

impl Entropy for Local {
    fn fill_random(&self, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let count =
                rustix::io::retry_on_intr(|| getrandom(&mut *bytes, GetRandomFlags::empty()))?;
            bytes = &mut bytes[count..];
        }
        Ok(())
    }
}

impl Machine for Local {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        if looks_like_url(path) {
            return buckets::open(path);
        }
        Ok(Arc::new(LocalDirectory::open(path)?))
    }

    fn open_shards(&self, directory: Arc<dyn Directory>, folder: String) -> Arc<dyn Shards> {
        directory.shards(&folder).unwrap_or_else(|| Arc::new(ShardFiles::new(directory, folder)))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if looks_like_url(path) {
            // A prefix is there as soon as an object is, and buckets are their owner's to make.
            return buckets::address(path).map(drop);
        }
        let path = paths::follow_links(path);
        let absent = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        if absent > 0
            && let Some(parent) = path.parent()
        {
            std::fs::create_dir_all(parent)?;
            DirBuilder::new().mode(0o700).create(&path)?;
        }
        for parent in path.ancestors().skip(1).take(absent) {
            sync_names(&fs::open(parent, FOLDER, Mode::empty())?)?;
        }
        Ok(())
    }

    fn site(&self, path: &Path) -> io::Result<Site> {
        if looks_like_url(path) {
            return buckets::site(path);
        }
        let path = paths::follow_links(path);
        let table = mounts::mount_table()?;
        let mount = mounts::mount_of(&table, &path);
        let levels = mount.map_or(1, |mount| mount.point.components().count());
        let root =
            mount.map(|mount| mount.root.as_os_str().as_bytes()).filter(|root| *root != b"/");
        let drive_of =
            |mount: &MountEntry| Drive::under(mount).map_or(mount.device, |it| it.number);
        let drive = mount.map_or(0, drive_of);
        let is_ours = |inner: &&MountEntry| {
            let name = inner.point.strip_prefix(&path);
            name.is_ok_and(|name| name.as_os_str().as_bytes().starts_with(b"detfs."))
        };
        Ok(Site {
            device: mount.map_or(0, |mount| mount.device),
            drive,
            is_split: table.iter().filter(is_ours).any(|inner| drive_of(inner) != drive),
            depth: path.components().count().saturating_sub(levels) as u16,
            own_mount: levels > 1,
            root: root.map_or(MountRoot::TOP, |root| MountRoot(Place::TOP.checksum(root))),
        })
    }

    fn hint(&self, path: &Path) -> io::Result<Option<(Hint, PathBuf)>> {
        hints::read(&hinted(path))
    }

    fn set_hint(&self, path: &Path, hint: Option<Hint>) -> io::Result<()> {
        hints::write(&hinted(path), hint)
    }

    /// A URL has a hint only if a user of this machine gave it, just so, for a disk of that pool.
    fn may_follow(&self, path: &Path, pool: u64) -> bool {
        !looks_like_url(path) || matches!(self.hint(path), Ok(Some((hint, _))) if hint.pool == pool)
    }

    fn unmounted_above(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        if looks_like_url(path) {
            return Ok(None);
        }
        let fstab = match std::fs::read("/etc/fstab") {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let (path, table) = (paths::follow_links(path), mounts::mount_table()?);
        let mounted = mounts::mount_of(&table, &path).map_or(Path::new("/"), |mount| &mount.point);
        let mut points = mounts::fstab_points(&fstab).into_iter();
        Ok(points.find(|point| path.starts_with(point) && !mounted.starts_with(point)))
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        if looks_like_url(path) { place(path) } else { paths::follow_links(path) }
    }

    fn cache_folder(&self) -> Option<PathBuf> {
        let variable =
            |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let usual = || {
            let caches = if rustix::process::geteuid().is_root() {
                PathBuf::from("/var/cache")
            } else {
                variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")))?
            };
            Some(caches.join("detfs"))
        };
        let in_state = || Some(variable("DETFS_STATE_DIR")?.join("cache"));
        variable("DETFS_CACHE_DIR").or_else(in_state).or_else(usual)
    }

    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }

    fn random(&self) -> u64 {
        // The standard hasher's keys come from the kernel, and differ at each call.
        std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), SystemTime::now())
    }

    fn threaded(&self) -> bool {
        true
    }
}

/// The name under which a path's hint is kept.
fn hinted(path: &Path) -> PathBuf {
    if looks_like_url(path) { path.to_owned() } else { paths::follow_links(path) }
}
