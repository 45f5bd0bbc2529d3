//! Requests that do not return, for the few scripts that run on real threads.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A hang ends by itself after this long, so that whoever waits it out fails and does not block.
const LIMIT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Spot {
    Resolve,
    OpenDirectory,
    CreateDirectory,
    ReadShard,
    SyncJournal,
}

#[derive(Default)]
struct Trap {
    place: Option<(usize, Spot)>,
    sprung: bool,
}

#[derive(Default)]
pub(super) struct Hang {
    trap: Mutex<Trap>,
    changed: Condvar,
}

impl Hang {
    pub(super) fn begin(&self, drive: usize, spot: Spot) {
        *self.trap.lock() = Trap { place: Some((drive, spot)), sprung: false };
    }

    /// Holds a request for as long as its place hangs. The world must not be locked.
    pub(super) fn pass(&self, drive: usize, spot: Spot) {
        let (mut trap, here) = (self.trap.lock(), Some((drive, spot)));
        if trap.place == here {
            trap.sprung = true;
            self.changed.notify_all();
            self.changed.wait_while_for(&mut trap, |trap| trap.place == here, LIMIT);
            trap.place.take_if(|place| *place == (drive, spot));
        }
    }

    pub(super) fn await_request(&self) {
        let mut trap = self.trap.lock();
        self.changed.wait_while_for(&mut trap, |trap| !trap.sprung, LIMIT);
        assert!(trap.sprung, "no request comes to {:?}", trap.place);
    }

    pub(super) fn lasts(&self) -> bool {
        self.trap.lock().place.is_some()
    }

    pub(super) fn end(&self) {
        self.trap.lock().place = None;
        self.changed.notify_all();
    }
}
