//! Reads pages from whichever disk has them right, and caches them.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use lru::LruCache;

use super::page::{INDEX_PAGE_BYTES, Page, Pointer};
use super::protect;
use super::tree::{Pages, nonsense};
use crate::backend::{Handle, Open, is_shortage};
use crate::disk::{Disk, DiskKind, Disks, names};
use crate::error::{Error, Result};
use crate::lock::{Mutex, rank};

/// 32 MiB of pages.
const CACHED_PAGES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// One present disk's copy of the index.
pub(crate) struct Mirror {
    pub(crate) disk: Arc<Disk>,
    handle: Mutex<Option<Handle>>,
    /// Whether it is believed to hold every page.
    complete: AtomicBool,
}

impl Mirror {
    pub(crate) fn is_complete(&self) -> bool {
        self.complete.load(SeqCst)
    }

    pub(crate) fn set_complete(&self, complete: bool) {
        self.complete.store(complete, SeqCst);
    }

    /// Reads a page without verifying it. If the file is too short, the rest of the page is zeros.
    fn read(self: &Arc<Self>, disks: &Disks, pointer: Pointer) -> io::Result<Vec<u8>> {
        let mirror = Arc::clone(self);
        let read = self.disk.read(move |directory| {
            let kept = mirror.handle.lock().as_ref().map(Handle::file);
            let file = kept.map_or_else(|| directory.open(names::INDEX, Open::Read), Ok)?;
            mirror.handle.lock().get_or_insert_with(|| mirror.disk.hold(Arc::clone(&file)));
            let mut bytes = vec![0; INDEX_PAGE_BYTES];
            file.read_at(&mut bytes, pointer.page.offset()).map(|_| bytes)
        });
        match self.disk.kind {
            DiskKind::Data => disks.wait_and_wake(read),
            // However slow it is, the drives that it stands in for may sleep on.
            DiskKind::MetadataOnly => read.wait(),
        }
    }
}

pub(crate) struct Mirrors {
    disks: Arc<Disks>,
    known: Mutex<Vec<Arc<Mirror>>, rank::Mirrors>,
    cache: Mutex<LruCache<Pointer, Arc<Page>>>,
}

impl Mirrors {
    pub(crate) fn new(disks: Arc<Disks>) -> Self {
        Self { disks, known: Mutex::default(), cache: Mutex::new(LruCache::new(CACHED_PAGES)) }
    }

    /// A mirror for each present disk. That of a disk seen for the first time is incomplete.
    pub(crate) fn current(&self) -> Vec<Arc<Mirror>> {
        let mut known = self.known.lock();
        let mirror =
            |disk: Arc<Disk>| match known.iter().find(|mirror| Arc::ptr_eq(&mirror.disk, &disk)) {
                Some(mirror) => Arc::clone(mirror),
                None => Arc::new(Mirror {
                    disk,
                    handle: Mutex::new(None),
                    complete: AtomicBool::new(false),
                }),
            };
        *known = self.disks.metadata_holders().into_iter().map(mirror).collect();
        known.clone()
    }

    pub(crate) fn is_right(&self, pointer: Pointer, bytes: &[u8]) -> bool {
        protect::checksum(&self.disks, pointer.page, bytes) == pointer.checksum
    }

    /// A page's verified bytes as they are stored, from the first mirror that has them and never from the cache. A
    /// mirror that fails is marked incomplete, so that all of it gets checked.
    pub(crate) fn fetch(
        &self,
        pointer: Pointer,
        known_bad: Option<&Arc<Mirror>>,
    ) -> Result<Vec<u8>> {
        let mut mirrors = self.current();
        mirrors.retain(|mirror| known_bad.is_none_or(|bad| !Arc::ptr_eq(mirror, bad)));
        mirrors.sort_by_key(|mirror| {
            (
                !mirror.is_complete(),
                !mirror.disk.is_in_service(),
                mirror.disk.kind == DiskKind::Data,
            )
        });
        let mut shortage = None;
        for mirror in mirrors {
            match mirror.read(&self.disks, pointer) {
                Ok(bytes) if self.is_right(pointer, &bytes) => return Ok(bytes),
                // A disk that is out of service misses checkpoints, so it is not blamed for a stale
                // page.
                Ok(_)
                    if mirror.is_complete()
                        && (mirror.disk.is_wanted() || !self.disks.is_writable()) =>
                {
                    mirror.disk.blame_and_doubt(1, "the index")
                }
                Err(error) if is_shortage(&error) => {
                    shortage = Some(error);
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => mirror.disk.fail(&error),
                _ => {}
            }
            mirror.set_complete(false);
            *mirror.handle.lock() = None;
        }
        if let Some(error) = shortage {
            return Err(Error::io("cannot read the index", error));
        }
        Err(Error::Unreadable(format!(
            "no disk has a good copy of page {} of the index: bring back the disks that are away",
            pointer.page.0
        )))
    }

    /// Caches the plain bytes of a page of the tree that was just written or fetched.
    pub(crate) fn remember(&self, pointer: Pointer, bytes: Vec<u8>) -> Option<Arc<Page>> {
        let page = Arc::new(Page::parse(bytes)?);
        self.cache.lock().put(pointer, Arc::clone(&page));
        Some(page)
    }
}

impl Pages for Mirrors {
    fn load(&self, pointer: Pointer) -> Result<Arc<Page>> {
        if let Some(cached) = self.cache.lock().get(&pointer) {
            return Ok(Arc::clone(cached));
        }
        let stored = self.fetch(pointer, None)?;
        let plain = match &self.disks.keys {
            Some(keys) => protect::decrypt(keys, pointer.page, stored),
            None => Some(stored),
        };
        plain.and_then(|plain| self.remember(pointer, plain)).ok_or_else(nonsense)
    }
}
