//! For the simulator: remembers what a thread has encrypted, and panics if a key and nonce meet a
//! second text.

use std::cell::RefCell;
use std::collections::HashMap;

type Ledger = HashMap<([u8; 32], (u32, u64)), [u8; 16]>;

thread_local! {
    static LEDGER: RefCell<Option<Ledger>> = const { RefCell::new(None) };
}

/// Starts an empty ledger for this thread.
pub(crate) fn begin() {
    LEDGER.set(Some(Ledger::new()));
}

pub(super) fn enter(key: [u8; 32], nonce: (u32, u64), tag: [u8; 16]) {
    let earlier = LEDGER.with_borrow_mut(|ledger| ledger.as_mut()?.insert((key, nonce), tag));
    assert!(earlier.is_none_or(|earlier| earlier == tag), "a nonce has met a second text");
}

#[test]
#[should_panic = "a second text"]
fn a_second_text_is_caught() {
    begin();
    [1, 1, 2].into_iter().for_each(|tag| enter([0; 32], (0, 0), [tag; 16]));
}
