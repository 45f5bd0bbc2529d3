//! Short forms for tests of system calls.

use std::fs::File;
use std::io;
use std::path::Path;

/// Opens a file for reading and writing, and makes it if it is not there.
pub(crate) fn open(path: impl AsRef<Path>) -> File {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false);
    options.open(path).unwrap()
}

/// The number of the error, if there was one.
pub(crate) fn errno<T>(result: Result<T, impl Into<io::Error>>) -> Option<i32> {
    result.err().and_then(|error| error.into().raw_os_error())
}
