//! Has one spinning drive take new shards one after another, and sync a few of them together.
//!
//! To sync a new file, a filesystem commits its own journal, which means a seek there and back.
//! Writes that overlap each other, or such a commit, seek more still. So shards are written in
//! turn, and the next turn waits while a group of them is synced: the first sync commits them all.
//! No shard waits for company, so on a quiet drive it is synced at once.

use std::io;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// The most shards that are synced together. It is half of the stripes that are sealed at once, so
/// that the next group is ready when one is done.
const GROUP_SHARDS: usize = 2;

#[derive(Default)]
struct State {
    /// How many turns were asked for, and how many have ended.
    asked: u64,
    ended: u64,
    /// The shards that have had their turn, and are not synced yet.
    group: usize,
    is_syncing: bool,
}

#[derive(Default)]
pub(super) struct WriteTurns {
    state: Mutex<State>,
    changed: Condvar,
}

impl WriteTurns {
    /// Calls `write` in its turn and, unless that fails, `sync` with the rest of its group.
    pub(super) fn write_and_sync<T>(
        &self,
        write: impl FnOnce() -> io::Result<T>,
        sync: impl FnOnce(T) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut state = self.state.lock();
        let turn = state.asked;
        state.asked += 1;
        self.changed.wait_while(&mut state, |state| state.ended != turn || state.is_syncing);
        let written = MutexGuard::unlocked(&mut state, write);
        state.ended += 1;
        state.group += 1;
        state.is_syncing = state.ended == state.asked || state.group == GROUP_SHARDS;
        self.changed.notify_all();

        self.changed.wait_while(&mut state, |state| !state.is_syncing);
        let synced = MutexGuard::unlocked(&mut state, || written.and_then(sync));
        state.group -= 1;
        state.is_syncing = state.group > 0;
        self.changed.notify_all();
        synced
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waiting_shards_are_written_in_order_and_synced_in_pairs_whatever_fails() {
        let (turns, steps) = (&WriteTurns::default(), &Mutex::new(String::new()));
        let wait_for_turns = move |count| {
            while turns.state.lock().asked < count {
                std::thread::yield_now();
            }
        };
        let put = move |name: char| {
            let write = || {
                wait_for_turns(5);
                steps.lock().push(name);
                if name == 'c' { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
            };
            turns.write_and_sync(write, |()| {
                steps.lock().push('.');
                Ok(())
            })
        };
        let succeeded = std::thread::scope(|scope| {
            let start = |(name, count)| {
                let thread = scope.spawn(move || put(name).is_ok());
                wait_for_turns(count);
                thread
            };
            let threads: Vec<_> = "abcde".chars().zip(1..).map(start).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
        });
        assert_eq!(*steps.lock(), "ab..cd.e.");
        assert_eq!(succeeded, [true, true, false, true, true]);
    }
}
