//! What this process remembers of a store from one opening to the next.

use parking_lot::Mutex;

use super::keys::Term;
use super::pacing::Pacing;
use super::survey::Survey;
use super::unsettled::Unsettled;
use crate::backend::traits::Locked;

#[derive(Default)]
pub(crate) struct Memory {
    pub(super) opening: Mutex<Pacing<Survey>>,
    pub(super) locking: Mutex<Pacing<Locked>>,
    /// The last term that it tried to begin, unless it has released that.
    pub(super) open_term: Mutex<Option<Term>>,
    pub(super) unsettled: Mutex<Unsettled>,
}

impl Memory {
    /// Has the next attempts to open and lock the store ask it at once.
    pub(crate) fn forget_attempts(&self) {
        *self.opening.lock() = Pacing::default();
        *self.locking.lock() = Pacing::default();
    }
}
