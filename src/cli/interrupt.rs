//! Says what becomes of the work when the user presses Ctrl-C.

use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use super::output::remark;
use super::target::no_thread;
use crate::error::{Error, Result};

/// From now on SIGINT prints `message`, and then ends the process as it would have.
pub(super) fn say_on_interrupt(message: String) -> Result<()> {
    let mut signals =
        Signals::new([SIGINT]).map_err(|error| Error::io("cannot catch signals", error))?;
    let wait = move || {
        signals.forever().next();
        // Ends the line of the progress bar and the terminal's ^C.
        remark("");
        remark(&message);
        if let Err(error) = signal_hook::low_level::emulate_default_handler(SIGINT) {
            log::error!("cannot end by the signal: {error}");
        }
        std::process::exit(128 + SIGINT);
    };
    std::thread::Builder::new().name("signals".into()).spawn(wait).map(drop).map_err(no_thread)
}

/// How to hold back work that has no pause. `point` is the mountpoint, quoted for the shell.
pub(super) fn how_to_hold_back(point: &str) -> String {
    format!(
        "`detfs status {point}` shows it, `detfs set {point} rate_limit=10M` slows it, and `detfs unmount {point}` stops it until the next mount."
    )
}
