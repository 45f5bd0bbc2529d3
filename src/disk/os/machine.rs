//! Paths, clocks and randomness.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{self, Mode};

use super::calls::{FOLDER, sync_names};
use super::directory::OsDirectory;
use crate::disk::backend::{Directory, Machine, Site};
use crate::disk::{mounts, paths};

pub(crate) struct Os;

impl Machine for Os {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        Ok(Arc::new(OsDirectory::open(path)?))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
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
        let path = paths::follow_links(path);
        let table = mounts::mount_table()?;
        // An automounter's trigger is what is left of a disk that is away, not a filesystem.
        let mount = table
            .iter()
            .filter(|mount| mount.kind != "autofs" && path.starts_with(&mount.point))
            .max_by_key(|mount| mount.point.components().count());
        let levels = mount.map_or(1, |mount| mount.point.components().count());
        Ok(Site {
            device: mount.map_or(0, |mount| mount.device),
            depth: path.components().count().saturating_sub(levels) as u16,
            own_mount: levels > 1,
        })
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        paths::follow_links(path)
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
