//! What is remembered of open files and directories.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use fuser::{FileHandle, FopenFlags, INodeNo};
use parking_lot::Mutex;

use crate::meta::Cookie;

// A file's handle only says how it was opened.
const READ_ONLY: FileHandle = FileHandle(0);
const WRITE_ONLY: FileHandle = FileHandle(1);
/// For reading and writing, which is what a shared mapping needs.
const MAPPABLE: FileHandle = FileHandle(2);

/// Set in the handle of a listing of the root by which the kernel seeks the directory of snapshots.
const SEEKS_SNAPSHOTS: u64 = 1 << 63;
/// How many threads are remembered that are about to make such a listing.
const SEEKERS_MAX: usize = 1024;

pub(super) fn can_write(handle: FileHandle) -> bool {
    handle != READ_ONLY
}

#[derive(Default)]
pub(super) struct Handles {
    last_directory: AtomicU64,
    /// Where each listing ends. Entries made after it began are left out, or a program that
    /// renames each entry it reads would never be done.
    listing_ends: Mutex<HashMap<u64, Cookie>>,
    /// How many times each file is open with each handle that can write.
    writers: Mutex<HashMap<(INodeNo, u64), u64>>,
    seekers: Mutex<VecDeque<u32>>,
    /// How many callers are in `flushing_at_close`.
    flushers: AtomicU64,
}

impl Handles {
    pub(super) fn open_file(&self, inode: INodeNo, flags: i32) -> (FileHandle, FopenFlags) {
        let handle = match flags & libc::O_ACCMODE {
            libc::O_RDWR => MAPPABLE,
            libc::O_WRONLY => WRITE_ONLY,
            _ => READ_ONLY,
        };
        if can_write(handle) {
            *self.writers.lock().entry((inode, handle.0)).or_default() += 1;
        }
        // Only writes through a mapping can still fail at `close`, which must then say so.
        let mut flags = FopenFlags::FOPEN_KEEP_CACHE;
        let flushes = handle == MAPPABLE || self.flushers.load(SeqCst) > 0;
        flags.set(FopenFlags::FOPEN_NOFLUSH, !flushes);
        (handle, flags)
    }

    /// Has the kernel write back a file's mapped pages at the close of any descriptor that is opened
    /// while `work` runs, even one for reading.
    pub(super) fn flushing_at_close<T>(&self, work: impl FnOnce() -> T) -> T {
        self.flushers.fetch_add(1, SeqCst);
        let done = work();
        self.flushers.fetch_sub(1, SeqCst);
        done
    }

    pub(super) fn close_file(&self, inode: INodeNo, handle: FileHandle) {
        if let Entry::Occupied(mut open) = self.writers.lock().entry((inode, handle.0)) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }

    /// Whether the kernel may hold changes to a file that it has not told us of.
    pub(super) fn may_be_mapped(&self, inode: INodeNo) -> bool {
        self.writers.lock().contains_key(&(inode, MAPPABLE.0))
    }

    /// All the files of which that is true.
    pub(super) fn mappable(&self) -> Vec<INodeNo> {
        let writers = self.writers.lock();
        writers.keys().filter(|(_, handle)| *handle == MAPPABLE.0).map(|(file, _)| *file).collect()
    }

    pub(super) fn is_open_for_writing(&self, inode: INodeNo) -> bool {
        self.may_be_mapped(inode) || self.writers.lock().contains_key(&(inode, WRITE_ONLY.0))
    }

    pub(super) fn has_writers(&self) -> bool {
        !self.writers.lock().is_empty()
    }

    /// Notes that a thread has looked up `..` in the directory of snapshots. Only the kernel does
    /// that, to find the path of an NFS file handle. It goes on to list the root for the
    /// directory's name, which that one listing must therefore show.
    pub(super) fn note_seeker(&self, thread: u32) {
        let mut seekers = self.seekers.lock();
        seekers.retain(|other| *other != thread);
        seekers.truncate(SEEKERS_MAX - 1);
        seekers.push_front(thread);
    }

    pub(super) fn open_directory(&self, inode: INodeNo, thread: u32) -> FileHandle {
        let mut seekers = self.seekers.lock();
        let place = seekers.iter().position(|other| *other == thread && inode == INodeNo::ROOT);
        let purpose = place.and_then(|place| seekers.remove(place)).map_or(0, |_| SEEKS_SNAPSHOTS);
        FileHandle(self.last_directory.fetch_add(1, Relaxed) | purpose)
    }

    pub(super) fn seeks_snapshots(&self, handle: FileHandle) -> bool {
        handle.0 & SEEKS_SNAPSHOTS != 0
    }

    /// The last cookie a listing shows, which is `latest` as of when it was begun or rewound.
    pub(super) fn listing_end(&self, handle: FileHandle, rewound: bool, latest: Cookie) -> Cookie {
        let mut ends = self.listing_ends.lock();
        let end = ends.entry(handle.0).or_insert(latest);
        if rewound {
            *end = latest;
        }
        *end
    }

    pub(super) fn close_directory(&self, handle: FileHandle) {
        self.listing_ends.lock().remove(&handle.0);
    }
}
