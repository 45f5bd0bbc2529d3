//! Spreads one step of background work over a few threads.

use crate::error::Result;
use crate::lock::Mutex;

/// Works through `items` on up to `threads` threads, and stops at the first error.
pub(super) fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    threads: usize,
    work: impl Fn(&T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let (queue, results) = (Mutex::<_>::new(items.iter()), Mutex::<_>::new(Vec::new()));
    let next = || queue.lock().next();
    let serve = || {
        while let Some(item) = next() {
            let result = work(item).inspect_err(|_| *queue.lock() = [].iter());
            results.lock().push(result);
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads.min(items.len()) {
            if let Err(error) =
                std::thread::Builder::new().name("detfs-repair".into()).spawn_scoped(scope, serve)
            {
                log::debug!("going on with fewer threads: {error}");
            }
        }
        serve();
    });
    std::mem::take(&mut *results.lock()).into_iter().collect()
}
