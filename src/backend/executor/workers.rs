//! Runs one path's I/O on threads of its own, so that a disk that hangs takes no caller with it.
//!
//! A job that was reported as failed either never starts, or is still running and overdue. While
//! one is overdue the executor accepts no other job, so a late write cannot land on top of a newer
//! one. Only time in which this process runs counts towards being overdue.
//!
//! A transfer over a slow link may rightly take far longer than the timeout. So on a bucket the
//! timeout counts from when its store last moved any bytes.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::clock::{Deadline, TICK, Ticker};

const WORKERS_MAX: usize = 8;
/// A bucket's workers spend their time waiting for the network.
const BUCKET_WORKERS_MAX: usize = 32;
/// How many jobs of `start_in_turn` a bucket runs at once, so that its link never stands idle.
const BUCKET_TURNS: usize = 4;
/// A job on a bucket gets at most this many timeouts, since the bytes that move may not be its own.
const TIMEOUTS_MAX: u32 = 40;
/// Only a job that runs longer than this gets a `Ticker`, so nearly all jobs need no extra thread.
const SLOW: Duration = Duration::from_millis(250);

/// A job is given its deadline, so that the caller who waits for it and the executor agree on when
/// it is overdue.
type Job = Box<dyn FnOnce(Deadline) + Send>;

/// Tells how many bytes a store has sent and received, without I/O.
type BytesMoved = Arc<dyn Fn() -> Option<u64> + Send + Sync>;

/// A job that a worker has begun.
struct Running {
    deadline: Deadline,
    /// How far `deadline` may be put off.
    latest: Deadline,
    /// It was seen to be past its deadline, which is then put off no more.
    is_overdue: bool,
    /// Keeps the clock going once the job is seen to be slow, since nobody may be waiting for it.
    ticker: Option<Ticker>,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// For each worker, its present job.
    running: Vec<Option<Running>>,
    /// How many jobs of `start_in_turn` are in `jobs` or running, and those that wait behind them.
    turns_taken: usize,
    turns: VecDeque<Job>,
    /// Present for a bucket, with its last answer.
    bytes_moved: Option<(BytesMoved, Option<u64>)>,
    /// How many values of `discard` are yet to be dropped.
    discards: usize,
    closed: bool,
}

impl Queue {
    /// Gives the running jobs the whole timeout again if the store has moved bytes, unless one of
    /// them is overdue already.
    fn note_bytes_moved(&mut self, moved: Option<u64>, timeout: Duration) {
        let Some((_, last)) = &mut self.bytes_moved else { return };
        let has_moved = std::mem::replace(last, moved) != moved;
        let is_patient = has_moved && self.running.iter().flatten().all(|job| !job.is_overdue);
        for job in self.running.iter_mut().flatten() {
            if is_patient {
                (job.deadline, job.ticker) = (Deadline::after(timeout).min(job.latest), None);
            }
            job.is_overdue = job.deadline.left().is_none();
        }
    }
}

struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
    discarded: Condvar,
    timeout: Duration,
}

impl Shared {
    /// Whether a running job is overdue. Also starts a ticker for the oldest job once it is slow.
    fn is_stuck(&self) -> bool {
        let mut queue = self.queue.lock();
        if let Some(ask) = queue.bytes_moved.as_ref().map(|(ask, _)| Arc::clone(ask)) {
            let moved = MutexGuard::unlocked(&mut queue, || ask());
            queue.note_bytes_moved(moved, self.timeout);
            if queue.running.iter().flatten().any(|job| job.is_overdue) {
                return true;
            }
        }
        let is_bucket = queue.bytes_moved.is_some();
        let Some(oldest) = queue.running.iter_mut().flatten().min_by_key(|job| job.deadline) else {
            return false;
        };
        let Some(left) = oldest.deadline.left() else {
            // On a bucket only the mark counts, which the next call sets.
            return !is_bucket;
        };
        if self.timeout.saturating_sub(left) > SLOW {
            oldest.ticker.get_or_insert_with(|| Ticker::until(oldest.deadline));
        }
        false
    }

    fn serve(self: Arc<Self>, worker: usize) {
        THIS_WORKER.with(|this| _ = this.set((Arc::clone(&self), worker)));
        loop {
            let mut queue = self.queue.lock();
            queue.running[worker] = None;
            let job = loop {
                match queue.jobs.pop_front() {
                    Some(job) => break job,
                    None if queue.closed => return,
                    None => self.work.wait(&mut queue),
                }
            };
            let deadline = Deadline::after(self.timeout);
            let latest = match queue.bytes_moved {
                Some(_) => Deadline::after(self.timeout.saturating_mul(TIMEOUTS_MAX)),
                None => deadline,
            };
            queue.running[worker] =
                Some(Running { deadline, latest, is_overdue: false, ticker: None });
            drop(queue);
            job(deadline);
        }
    }
}

thread_local! {
    /// On a worker, its executor and its number there.
    static THIS_WORKER: OnceCell<(Arc<Shared>, usize)> = const { OnceCell::new() };
}

/// How long the job that calls this has until it is overdue, if no more bytes move. `None` outside
/// a job.
pub(in crate::backend) fn time_left() -> Option<Duration> {
    let (shared, worker) = THIS_WORKER.with(|this| this.get().cloned())?;
    // This puts off the deadline for the bytes that have moved since anybody last asked.
    shared.is_stuck();
    let deadline = shared.queue.lock().running.get(worker)?.as_ref()?.deadline;
    Some(deadline.left().unwrap_or_default())
}

/// The threads and the queue of jobs of one path.
pub(crate) struct Executor {
    /// `None` runs every job on the caller's thread.
    shared: Option<Arc<Shared>>,
}

impl Executor {
    pub(crate) fn new(threaded: bool, timeout: Duration) -> Self {
        Self {
            shared: threaded.then(|| {
                Arc::new(Shared {
                    queue: Mutex::default(),
                    work: Condvar::new(),
                    discarded: Condvar::new(),
                    timeout,
                })
            }),
        }
    }

    /// Makes this the executor of a bucket. `bytes_moved` tells how many bytes its store has sent
    /// and received, and must do no I/O.
    pub(crate) fn serve_bucket(
        &self,
        bytes_moved: impl Fn() -> Option<u64> + Send + Sync + 'static,
    ) {
        if let Some(shared) = &self.shared {
            let so_far = bytes_moved();
            shared.queue.lock().bytes_moved = Some((Arc::new(bytes_moved), so_far));
        }
    }

    pub(crate) fn is_stuck(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| shared.is_stuck())
    }

    pub(crate) fn start<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.start_with(enqueue, job)
    }

    /// Like `start`, but such jobs run one at a time and in order. Long reads that ran side by side
    /// would make a drive seek between them, and leave no worker for other jobs. A bucket runs a
    /// few at a time.
    pub(crate) fn start_in_turn<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.start_with(enqueue_in_turn, job)
    }

    /// Whether a job of `start_in_turn` is queued or running.
    pub(crate) fn is_taking_turns(&self) -> bool {
        self.shared.as_ref().is_some_and(|shared| shared.queue.lock().turns_taken > 0)
    }

    fn start_with<T: Send + 'static>(
        &self,
        enqueue: fn(&Arc<Shared>, Job) -> io::Result<()>,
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
        match enqueue(shared, Box::new(move |deadline| theirs.run(job, deadline))) {
            Ok(()) => Pending { cell, executor: Some(Arc::clone(shared)) },
            Err(error) => Pending::ready(Err(error)),
        }
    }

    /// Drops a value on a worker, without waiting.
    pub(crate) fn discard(&self, value: impl Send + 'static) {
        let Some(shared) = &self.shared else { return };
        let discard = (value, Discard::begin(shared));
        if let Err(error) = enqueue(shared, Box::new(move |_| drop(discard))) {
            log::warn!("cannot start a thread for disk I/O: {error}");
        }
    }

    /// Waits until all that was discarded is dropped, or for the timeout if the disk hangs.
    pub(crate) fn await_discards(&self) {
        if let Some(shared) = self.shared.as_ref().filter(|shared| !shared.is_stuck()) {
            let is_pending = |queue: &mut Queue| queue.discards > 0;
            shared.discarded.wait_while_for(&mut shared.queue.lock(), is_pending, shared.timeout);
        }
    }
}

/// Counts as a pending discard until it is dropped.
struct Discard(Arc<Shared>);

impl Discard {
    fn begin(shared: &Arc<Shared>) -> Self {
        shared.queue.lock().discards += 1;
        Self(Arc::clone(shared))
    }
}

impl Drop for Discard {
    fn drop(&mut self) {
        self.0.queue.lock().discards -= 1;
        self.0.discarded.notify_all();
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            shared.queue.lock().closed = true;
            shared.work.notify_all();
        }
    }
}

fn enqueue(shared: &Arc<Shared>, job: Job) -> io::Result<()> {
    let mut queue = shared.queue.lock();
    provide_worker(shared, &mut queue)?;
    push(shared, queue, job);
    Ok(())
}

fn enqueue_in_turn(shared: &Arc<Shared>, job: Job) -> io::Result<()> {
    let mut queue = shared.queue.lock();
    if queue.turns_taken >= if queue.bytes_moved.is_some() { BUCKET_TURNS } else { 1 } {
        queue.turns.push_back(job);
    } else {
        provide_worker(shared, &mut queue)?;
        queue.turns_taken += 1;
        push(shared, queue, passing_the_turn(Arc::clone(shared), job));
    }
    Ok(())
}

/// Makes a job queue the next in turn when it ends. Its worker is then free, so none is woken.
fn passing_the_turn(shared: Arc<Shared>, job: Job) -> Job {
    Box::new(move |deadline| {
        job(deadline);
        let mut queue = shared.queue.lock();
        match queue.turns.pop_front() {
            Some(next) => queue.jobs.push_back(passing_the_turn(Arc::clone(&shared), next)),
            None => queue.turns_taken -= 1,
        }
    })
}

fn push(shared: &Shared, mut queue: MutexGuard<'_, Queue>, job: Job) {
    queue.jobs.push_back(job);
    drop(queue);
    shared.work.notify_one();
}

/// Starts a worker for one more job, unless one is idle or there are enough.
fn provide_worker(shared: &Arc<Shared>, queue: &mut Queue) -> io::Result<()> {
    let workers = queue.running.len();
    let idle = queue.running.iter().filter(|job| job.is_none()).count();
    let most = if queue.bytes_moved.is_some() { BUCKET_WORKERS_MAX } else { WORKERS_MAX };
    if idle <= queue.jobs.len() && workers < most {
        let theirs = Arc::clone(shared);
        match std::thread::Builder::new()
            .name("detfs-disk".into())
            .spawn(move || theirs.serve(workers))
        {
            Ok(_) => queue.running.push(None),
            Err(error) if workers == 0 => return Err(error),
            Err(error) => log::debug!("going on with {workers} threads for a disk: {error}"),
        }
    }
    Ok(())
}

fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the disk does not answer")
}

enum Stage<T> {
    Queued,
    Running(Deadline),
    Done(io::Result<T>),
    Over,
}

/// Where a worker leaves a job's result for its `Pending`.
struct Cell<T> {
    stage: Mutex<Stage<T>>,
    done: Condvar,
}

impl<T> Cell<T> {
    fn run(&self, job: impl FnOnce() -> io::Result<T>, deadline: Deadline) {
        match &mut *self.stage.lock() {
            stage @ Stage::Queued => *stage = Stage::Running(deadline),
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
    executor: Option<Arc<Shared>>,
}

impl<T> Pending<T> {
    fn ready(result: io::Result<T>) -> Self {
        Self {
            cell: Arc::new(Cell { stage: Mutex::new(Stage::Done(result)), done: Condvar::new() }),
            executor: None,
        }
    }

    /// Waits until the job ends, or fails with `TimedOut` once the disk counts as hung.
    pub(crate) fn wait(mut self) -> io::Result<T> {
        loop {
            match self.wait_once(TICK) {
                Ok(result) => return result,
                Err(pending) => self = pending,
            }
        }
    }

    /// Like `wait`, but returns `Err(self)` if after `time` the job has neither ended nor timed
    /// out.
    pub(crate) fn wait_for(mut self, time: Duration) -> Result<io::Result<T>, Self> {
        let start = Instant::now();
        loop {
            match self.wait_once(time.saturating_sub(start.elapsed()).min(TICK)) {
                Err(pending) if start.elapsed() < time => self = pending,
                other => return other,
            }
        }
    }

    /// Waits once, for up to `time`. That must be at most a `TICK`, so that the clock counts all of
    /// it.
    fn wait_once(self, time: Duration) -> Result<io::Result<T>, Self> {
        let mut stage = self.cell.stage.lock();
        if !matches!(*stage, Stage::Done(_)) {
            self.cell.done.wait_for(&mut stage, time);
        }
        let over = match (&*stage, &self.executor) {
            (Stage::Queued, Some(executor)) => executor.is_stuck(),
            // `is_stuck` is always called because it also starts a ticker for a slow job, which
            // keeps the clock going should the caller stop waiting.
            (Stage::Running(deadline), Some(executor)) => {
                let has_passed = deadline.left().is_none();
                executor.is_stuck() && has_passed
            }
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
        let executor = Executor::new(true, Duration::from_millis(20));
        let (release, hang) = std::sync::mpsc::channel::<()>();
        let hung = executor.start(move || Ok(hang.recv().is_ok()));
        assert_eq!(hung.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        let refused = executor.start(|| -> io::Result<()> { panic!("must not run") });
        assert_eq!(refused.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        release.send(()).unwrap();
        while executor.start(|| Ok(7)).wait().ok() != Some(7) {
            std::thread::yield_now();
        }
    }

    #[test]
    fn jobs_in_turn_run_in_order_and_let_others_pass() {
        let executor = Executor::new(true, Duration::from_secs(3600));
        let (release, hang) = std::sync::mpsc::channel::<()>();
        let first = executor.start_in_turn(move || Ok(hang.recv().is_ok()));
        let order = Arc::new(Mutex::new(Vec::new()));
        let note = |number| {
            let order = Arc::clone(&order);
            move || {
                order.lock().push(number);
                Ok(())
            }
        };
        let later: Vec<_> = (1..20).map(|number| executor.start_in_turn(note(number))).collect();
        executor.start(note(0)).wait().unwrap();
        release.send(()).unwrap();
        assert!(first.wait().unwrap());
        later.into_iter().for_each(|job| job.wait().unwrap());
        assert_eq!(*order.lock(), Vec::from_iter(0..20));
    }

    #[test]
    fn a_bucket_runs_a_few_jobs_in_turn_at_once() {
        let executor = Executor::new(true, Duration::from_secs(60));
        executor.serve_bucket(|| Some(0));
        let together = Arc::new(std::sync::Barrier::new(BUCKET_TURNS));
        let start = |_| {
            let together = Arc::clone(&together);
            executor.start_in_turn(move || Ok(together.wait().is_leader()))
        };
        let jobs: Vec<_> = (0..2 * BUCKET_TURNS).map(start).collect();
        assert_eq!(jobs.into_iter().map(|job| u8::from(job.wait().unwrap())).sum::<u8>(), 2);
    }

    #[test]
    fn a_job_on_a_bucket_times_out_only_once_no_bytes_move_and_then_stays_overdue() {
        use std::sync::atomic::Ordering::SeqCst;
        use std::sync::atomic::{AtomicBool, AtomicU64};
        let timeout = 4 * TICK;
        let (executor, flows) = (Executor::new(true, timeout), Arc::new(AtomicBool::new(true)));
        let (theirs, bytes) = (Arc::clone(&flows), AtomicU64::new(0));
        executor.serve_bucket(move || Some(bytes.fetch_add(theirs.load(SeqCst).into(), SeqCst)));
        let (_release, hang) = std::sync::mpsc::channel::<()>();
        let (mut job, later) =
            (executor.start(move || Ok(hang.recv().is_ok())), Deadline::after(3 * timeout));
        while later.left().is_some() {
            job = job.wait_for(TICK).expect_err("it timed out while bytes moved");
        }
        flows.store(false, SeqCst);
        assert_eq!(job.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
        flows.store(true, SeqCst);
        assert!((0..3).all(|_| executor.is_stuck()));
    }

    #[test]
    fn a_job_on_a_bucket_is_told_of_the_time_that_moving_bytes_have_won_it() {
        use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
        let (executor, bytes) = (Executor::new(true, 10 * TICK), AtomicU64::new(0));
        executor.serve_bucket(move || Some(bytes.fetch_add(1, SeqCst)));
        let job = executor.start(|| {
            let first_deadline = Deadline::after(10 * TICK);
            while first_deadline.left().is_some() {
                std::thread::sleep(TICK);
            }
            Ok(time_left())
        });
        assert!(job.wait().unwrap().is_some_and(|left| !left.is_zero()));
        assert_eq!(time_left(), None);
    }

    #[test]
    fn a_job_whose_turn_comes_after_a_hung_one_times_out() {
        let executor = Executor::new(true, Duration::from_millis(20));
        let (_release, hang) = std::sync::mpsc::channel::<()>();
        let _hung = executor.start_in_turn(move || Ok(hang.recv().is_ok()));
        let behind = executor.start_in_turn(|| Ok(()));
        assert_eq!(behind.wait().unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[test]
    fn a_slow_job_that_nobody_waits_for_gets_a_ticker_until_it_ends() {
        let executor = Executor::new(true, Duration::from_secs(3600));
        let has_ticker = || {
            let queue = executor.shared.as_ref().unwrap().queue.lock();
            queue.running.iter().flatten().any(|job| job.ticker.is_some())
        };
        let (release, hang) = std::sync::mpsc::channel::<()>();
        let slow = executor.start(move || Ok(hang.recv().is_ok()));
        while !has_ticker() {
            assert!(!executor.is_stuck());
            std::thread::sleep(TICK);
        }
        release.send(()).unwrap();
        assert!(slow.wait().unwrap());
        while has_ticker() {
            std::thread::yield_now();
        }
    }
}
