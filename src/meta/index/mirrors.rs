//! Reads pages from whichever disk has them right, and caches them.

use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use lru::LruCache;

use super::cache_file::CacheFile;
use super::page::{INDEX_PAGE_BYTES, Page, Pointer};
use super::protect;
use super::tree::{Pages, Tree, nonsense};
use crate::backend::{Directory, File, Handle, Open, is_shortage};
use crate::disk::{Disk, DiskId, DiskKind, Disks, names};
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
    /// Its directory was opened anew, as at a mount, and so shows only what is stored.
    is_fresh: bool,
    /// While it is incomplete, an earlier tree of which it is believed to hold every page.
    base: Mutex<Option<Tree>>,
}

impl Mirror {
    pub(crate) fn is_complete(&self) -> bool {
        self.complete.load(SeqCst)
    }

    pub(crate) fn set_complete(&self, complete: bool) {
        self.complete.store(complete, SeqCst);
        self.base.lock().take_if(|_| complete);
    }

    pub(in crate::meta) fn set_base(&self, tree: Tree) {
        *self.base.lock() = Some(tree);
    }

    /// A metadata-only disk does not count, since the pool must outlive all of those.
    fn is_whole(&self) -> bool {
        self.is_complete() && self.disk.is_in_service() && self.disk.kind == DiskKind::Data
    }

    /// The index, open for reading, inside a job of the disk. It is kept open, and so can still be
    /// read if another program deletes or replaces it.
    pub(in crate::meta) fn file(&self, directory: &dyn Directory) -> io::Result<Arc<dyn File>> {
        let kept = self.handle.lock().as_ref().map(Handle::file);
        let file = kept.map_or_else(|| directory.open(names::INDEX, Open::Read), Ok)?;
        self.handle.lock().get_or_insert_with(|| self.disk.hold(Arc::clone(&file)));
        Ok(file)
    }

    /// Reads a page without verifying it. If the file is too short, the rest of the page is zeros.
    fn read(self: &Arc<Self>, disks: &Disks, pointer: Pointer) -> io::Result<Vec<u8>> {
        let mirror = Arc::clone(self);
        let read = self.disk.read(move |directory| {
            let file = mirror.file(directory)?;
            let mut bytes = vec![0; INDEX_PAGE_BYTES];
            file.read_at(&mut bytes, pointer.page.offset()).map(|_| bytes)
        });
        // However slow a bucket or a metadata-only disk is, the drives may sleep on.
        let is_drive = self.disk.kind == DiskKind::Data && !self.disk.is_bucket();
        if is_drive { disks.wait_and_wake(read) } else { read.wait() }
    }
}

pub(crate) struct Mirrors {
    disks: Arc<Disks>,
    known: Mutex<Vec<Arc<Mirror>>, rank::Mirrors>,
    /// Complete mirrors of disks that were attached anew, for as long as no other is whole. If the
    /// index was deleted on every disk, their open files are its last copies.
    former: Mutex<Vec<Arc<Mirror>>>,
    /// The last page that no disk could give.
    lost: Mutex<Option<Pointer>>,
    /// The members that were believed complete in this mount, and had a bad page.
    discredited: Mutex<BTreeSet<DiskId>>,
    cache: Mutex<LruCache<Pointer, Arc<Page>>>,
    file: CacheFile,
}

impl Mirrors {
    pub(crate) fn new(disks: Arc<Disks>) -> Self {
        let file = CacheFile::new(Arc::clone(&disks.machine), disks.pool);
        let (known, former, lost, discredited) = Default::default();
        Self {
            disks,
            file,
            known,
            former,
            lost,
            discredited,
            cache: Mutex::new(LruCache::new(CACHED_PAGES)),
        }
    }

    /// A mirror for each present disk. That of a disk seen for the first time is incomplete.
    pub(crate) fn current(&self) -> Vec<Arc<Mirror>> {
        let mut known = self.known.lock();
        let mirror =
            |disk: Arc<Disk>| match known.iter().find(|mirror| Arc::ptr_eq(&mirror.disk, &disk)) {
                Some(mirror) => Arc::clone(mirror),
                None => Arc::new(Mirror {
                    is_fresh: !known.iter().any(|old| old.disk.has_directory_of(&disk)),
                    base: Mutex::new(None),
                    disk,
                    handle: Mutex::new(None),
                    complete: AtomicBool::new(false),
                }),
            };
        let current = self.disks.metadata_holders().into_iter().map(mirror).collect();
        let before = std::mem::replace(&mut *known, current);
        self.update_former(before, &known);
        known.clone()
    }

    fn update_former(&self, mut candidates: Vec<Arc<Mirror>>, current: &[Arc<Mirror>]) {
        candidates.extend(self.former.lock().iter().cloned());
        let is_needed = !current.iter().any(|mirror| mirror.is_whole());
        candidates.retain(|old| {
            let succeeds =
                |new: &Arc<Mirror>| !Arc::ptr_eq(new, old) && new.disk.has_directory_of(&old.disk);
            is_needed && old.is_complete() && current.iter().any(succeeds)
        });
        *self.former.lock() = candidates;
    }

    /// Whether some disk in service is believed to hold every page.
    pub(crate) fn has_whole_copy(&self) -> bool {
        self.current().iter().any(|mirror| mirror.is_whole())
    }

    /// Notes that a mirror's root is wrong if it says that the mirror is complete.
    pub(in crate::meta) fn discredit(&self, mirror: &Mirror) {
        self.discredited.lock().insert(mirror.disk.id);
    }

    /// Whether a disk that returns is believed about the pages that it has. Only a bucket is, since
    /// it is costly to read, and not one that is merely tried again after it was set aside.
    pub(in crate::meta) fn trusts_root_of(&self, mirror: &Mirror) -> bool {
        let is_discredited = self.discredited.lock().contains(&mirror.disk.id);
        let has_loss = self.lost.lock().is_some();
        mirror.disk.is_bucket()
            && mirror.is_fresh
            && !(is_discredited || has_loss)
            && self.disks.doubts().get(mirror.disk.id).is_none()
    }

    /// Of `pointers`, which are the present tree's around a key, those that a mirror may lack. It
    /// still has those that were in its base too, since a page is never written while it is in use.
    pub(in crate::meta) fn missed_by(
        &self,
        mirror: &Arc<Mirror>,
        key: &[u8],
        pointers: &[Pointer],
    ) -> Vec<Pointer> {
        let base = *mirror.base.lock();
        let base = base.filter(|_| self.trusts_root_of(mirror));
        // If a branch of the base has been written over, its pages just count as missed.
        let pages = BasePages { mirrors: self, mirror, present: pointers };
        let held = base.map(|base| base.pages_around(&pages, key).0).unwrap_or_default();
        pointers.iter().filter(|pointer| !held.contains(pointer)).copied().collect()
    }

    /// Whether some pages may be only in files that were deleted, and end with this process.
    pub(crate) fn has_former(&self) -> bool {
        self.current();
        !self.former.lock().is_empty()
    }

    /// Fails while a page is known to be bad on every disk, since no mount may then find what is
    /// written. Does no I/O unless one was.
    pub(crate) fn require_no_loss(&self) -> Result<()> {
        let Some(pointer) = *self.lost.lock() else { return Ok(()) };
        if !self.has_whole_copy() {
            self.fetch(pointer, None)?;
        }
        self.lost.lock().take_if(|lost| *lost == pointer);
        Ok(())
    }

    pub(crate) fn is_right(&self, pointer: Pointer, bytes: &[u8]) -> bool {
        protect::checksum(&self.disks, pointer.page, bytes) == pointer.checksum
    }

    /// A page's verified bytes as they are stored, from the first mirror that has them and never from memory. A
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
        // Local disks go first, and slow buckets last.
        mirrors.sort_by_cached_key(|mirror| mirror.disk.link().map(|link| link.is_avoided()));
        let mut shortage = None;
        for mirror in mirrors {
            let cached = mirror.disk.is_bucket().then(|| self.file.read(pointer.page)).flatten();
            if let Some(bytes) = cached.filter(|bytes| self.is_right(pointer, bytes)) {
                return Ok(bytes);
            }
            match mirror.read(&self.disks, pointer) {
                Ok(bytes) if mirror.disk.is_bucket() && self.is_right(pointer, &bytes) => {
                    self.file.write(pointer.page, &bytes);
                    return Ok(bytes);
                }
                Ok(bytes) if self.is_right(pointer, &bytes) => return Ok(bytes),
                // A disk that is out of service misses checkpoints, so it is not blamed for a stale
                // page.
                Ok(_)
                    if mirror.is_complete()
                        && (mirror.disk.is_wanted() || !self.disks.is_writable()) =>
                {
                    self.discredit(&mirror);
                    mirror.disk.blame_and_doubt(1, "the index")
                }
                Err(error) if is_shortage(&error) => {
                    shortage = Some(error);
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => mirror.disk.fail(&error),
                // A request that failed is no reason to download all of a bucket's index.
                Err(error)
                    if mirror.disk.is_bucket()
                        && !matches!(
                            error.kind(),
                            io::ErrorKind::NotFound | io::ErrorKind::InvalidData
                        ) =>
                {
                    mirror.disk.link().inspect(|link| link.avoid());
                    continue;
                }
                Err(_) => self.discredit(&mirror),
                Ok(_) => {}
            }
            mirror.set_complete(false);
            *mirror.handle.lock() = None;
        }
        if let Some(error) = shortage {
            return Err(Error::io("cannot read the index", error));
        }
        known_bad.inspect(|mirror| mirror.set_complete(false));
        self.fetch_from_former(pointer)
    }

    fn fetch_from_former(&self, pointer: Pointer) -> Result<Vec<u8>> {
        let former = self.former.lock().clone();
        for mirror in former {
            match mirror.read(&self.disks, pointer) {
                Ok(bytes) if self.is_right(pointer, &bytes) => return Ok(bytes),
                Err(error) if is_shortage(&error) => {
                    return Err(Error::io("cannot read the index", error));
                }
                _ => {}
            }
        }
        *self.lost.lock() = Some(pointer);
        Err(Error::Unreadable(format!(
            "no disk has a good copy of page {} of the index: {}",
            pointer.page.0,
            self.disks.way_out_of_loss()
        )))
    }

    /// Puts a page that a checkpoint writes into the cache file, if no local disk gets it.
    pub(crate) fn note_written(&self, pointer: Pointer, stored: &[u8]) {
        let is_local = |disk: &Arc<Disk>| !disk.is_bucket() && disk.is_in_service();
        if self.disks.has_bucket() && !self.disks.metadata_holders().iter().any(is_local) {
            self.file.write(pointer.page, stored);
        }
    }

    /// Caches the plain bytes of a page of the tree that was just written or fetched.
    pub(crate) fn remember(&self, pointer: Pointer, bytes: Vec<u8>) -> Option<Arc<Page>> {
        let page = Arc::new(Page::parse(bytes)?);
        self.cache.lock().put(pointer, Arc::clone(&page));
        Some(page)
    }

    /// A page from memory, or else made of the verified bytes that `fetch` gives.
    fn load_with(
        &self,
        pointer: Pointer,
        fetch: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Arc<Page>> {
        if let Some(cached) = self.cache.lock().get(&pointer) {
            return Ok(Arc::clone(cached));
        }
        let stored = fetch()?;
        let plain = match &self.disks.keys {
            Some(keys) => protect::decrypt(keys, pointer.page, stored),
            None => Some(stored),
        };
        plain.and_then(|plain| self.remember(pointer, plain)).ok_or_else(nonsense)
    }
}

impl Pages for Mirrors {
    fn load(&self, pointer: Pointer) -> Result<Arc<Page>> {
        self.load_with(pointer, || self.fetch(pointer, None))
    }
}

/// The pages of a mirror's base. Only it has those that are not `present` in the pool's tree.
struct BasePages<'a> {
    mirrors: &'a Mirrors,
    mirror: &'a Arc<Mirror>,
    present: &'a [Pointer],
}

impl Pages for BasePages<'_> {
    fn load(&self, pointer: Pointer) -> Result<Arc<Page>> {
        let Self { mirrors, mirror, present } = self;
        if present.contains(&pointer) {
            return mirrors.load(pointer);
        }
        mirrors.load_with(pointer, || {
            let read = mirror.read(&mirrors.disks, pointer);
            let bytes = read.map_err(|error| Error::io("cannot read the index", error))?;
            mirrors.is_right(pointer, &bytes).then_some(bytes).ok_or_else(nonsense)
        })
    }
}
