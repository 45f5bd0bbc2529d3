//! Makes one disk's new shards durable in rounds, so that they share the cost of syncing.
//!
//! To sync a new file, a filesystem commits its own journal, which on a spinning drive means a seek
//! there and back. Syncs that overlap seek more still, since one's data gets between the writes of
//! another's commit. So only one round runs at a time, and it takes all the shards that were written
//! during the last. No shard waits for company: on a quiet disk its round begins at once.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::traits::File;

/// Makes durable the names in one of the disk's folders.
type SyncFolder<'a> = &'a dyn Fn(&str) -> io::Result<()>;

/// Pairs a shard with its outcome.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Ticket(u64);

/// A shard that is written, but not yet durable.
struct Unsynced {
    ticket: Ticket,
    file: Arc<dyn File>,
    folder: String,
}

/// Each shard in here has a caller waiting for it, so the disk's threads bound their number.
#[derive(Default)]
struct State {
    next_ticket: Ticket,
    waiting: Vec<Unsynced>,
    is_syncing: bool,
    outcomes: BTreeMap<Ticket, io::Result<()>>,
}

#[derive(Default)]
pub(super) struct SyncRounds {
    state: Mutex<State>,
    round_ended: Condvar,
}

impl SyncRounds {
    /// Makes a file durable, with its name in `folder`, and drops it from the kernel's cache.
    pub(super) fn sync(
        &self,
        file: Arc<dyn File>,
        folder: String,
        sync_folder: SyncFolder<'_>,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        let ticket = state.next_ticket;
        state.next_ticket.0 += 1;
        state.waiting.push(Unsynced { ticket, file, folder });
        loop {
            if let Some(outcome) = state.outcomes.remove(&ticket) {
                return outcome;
            } else if state.is_syncing {
                self.round_ended.wait(&mut state);
                continue;
            }
            state.is_syncing = true;
            let round = std::mem::take(&mut state.waiting);
            let outcomes = MutexGuard::unlocked(&mut state, || sync_round(round, sync_folder));
            state.outcomes.extend(outcomes);
            state.is_syncing = false;
            self.round_ended.notify_all();
        }
    }
}

/// Syncs each file, then each of their folders once. A file's failure is its own; a folder's is
/// that of all the files in it.
fn sync_round(round: Vec<Unsynced>, sync_folder: SyncFolder<'_>) -> Vec<(Ticket, io::Result<()>)> {
    // Dropping a file from the cache sets off the writing of its dirty pages, and keeps them. So all
    // the data is on its way before the first sync. That sync is of the last file, whose data arrives
    // last, so that its commit covers the others as well.
    let started: Vec<_> = round.iter().map(|shard| shard.file.drop_cache()).collect();
    let sync = |(shard, started): (Unsynced, io::Result<()>)| {
        let synced =
            started.and_then(|()| shard.file.sync()).and_then(|()| shard.file.drop_cache());
        (shard.ticket, shard.folder, synced)
    };
    let synced: Vec<_> = round.into_iter().zip(started).rev().map(sync).collect();

    let mut folders = BTreeMap::new();
    let finish = |(ticket, folder, synced): (Ticket, String, io::Result<()>)| {
        let outcome = synced.and_then(|()| {
            let named = folders.entry(folder).or_insert_with_key(|name| sync_folder(name));
            named.as_ref().copied().map_err(copy_of)
        });
        (ticket, outcome)
    };
    synced.into_iter().map(finish).collect()
}

/// Keeps the error's number, by which a full disk or a shortage is told from a fault.
fn copy_of(error: &io::Error) -> io::Error {
    let by_kind = || io::Error::new(error.kind(), error.to_string());
    error.raw_os_error().map_or_else(by_kind, io::Error::from_raw_os_error)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::traits::Ranges;

    /// A file that notes its sync in a list, and then fails it if it is called `bad`.
    struct Noting(&'static str, Arc<Mutex<Vec<String>>>);

    impl Ranges for Noting {
        fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
            Err(io::ErrorKind::Unsupported.into())
        }
        fn size(&self) -> io::Result<u64> {
            Err(io::ErrorKind::Unsupported.into())
        }
        fn drop_cache(&self) -> io::Result<()> {
            Ok(())
        }
    }

    impl File for Noting {
        fn write_at(&self, _: &[&[u8]], _: u64) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }
        fn sync(&self) -> io::Result<()> {
            self.1.lock().push(self.0.into());
            if self.0 == "bad" { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
        }
        fn resize(&self, _: u64) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }
        fn allocate(&self, _: u64) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    #[test]
    fn shards_that_wait_together_share_a_round_and_each_gets_its_own_outcome() {
        let shards = [
            ("a", "one/"),
            ("b", "one/"),
            ("bad", "one/"),
            ("c", "one/"),
            ("d", "full/"),
            ("e", "full/"),
        ];
        let (rounds, synced) = (SyncRounds::default(), Arc::<Mutex<Vec<String>>>::default());
        let arrived = || rounds.state.lock().next_ticket.0 as usize;
        let sync_folder = |folder: &str| {
            // The first round lasts until all the other shards are waiting.
            while arrived() < shards.len() {
                std::thread::yield_now();
            }
            synced.lock().push(folder.into());
            if folder == "full/" { Err(io::Error::from_raw_os_error(libc::ENOSPC)) } else { Ok(()) }
        };
        let errors = std::thread::scope(|scope| {
            let threads = shards.map(|(name, folder)| {
                let (before, file) = (arrived(), Arc::new(Noting(name, Arc::clone(&synced))));
                let thread = scope.spawn(|| rounds.sync(file, folder.into(), &sync_folder));
                while arrived() == before {
                    std::thread::yield_now();
                }
                thread
            });
            threads
                .map(|thread| thread.join().unwrap().err().and_then(|error| error.raw_os_error()))
        });
        assert_eq!(*synced.lock(), ["a", "one/", "e", "d", "c", "bad", "b", "full/", "one/"]);
        let (fault, full) = (Some(libc::EIO), Some(libc::ENOSPC));
        assert_eq!(errors, [None, None, fault, None, full, full]);
        assert!(rounds.state.lock().outcomes.is_empty());
    }
}
