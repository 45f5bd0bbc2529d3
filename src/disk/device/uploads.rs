//! Limits how many large uploads a bucket has in flight, by how long they take.
//!
//! On a slow link, uploads side by side gain nothing, and each gets so small a share that it seems
//! to have stalled. So a bucket begins with one at a time, and earns more by being quick.

use std::io;
use std::time::Duration;

use parking_lot::Condvar;

use crate::backend::Machine;
use crate::lock::Mutex;

/// A smaller upload waits for no turn, and says nothing of the link.
const LARGE_BYTES: usize = 1 << 20;
/// As many as there are stripes being sealed.
const EXTRA_MAX: u64 = 3;
/// An upload that is quicker allows one more beside it. One that takes twice as long allows none.
const QUICK: Duration = Duration::from_secs(2);

#[derive(Default)]
struct State {
    /// How many turns were asked for, and how many have ended.
    asked: u64,
    ended: u64,
    /// How many may run beside the first.
    extra: u64,
    /// Turns below this wait no longer, since an upload has failed: on a store that is down, they
    /// would otherwise take their time to fail one after another.
    released: u64,
}

impl State {
    fn must_wait(&self, turn: u64) -> bool {
        turn > self.ended + self.extra && turn >= self.released
    }

    /// Ends a turn, which took this long or else has failed.
    fn end(&mut self, time: Option<Duration>) {
        self.ended += 1;
        match time {
            Some(time) if time < QUICK => self.extra = EXTRA_MAX.min(self.extra + 1),
            Some(time) if time < 2 * QUICK => {}
            Some(_) => self.extra = 0,
            None => (self.extra, self.released) = (0, self.asked),
        }
    }
}

#[derive(Default)]
pub(super) struct Uploads {
    state: Mutex<State>,
    changed: Condvar,
}

impl Uploads {
    /// Calls `put`, which uploads so many bytes, in its turn.
    pub(super) fn run(
        &self,
        machine: &dyn Machine,
        bytes: usize,
        put: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        if bytes < LARGE_BYTES {
            return put();
        }
        let mut state = self.state.lock();
        let turn = state.asked;
        state.asked += 1;
        self.changed.wait_while(state.raw(), |state| state.must_wait(turn));
        drop(state);
        let (start, result) = (machine.uptime(), put());
        let time = result.is_ok().then(|| machine.uptime().saturating_sub(start));
        self.state.lock().end(time);
        self.changed.notify_all();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quick_uploads_earn_company_and_a_slow_one_loses_it() {
        let mut state = State { asked: 20, ..State::default() };
        let in_flight =
            |state: &State| (state.ended..20).filter(|turn| !state.must_wait(*turn)).count();
        assert_eq!(in_flight(&state), 1);
        let counts = [Some(1), Some(1), Some(1), Some(1), Some(3), Some(40), None].map(|seconds| {
            state.end(seconds.map(Duration::from_secs));
            in_flight(&state)
        });
        assert_eq!(counts, [2, 3, 4, 4, 4, 1, 13]);
    }
}
