//! The ballast: a file that only holds space in reserve on each disk. When another program fills
//! the disk, the file is shrunk step by step, so that the pool can still be mounted and deletions
//! recorded.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::backend::{Directory, Open, Space, is_full};
use crate::disk::format::names;

const BALLAST_MAX_BYTES: u64 = 1 << 20;
const BALLAST_MIN_BYTES: u64 = 16 << 10;
/// Enough cuts to take the largest ballast down to the smallest. There must be a limit, because the
/// monitor may be growing the file again meanwhile.
const BALLAST_CUTS_MAX: usize = 16;

#[derive(Default)]
pub(in crate::disk) struct Ballast {
    is_laid: AtomicBool,
}

impl Ballast {
    /// Makes the file if it is missing or was cut, and there is room to spare.
    pub(in crate::disk) fn lay(&self, directory: &dyn Directory, space: Space) -> io::Result<()> {
        let size = BALLAST_MAX_BYTES.min(space.total / 128);
        // A bucket cannot hold room in reserve.
        let is_bucket = directory.store_counts().is_some();
        if is_bucket || self.is_laid.load(Relaxed) || size == 0 || space.free < 4 * size {
            return Ok(());
        }
        match directory.open(names::BALLAST, Open::Write).and_then(|file| file.allocate(size)) {
            Err(error) if is_full(&error) => Ok(()),
            other => other.map(|()| self.is_laid.store(true, Relaxed)),
        }
    }

    /// Runs a job. Each time it fails for lack of room, shrinks the ballast and runs it again.
    pub(super) fn spend_on<T>(
        &self,
        directory: &dyn Directory,
        job: impl Fn(&dyn Directory) -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..BALLAST_CUTS_MAX {
            match job(directory) {
                Err(error) if is_full(&error) && self.cut(directory)? => {}
                other => return other,
            }
        }
        directory.remove_file(names::BALLAST)?;
        job(directory)
    }

    /// Gives up a quarter of the ballast and no more, since whoever filled the disk may take all
    /// that is left over. Returns whether there was any.
    fn cut(&self, directory: &dyn Directory) -> io::Result<bool> {
        if !directory.exists(names::BALLAST)? {
            return Ok(false);
        }
        let cut = directory.open(names::BALLAST, Open::Write).and_then(|file| {
            let kept = file.size()? / 4 * 3;
            (kept >= BALLAST_MIN_BYTES).then(|| file.resize(kept)).transpose()
        });
        self.is_laid.store(false, Relaxed);
        match cut {
            Ok(Some(())) => Ok(true),
            Err(error) if !is_full(&error) => Err(error),
            _ => directory.remove_file(names::BALLAST).map(|()| true),
        }
    }
}
