//! Starts child processes from a thread that has none of the pool's files open.
//!
//! A child begins with its parent's descriptors and closes them, and on a network filesystem that
//! hangs, closing waits for ever. So this thread takes a table of descriptors of its own before any
//! disk is opened. Nothing that holds a descriptor may be passed to it or back.

use std::io;
use std::process::{Child, Command};
use std::sync::OnceLock;
use std::sync::mpsc::{self, Sender};

use crate::error::{Error, Result};

type Work = Box<dyn FnOnce() + Send>;

static QUEUE: OnceLock<Sender<Work>> = OnceLock::new();

/// To be called before any disk is opened.
pub(super) fn start() -> Result<()> {
    let (queue, works) = mpsc::channel::<Work>();
    super::spawn("launcher", move || works.iter().for_each(|work| work()))?;
    QUEUE.set(queue).map_err(|_| Error::Refused("a process serves only one mount".into()))?;
    let unshared = run(|| {
        // SAFETY: the call takes no pointer, and no descriptor crosses to or from this thread.
        match unsafe { libc::unshare(libc::CLONE_FILES) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    });
    if let Err(error) = unshared {
        log::warn!("a disk that hangs may hold up alerts and stopping: {error}");
    }
    Ok(())
}

/// Does the work on the launcher's thread, or on this one if the process has no launcher.
pub(super) fn run<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let Some(queue) = QUEUE.get() else {
        return work();
    };
    let (done, result) = mpsc::channel();
    let ended = || io::Error::other("the launcher thread has ended");
    queue.send(Box::new(move || drop(done.send(work())))).map_err(|_| ended())?;
    result.recv().map_err(|_| ended())?
}

/// The command must not ask for pipes.
pub(super) fn launch(mut command: Command) -> io::Result<Child> {
    run(move || command.spawn())
}
