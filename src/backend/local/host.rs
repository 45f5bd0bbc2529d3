//! This machine as the holder of leases on buckets.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::hints::state_folder;
use super::machine::Local;
use crate::backend::bucket::{Host, LEASE_DEFAULT, LocalLock, Memory, Options};
use crate::backend::errors::is_shortage;
use crate::backend::traits::Machine;
use crate::checksum::Place;

/// What this process keeps of each store that it has opened.
type Known = (Arc<LocalHost>, Arc<Memory>);

impl Options {
    /// `name` must be the same for all URLs of one store: its endpoint, bucket and prefix, without
    /// settings such as its size.
    pub(crate) fn local(name: &str, size: Option<u64>, lease: Option<Duration>) -> Self {
        static STORES: Mutex<BTreeMap<u64, Known>> = Mutex::new(BTreeMap::new());
        let store = Place::TOP.checksum(name.as_bytes());
        let new = || {
            (
                Arc::new(LocalHost { store, folder: state_folder(), process: Local.random() }),
                Arc::default(),
            )
        };
        let (host, memory) = STORES.lock().entry(store).or_insert_with(new).clone();
        Self { size, lease: lease.unwrap_or(LEASE_DEFAULT), host, memory }
    }
}

struct LocalHost {
    /// The hash of the store's name.
    store: u64,
    folder: Option<PathBuf>,
    /// The holder's number, if there is no state folder to keep one in.
    process: u64,
}

/// A locked file in the state folder, which holds a random number.
struct LockFile {
    file: Option<File>,
    holder: u64,
}

impl LocalHost {
    fn lock_file(&self) -> io::Result<Option<LockFile>> {
        let folder = self.folder.as_ref().ok_or(io::ErrorKind::NotFound)?;
        fs::create_dir_all(folder)?;
        let path = folder.join(format!("bucket-{:016x}.lock", self.store));
        let mut options = File::options();
        let mut file = options.read(true).append(true).create(true).mode(0o600).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => return Ok(None),
            other => other?,
        }
        let mut identity = Vec::new();
        if (&file).take(64).read_to_end(&mut identity)? == 0 {
            identity = format!("{:016x}\n", Local.random()).into_bytes();
            file.write_all(&identity)?;
            file.sync_all()?;
            File::open(folder)?.sync_all()?;
        }
        // A copy of the folder, as in another container, has another lock and so must be another
        // holder. Containers often have no machine id.
        identity.extend(file.metadata()?.ino().to_le_bytes());
        identity.extend(fs::read("/etc/machine-id").unwrap_or_default());
        Ok(Some(LockFile { file: Some(file), holder: Place::TOP.checksum(&identity) }))
    }
}

impl Host for LocalHost {
    fn name(&self) -> String {
        let name = fs::read_to_string("/proc/sys/kernel/hostname");
        let name = name.as_deref().map_or("a machine with no name", str::trim);
        format!("{name} (process {})", std::process::id())
    }

    fn try_lock(&self) -> io::Result<Option<Box<dyn LocalLock>>> {
        let lock = match self.lock_file() {
            Err(error) if !is_shortage(&error) => {
                log::warn!(
                    "cannot keep a lock in the state folder ({error}), so after a crash the next mount must wait for the buckets' leases to run out: set DETFS_STATE_DIR"
                );
                Some(LockFile { file: None, holder: self.process })
            }
            other => other?,
        };
        Ok(lock.map(|lock| Box::new(lock) as _))
    }

    fn now(&self) -> SystemTime {
        Local.now()
    }

    fn uptime(&self) -> Duration {
        Local.uptime()
    }

    fn random(&self) -> u64 {
        Local.random()
    }

    fn threaded(&self) -> bool {
        true
    }
}

impl LocalLock for LockFile {
    fn holder(&self) -> u64 {
        self.holder
    }

    fn retire(&self) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.set_len(0))
    }
}

/// Closing alone would not unlock it while a child process that is being started has a copy of the
/// descriptor.
impl Drop for LockFile {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.file.as_ref().map(File::unlock) {
            log::debug!("cannot unlock a bucket's lock file: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_holder_outlives_its_process_but_not_a_release_and_is_not_copied() {
        let folders = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let [host, copy] = folders.each_ref().map(|folder| LocalHost {
            store: 1,
            folder: Some(folder.path().to_owned()),
            process: 0,
        });
        let lock = |host: &LocalHost| host.try_lock().unwrap().unwrap();
        let first = lock(&host);
        assert!(host.try_lock().unwrap().is_none());
        let holder = first.holder();
        drop(first);
        assert_eq!(lock(&host).holder(), holder);

        let [from, to] =
            folders.each_ref().map(|it| it.path().join("bucket-0000000000000001.lock"));
        fs::copy(from, to).unwrap();
        assert_ne!(lock(&copy).holder(), holder);
        lock(&host).retire().unwrap();
        assert_ne!(lock(&host).holder(), holder);
    }
}
