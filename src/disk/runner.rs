//! Runs one path's I/O on threads of its own, so that a disk that hangs takes no caller with it.
//!
//! A job that was reported as failed either never starts, or is still running and overdue. While
//! one is overdue the runner takes no other, so a late write cannot land on top of a newer one.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const WORKERS_MAX: usize = 8;
/// How often a waiter checks whether the runner is stuck.
const PATIENCE: Duration = Duration::from_millis(100);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// For each worker, when its present job began.
    busy_since: Vec<Option<Instant>>,
    closed: bool,
}

struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
    timeout: Duration,
}

impl Shared {
    fn is_stuck(&self) -> bool {
        self.queue.lock().busy_since.iter().flatten().any(|since| since.elapsed() > self.timeout)
    }

    fn serve(&self, worker: usize) {
        loop {
            let mut queue = self.queue.lock();
            queue.busy_since[worker] = None;
            let job = loop {
                match queue.jobs.pop_front() {
                    Some(job) => break job,
                    None if queue.closed => return,
                    None => self.work.wait(&mut queue),
                }
            };
            queue.busy_since[worker] = Some(Instant::now());
            drop(queue);
            job();
        }
    }
}

pub(super) struct Runner {
    /// `None` runs every job on the caller's thread.
    shared: Option<Arc<Shared>>,
}

impl Runner {
    pub(super) fn new(threaded: bool, timeout: Duration) -> Self {
        Self {
            shared: threaded.then(|| {
                Arc::new(Shared { queue: Mutex::default(), work: Condvar::new(), timeout })
            }),
        }
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| shared.is_stuck())
    }

    pub(super) fn start<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let Some(shared) = &self.shared else {
            return Pending::ready(job());
        };
        if shared.is_stuck() {
            // What the job holds may be an open file, whose closing would hang as well.
            self.discard(job);
            return Pending::ready(Err(no_answer()));
        }
        let cell = Arc::new(Cell { stage: Mutex::new(Stage::Queued), done: Condvar::new() });
        let theirs = Arc::clone(&cell);
        match enqueue(shared, Box::new(move || theirs.run(job))) {
            Ok(()) => Pending { cell, runner: Some(Arc::clone(shared)) },
            Err(error) => Pending::ready(Err(error)),
        }
    }

    /// Drops a value on a worker, without waiting.
    pub(super) fn discard(&self, value: impl Send + 'static) {
        if let Some(shared) = &self.shared
            && let Err(error) = enqueue(shared, Box::new(move || drop(value)))
        {
            log::warn!("cannot start a thread for disk I/O: {error}");
        }
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            shared.queue.lock().closed = true;
            shared.work.notify_all();
        }
    }
}

fn enqueue(shared: &Arc<Shared>, job: Job) -> io::Result<()> {
    let mut queue = shared.queue.lock();
    let workers = queue.busy_since.len();
    let idle = queue.busy_since.iter().filter(|since| since.is_none()).count();
    if idle <= queue.jobs.len() && workers < WORKERS_MAX {
        let theirs = Arc::clone(shared);
        match std::thread::Builder::new()
            .name("detfs-disk".into())
            .spawn(move || theirs.serve(workers))
        {
            Ok(_) => queue.busy_since.push(None),
            Err(error) if workers == 0 => return Err(error),
            Err(error) => log::debug!("going on with {workers} threads for a disk: {error}"),
        }
    }
    queue.jobs.push_back(job);
    drop(queue);
    shared.work.notify_one();
    Ok(())
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer")
}

enum Stage<T> {
    Queued,
    Running(Instant),
    Done(io::Result<T>),
    Over,
}

struct Cell<T> {
    stage: Mutex<Stage<T>>,
    done: Condvar,
}

impl<T> Cell<T> {
    fn run(&self, job: impl FnOnce() -> io::Result<T>) {
        match &mut *self.stage.lock() {
            stage @ Stage::Queued => *stage = Stage::Running(Instant::now()),
            _ => return,
        }
        let result = job();
        *self.stage.lock() = Stage::Done(result);
        self.done.notify_one();
    }
}

/// The result of a job that has been started.
#[must_use]
pub(crate) struct Pending<T> {
    cell: Arc<Cell<T>>,
    runner: Option<Arc<Shared>>,
}

impl<T> Pending<T> {
    fn ready(result: io::Result<T>) -> Self {
        Self {
            cell: Arc::new(Cell { stage: Mutex::new(Stage::Done(result)), done: Condvar::new() }),
            runner: None,
        }
    }

    /// Waits until the job ends, or fails with `TimedOut` once the disk counts as hung.
    pub(crate) fn wait(mut self) -> io::Result<T> {
        loop {
            match self.wait_for(PATIENCE) {
                Ok(result) => return result,
                Err(pending) => self = pending,
            }
        }
    }

    /// Like `wait`, but hands itself back if there is no verdict in time.
    pub(super) fn wait_for(self, time: Duration) -> Result<io::Result<T>, Self> {
        let mut stage = self.cell.stage.lock();
        if !matches!(*stage, Stage::Done(_)) {
            self.cell.done.wait_for(&mut stage, time);
        }
        let over = match (&*stage, &self.runner) {
            (Stage::Queued, Some(runner)) => runner.is_stuck(),
            (Stage::Running(since), Some(runner)) => since.elapsed() > runner.timeout,
            _ => true,
        };
        if !over {
            drop(stage);
            return Err(self);
        }
        match std::mem::replace(&mut *stage, Stage::Over) {
            Stage::Done(result) => Ok(result),
            _ => Ok(Err(no_answer())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hung_job_fails_and_blocks_new_ones_until_it_ends() {
        let runner = Runner::new(true, Duration::from_millis(20));
        let (release, hang) = std::sync::mpsc::channel::<()>();
        let hung = runner.start(move || Ok(hang.recv().is_ok()));
        assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        let refused = runner.start(|| -> io::Result<()> { panic!("must not run") });
        assert_eq!(refused.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        release.send(()).unwrap();
        while runner.start(|| Ok(7)).wait().ok() != Some(7) {
            std::thread::yield_now();
        }
    }
}
