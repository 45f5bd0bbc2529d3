//! Keeps some of the threads that take the kernel's requests free of waiting for a drive.
//!
//! A request that may wait runs on the thread that received it, which is quickest, as long as that
//! leaves enough others. Beyond that it goes to a spare thread, so that however many programs wait
//! for a sleeping drive, `ls` and `df` are still answered.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// How many threads take the kernel's requests.
pub(crate) const REQUEST_THREADS: usize = 12;
/// How many of them may be busy with requests that can wait for a drive.
const SEATS: usize = 8;
/// Twice the number of requests that the kernel makes in the background. With more waiting than
/// this, requests wait on their own threads again.
pub(super) const SPARE_THREADS_MAX: usize = 128;
/// A spare thread ends after this long without work.
const SPARE_THREAD_LINGERS: Duration = Duration::from_secs(5);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Spares {
    jobs: VecDeque<Job>,
    threads: usize,
    /// The jobs that are queued or running. Never more than `threads`, so none waits for another.
    unfinished: usize,
}

#[derive(Default)]
pub(super) struct Waiters {
    seated: AtomicUsize,
    spares: Mutex<Spares>,
    work: Condvar,
}

/// The right to wait on a thread that takes requests.
pub(super) struct Seat<'a>(&'a AtomicUsize);

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Waiters {
    pub(super) fn seat(&self) -> Option<Seat<'_>> {
        let (taken, seat) = (self.seated.fetch_add(1, SeqCst), Seat(&self.seated));
        (taken < SEATS).then_some(seat)
    }

    /// Runs a job on a spare thread if fewer than `busy_max` are busy, and else on this one.
    pub(super) fn hand_over(self: &Arc<Self>, busy_max: usize, job: Job) {
        let mut spares = self.spares.lock();
        if spares.unfinished == spares.threads && spares.unfinished < busy_max {
            let waiters = Arc::clone(self);
            let thread = std::thread::Builder::new().name("detfs-request".into());
            match thread.spawn(move || waiters.serve()) {
                Ok(_) => spares.threads += 1,
                Err(error) => log::debug!("cannot start a thread for a request: {error}"),
            }
        }
        if spares.unfinished >= spares.threads.min(busy_max) {
            drop(spares);
            return job();
        }
        spares.unfinished += 1;
        spares.jobs.push_back(job);
        drop(spares);
        self.work.notify_one();
    }

    fn serve(&self) {
        let mut spares = self.spares.lock();
        loop {
            if let Some(job) = spares.jobs.pop_front() {
                parking_lot::MutexGuard::unlocked(&mut spares, job);
                spares.unfinished -= 1;
            } else if self.work.wait_for(&mut spares, SPARE_THREAD_LINGERS).timed_out()
                && spares.jobs.is_empty()
            {
                spares.threads -= 1;
                return;
            }
        }
    }
}
