//! Resolving the user's paths, some of which may lead to a disk that hangs.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(3);

/// The absolute path, with its symbolic links followed unless that takes too long.
pub(super) fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let (done, resolved) = mpsc::channel();
    let wanted = absolute.clone();
    std::thread::Builder::new()
        .spawn(move || drop(done.send(crate::disk::resolve(&wanted))))
        .ok()
        .and_then(|_| resolved.recv_timeout(PATIENCE).ok())
        .unwrap_or_else(|| absolute.components().collect())
}
