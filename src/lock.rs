//! The order in which locks are taken, which debug builds check at every acquisition.
//!
//! A thread may take a lock only if it comes later in the list below than every lock that the
//! thread already holds. Then no two threads can wait for each other. The locks inside `backend`
//! and `code` are not listed: whoever holds one of them calls nothing that could take one of these.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

/// A place in the order.
pub(crate) trait Rank {
    #[cfg(debug_assertions)]
    const NUMBER: u8;
    #[cfg(debug_assertions)]
    const NAME: &str;
}

macro_rules! order {
    ($($(#[$comment:meta])* $name:ident,)*) => {
        #[cfg(debug_assertions)]
        enum Number { $($name),* }
        $(
            $(#[$comment])*
            pub(crate) struct $name;
            impl super::Rank for $name {
                #[cfg(debug_assertions)]
                const NUMBER: u8 = Number::$name as u8;
                #[cfg(debug_assertions)]
                const NAME: &str = stringify!($name);
            }
        )*
    };
}

pub(crate) mod rank {
    order! {
        /// The handles of the background threads, while they are joined.
        Threads,
        /// The background tasks, for one step or one change to the pool.
        Scheduler,
        /// The timers of the commit loop, for one round of it.
        Ticker,
        /// The events that were last reported. Held while new ones are worked out and reported.
        Events,
        /// The right to store the entries that wait for the pool's history.
        History,
        /// The right to compact.
        Compaction,
        /// The right to go on with a rollback.
        Rollback,
        /// The right to delete shards.
        Reclaimer,
        /// The right to write labels, the journal and the index. It is taken together with `Log`.
        Writer,
        /// The journal in memory. Alone, it is the right to make a quick commit.
        Log,
        /// The right to append to the open stripe.
        Appender,
        /// The watched paths, for one round of the monitor or one change of membership.
        DiskSlots,
        /// The metadata's records, for one view or transaction.
        Records,
        /// The counts of who holds each inode.
        Holds,
        /// The list of the disks' copies of the index.
        Mirrors,
        /// What the tasks have found, as the status shows it.
        Findings,
        /// The roster, and which disks are present.
        DiskSet,
        /// All other locks. Each guards a few fields, and no lock is taken while it is held.
        Leaf,
    }
}

#[cfg(debug_assertions)]
thread_local! {
    /// The number and name of each lock that this thread holds.
    static HELD: std::cell::RefCell<Vec<(u8, &'static str)>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// Runs the work of another simulated machine, which holds none of this thread's locks.
#[cfg(test)]
pub(crate) fn as_another_process(work: impl FnOnce()) {
    #[cfg(debug_assertions)]
    let held = HELD.take();
    work();
    #[cfg(debug_assertions)]
    HELD.set(held);
}

/// A lock's guard, together with the note that this thread holds that lock.
pub(crate) struct Guard<R: Rank, G> {
    guard: G,
    rank: PhantomData<R>,
}

impl<R: Rank, G> Guard<R, G> {
    /// Takes a lock with `wait`, which may block.
    fn waiting(wait: impl FnOnce() -> G) -> Self {
        #[cfg(debug_assertions)]
        if let Some((number, name)) = HELD.with_borrow(|held| held.iter().max().copied()) {
            assert!(number < R::NUMBER, "lock order: {} is taken while {name} is held", R::NAME);
        }
        Self::taken(wait())
    }

    fn taken(guard: G) -> Self {
        #[cfg(debug_assertions)]
        HELD.with_borrow_mut(|held| held.push((R::NUMBER, R::NAME)));
        Self { guard, rank: PhantomData }
    }

    /// The inner guard, for a condition variable to wait with.
    pub(crate) fn raw(&mut self) -> &mut G {
        &mut self.guard
    }
}

impl<R: Rank, G> Drop for Guard<R, G> {
    fn drop(&mut self) {
        #[cfg(debug_assertions)]
        HELD.with_borrow_mut(|held| {
            held.iter().rposition(|(number, _)| *number == R::NUMBER).map(|at| held.remove(at))
        });
    }
}

impl<R: Rank, G: Deref> Deref for Guard<R, G> {
    type Target = G::Target;

    fn deref(&self) -> &Self::Target {
        &self.guard
    }
}

impl<R: Rank, G: DerefMut> DerefMut for Guard<R, G> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.guard
    }
}

pub(crate) type MutexGuard<'a, T, R = rank::Leaf> = Guard<R, parking_lot::MutexGuard<'a, T>>;

pub(crate) struct Mutex<T, R = rank::Leaf>(parking_lot::Mutex<T>, PhantomData<R>);

impl<T, R: Rank> Mutex<T, R> {
    pub(crate) fn new(value: T) -> Self {
        Self(parking_lot::Mutex::new(value), PhantomData)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T, R> {
        Guard::waiting(|| self.0.lock())
    }

    /// It never waits, so it may be called out of order.
    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T, R>> {
        self.0.try_lock().map(Guard::taken)
    }
}

impl<T: Default, R: Rank> Default for Mutex<T, R> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

pub(crate) type FairMutexGuard<'a, T, R> = Guard<R, parking_lot::FairMutexGuard<'a, T>>;

/// A mutex that is handed to whoever has waited longest.
pub(crate) struct FairMutex<T, R>(parking_lot::FairMutex<T>, PhantomData<R>);

impl<T, R: Rank> FairMutex<T, R> {
    pub(crate) fn new(value: T) -> Self {
        Self(parking_lot::FairMutex::new(value), PhantomData)
    }

    pub(crate) fn lock(&self) -> FairMutexGuard<'_, T, R> {
        Guard::waiting(|| self.0.lock())
    }

    pub(crate) fn try_lock(&self) -> Option<FairMutexGuard<'_, T, R>> {
        self.0.try_lock().map(Guard::taken)
    }
}

/// A reader-writer lock. Taking it twice breaks the order even for reading: a writer that starts to
/// wait in between would block the second read forever.
pub(crate) struct RwLock<T, R>(parking_lot::RwLock<T>, PhantomData<R>);

impl<T, R: Rank> RwLock<T, R> {
    pub(crate) fn new(value: T) -> Self {
        Self(parking_lot::RwLock::new(value), PhantomData)
    }

    pub(crate) fn read(&self) -> Guard<R, parking_lot::RwLockReadGuard<'_, T>> {
        Guard::waiting(|| self.0.read())
    }

    pub(crate) fn write(&self) -> Guard<R, parking_lot::RwLockWriteGuard<'_, T>> {
        Guard::waiting(|| self.0.write())
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;

    #[test]
    #[should_panic(expected = "Log is taken while Appender is held")]
    fn a_lock_that_is_taken_out_of_order_is_reported() {
        let (log, appender) =
            (Mutex::<(), rank::Log>::new(()), Mutex::<(), rank::Appender>::new(()));
        drop((log.lock(), appender.lock()));
        let _appender = appender.lock();
        let _log = log.lock();
    }
}
