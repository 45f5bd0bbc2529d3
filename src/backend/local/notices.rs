//! Hears from inotify what other programs delete, move or overwrite in a disk.
//!
//! The kernel does not say who did something, so this process's own deletions are noted beforehand
//! and passed over. inotify reads nothing from a drive, and does not see what another machine does
//! to a network filesystem.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

use crate::backend::traits::Tampering;

/// The kernel's queue is read once this many of our own deletions are noted, well before they could
/// overflow its 16,384 events.
const OWN_MAX: usize = 1024;
/// The most reports that are kept. Dropping more is harmless, since one is enough to have the disk
/// checked.
const HEARD_MAX: usize = 32;

#[derive(Default)]
struct State {
    /// `None` while the disk is not in use, or if the kernel has no instance to spare.
    queue: Option<OwnedFd>,
    /// The folder of each watch.
    folders: BTreeMap<i32, String>,
    /// The names that this process is deleting, each with whether the deletion has finished.
    own: HashMap<String, bool>,
    heard: Vec<Tampering>,
    has_warned: bool,
}

#[derive(Default)]
pub(super) struct Notices(Mutex<State>);

impl Notices {
    /// Begins to listen, with a watch on the disk's top folder. May be called again.
    pub(super) fn start(&self, top: &OwnedFd) {
        let mut state = self.0.lock();
        if state.queue.is_none() {
            match inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK) {
                Ok(queue) => state.queue = Some(queue),
                Err(errno) => state.warn(errno),
            }
        }
        drop(state);
        self.watch("", top);
    }

    pub(super) fn stop(&self) {
        *self.0.lock() = State::default();
    }

    /// Listens to an open folder too, if listening has begun.
    pub(super) fn watch(&self, name: &str, folder: &OwnedFd) {
        let mut flags = WatchFlags::DELETE | WatchFlags::MOVE;
        flags.set(WatchFlags::CLOSE_WRITE, name.is_empty());
        let mut state = self.0.lock();
        let Some(queue) = &state.queue else { return };
        let path = format!("/proc/thread-self/fd/{}", folder.as_raw_fd());
        match inotify::add_watch(queue, path, flags) {
            Ok(watch) => drop(state.folders.insert(watch, name.to_owned())),
            Err(errno) => state.warn(errno),
        }
    }

    /// Runs `remove`, which deletes `name`, and keeps that deletion from being reported as
    /// tampering.
    pub(super) fn removing(
        &self,
        name: &str,
        remove: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.own.len() >= OWN_MAX {
            state.read_queue()?;
        }
        state.own.insert(name.to_owned(), false);
        drop(state);
        let removed = remove();
        self.0.lock().own.insert(name.to_owned(), true);
        removed
    }

    pub(super) fn take(&self) -> io::Result<Vec<Tampering>> {
        let mut state = self.0.lock();
        state.read_queue()?;
        Ok(std::mem::take(&mut state.heard))
    }
}

/// Whether detfs may have made the file or folder at this path within a disk. Hidden names are not
/// ours: network filesystems and copying tools use them for temporary files.
fn is_ours(path: &str) -> bool {
    path.starts_with("detfs.") && !path.contains("/.")
}

impl State {
    fn warn(&mut self, errno: Errno) {
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!(
                "files deleted from a disk may go unnoticed until they are read ({errno}): raise fs.inotify.max_user_watches and max_user_instances"
            );
        }
    }

    fn read_queue(&mut self) -> io::Result<()> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = self.queue.as_ref().map(|queue| inotify::Reader::new(queue, &mut buffer));
        while let Some(events) = &mut events {
            let event = match events.next() {
                Err(Errno::AGAIN) => break,
                other => other?,
            };
            let name = event.file_name().map(|name| name.to_string_lossy()).unwrap_or_default();
            let heard = match self.folders.get(&event.wd()) {
                _ if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => Some(Tampering::Unknown),
                _ if event.events().contains(ReadFlags::IGNORED) => {
                    self.folders.remove(&event.wd());
                    None
                }
                Some(_) if event.events().contains(ReadFlags::CLOSE_WRITE) => {
                    is_ours(&name).then(|| Tampering::Written(name.into()))
                }
                Some(folder) => {
                    let path =
                        if folder.is_empty() { name.into() } else { format!("{folder}/{name}") };
                    (is_ours(&path) && !self.own.contains_key(&path))
                        .then_some(Tampering::Removed(path))
                }
                None => None,
            };
            let is_news = |heard: &Tampering| !self.heard.contains(heard);
            if let Some(heard) = heard.filter(is_news).filter(|_| self.heard.len() < HEARD_MAX) {
                self.heard.push(heard);
            }
        }
        // The kernel queues a deletion's event before the call returns, so the events of all
        // finished deletions were read above, and their names can be forgotten.
        self.own.retain(|_, finished| !*finished);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use crate::backend::local::machine::Local;
    use crate::backend::traits::{Machine, Open, Tampering};

    #[test]
    fn only_what_others_delete_is_reported() {
        let scratch = tempfile::tempdir().unwrap();
        let disk = Local.open_directory(scratch.path()).unwrap();
        assert!(disk.try_lock("label").unwrap());
        let top = "detfs.shards.0000000000000001.0";
        disk.create_folder(top).unwrap();
        // More than the kernel's queue holds.
        for number in 0..17_000 {
            let name = format!("{top}/{number}");
            disk.open(&name, Open::Write).unwrap();
            disk.remove_file(&name).unwrap();
        }
        let (shard, other) = (format!("{top}/1"), "notes.txt");
        assert_eq!(disk.take_tampering().unwrap(), []);
        for name in [&shard, other] {
            disk.open(name, Open::Write).unwrap();
            std::fs::remove_file(scratch.path().join(name)).unwrap();
        }
        assert_eq!(disk.take_tampering().unwrap(), [Tampering::Removed(shard)]);
        assert_eq!(disk.take_tampering().unwrap(), []);
    }
}
