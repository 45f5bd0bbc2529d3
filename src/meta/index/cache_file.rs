//! Keeps pages of the index in a sparse file on this machine, for a pool that would otherwise
//! fetch them from buckets.
//!
//! Pages lie where they do in the index, and as they are stored there, so an encrypted pool's stay
//! encrypted. Nothing is synced and nothing is trusted: the caller checks each page against its
//! pointer. So the file may be stale, torn, shared or deleted, and no failure here fails a request.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::page::{INDEX_PAGE_BYTES, PageNumber};
use crate::backend::{Directory, Executor, File, Machine, Open, is_full, is_shortage, printable};
use crate::disk::PoolId;

/// A cache that takes longer than this is given up.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The cache leaves this much of its filesystem free, or a twentieth if that is less.
const SPARED_BYTES: u64 = 1 << 30;

type Opened = (Arc<dyn Directory>, Arc<dyn File>);

pub(super) struct CacheFile {
    machine: Arc<dyn Machine>,
    pool: PoolId,
    executor: Executor,
    /// Opened at its first use, so that a pool with a local disk makes no file.
    opened: OnceLock<Option<Opened>>,
    has_failed: AtomicBool,
}

impl CacheFile {
    pub(super) fn new(machine: Arc<dyn Machine>, pool: PoolId) -> Self {
        let executor = Executor::new(machine.threaded(), TIMEOUT);
        Self { machine, pool, executor, opened: OnceLock::new(), has_failed: false.into() }
    }

    /// Whatever the file has in a page's place.
    pub(super) fn read(&self, page: PageNumber) -> Option<Vec<u8>> {
        self.run(move |(_, file)| {
            let mut bytes = vec![0; INDEX_PAGE_BYTES];
            file.read_at(&mut bytes, page.offset()).map(|_| bytes)
        })
    }

    pub(super) fn write(&self, page: PageNumber, stored: &[u8]) {
        let stored = stored.to_vec();
        self.run(move |(folder, file)| {
            let space = folder.space()?;
            if space.free < SPARED_BYTES.min(space.total / 20) {
                return Err(io::ErrorKind::StorageFull.into());
            }
            file.write_at(&[&stored], page.offset())
        });
    }

    fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(Opened) -> io::Result<T> + Send + 'static,
    ) -> Option<T> {
        if self.has_failed.load(Relaxed) {
            return None;
        }
        let opened = self.opened.get_or_init(|| self.open()).clone()?;
        let give_up = |error: &io::Error| {
            if is_full(error) || is_shortage(error) {
                log::debug!("a page of the index is not cached: {error}");
            } else if !self.has_failed.swap(true, Relaxed) {
                log::warn!("going on without the cache of the index: {error}");
            }
        };
        self.executor.start(move || job(opened)).wait().inspect_err(give_up).ok()
    }

    fn open(&self) -> Option<Opened> {
        let (machine, folder) = (Arc::clone(&self.machine), self.machine.cache_folder()?);
        let (name, shown) = (format!("index-{}", self.pool), printable(&folder));
        let opened = self.executor.start(move || open(&*machine, &folder, &name)).wait();
        let warn = |error: &io::Error| {
            log::warn!(
                "cannot cache the index in {shown}: {error}; DETFS_CACHE_DIR names another folder"
            )
        };
        opened.inspect_err(warn).ok()
    }
}

fn open(machine: &dyn Machine, folder: &Path, name: &str) -> io::Result<Opened> {
    machine.create_directory(folder)?;
    let folder = machine.open_directory(folder)?;
    folder.open(name, Open::Write).map(|file| (folder, file))
}

impl Drop for CacheFile {
    fn drop(&mut self) {
        // Closing can hang too.
        if let Some(opened) = self.opened.take() {
            self.executor.discard(opened);
        }
    }
}
