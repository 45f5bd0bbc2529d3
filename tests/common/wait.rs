//! Waiting for a condition, with a deadline.

use std::time::{Duration, Instant};

/// How long any one condition or command may take, on however loaded a machine.
pub(super) const PATIENCE: Duration = Duration::from_secs(180);

/// Polls until `condition` holds.
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
