//! Looks after one request while its thread does something that may hang, and passes the request on
//! if that takes long. It takes no other until that thread is back, so at most one is ever lost.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Far more than a seek takes, so that a read is seldom made twice.
const PATIENCE: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(50);
/// Its thread ends after this long without a request.
const LINGERS: Duration = Duration::from_secs(5);

struct State<T> {
    request: Option<T>,
    /// When the last request came.
    since: Instant,
    /// The thread of that request has not come back.
    is_taken: bool,
    has_thread: bool,
}

pub(super) struct Watchdog<T>(Mutex<State<T>>);

impl<T> Default for Watchdog<T> {
    fn default() -> Self {
        let since = Instant::now();
        Self(Mutex::new(State { request: None, since, is_taken: false, has_thread: false }))
    }
}

impl<T: Send + 'static> Watchdog<T> {
    /// Takes the request and returns true, unless it is busy. `release` must then follow. `rescuer`
    /// makes the function that overdue requests are passed to, whenever a thread is started.
    pub(super) fn watch<R: Fn(T) + Send + 'static>(
        self: &Arc<Self>,
        request: &mut Option<T>,
        rescuer: impl FnOnce() -> R,
    ) -> bool {
        let mut state = self.0.lock();
        if !state.has_thread {
            let (watchdog, rescue) = (Arc::clone(self), rescuer());
            let thread = std::thread::Builder::new().name("detfs-watchdog".into());
            match thread.spawn(move || watchdog.serve(rescue)) {
                Ok(_) => state.has_thread = true,
                Err(error) => log::debug!("cannot start a thread to watch a read: {error}"),
            }
        }
        if state.is_taken || !state.has_thread {
            return false;
        }
        (state.request, state.since, state.is_taken) = (request.take(), Instant::now(), true);
        true
    }

    /// Gives the request back, unless it was passed on.
    pub(super) fn release(&self) -> Option<T> {
        let mut state = self.0.lock();
        state.is_taken = false;
        state.request.take()
    }

    fn serve(&self, rescue: impl Fn(T)) {
        loop {
            std::thread::sleep(TICK);
            let mut state = self.0.lock();
            let waited = state.since.elapsed();
            if let Some(request) = state.request.take_if(|_| waited >= PATIENCE) {
                drop(state);
                rescue(request);
            } else if waited >= LINGERS {
                state.has_thread = false;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_is_not_taken_back_is_passed_on_and_no_other_is_taken_meanwhile() {
        let (watchdog, (rescue, rescued)) =
            (Arc::<Watchdog<u8>>::default(), std::sync::mpsc::channel());
        assert!(watchdog.watch(&mut Some(1), || move |request| rescue.send(request).unwrap()));
        assert_eq!(rescued.recv(), Ok(1));
        let mut second = Some(2);
        assert!(!watchdog.watch(&mut second, || drop) && second.is_some());
        assert_eq!(watchdog.release(), None);
        assert!(watchdog.watch(&mut second, || drop) && second.is_none());
    }
}
