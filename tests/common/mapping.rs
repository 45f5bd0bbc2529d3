//! `mmap`, which the standard library lacks.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// A shared writable mapping of the start of a file.
pub(crate) struct Mapping {
    address: *mut libc::c_void,
    length: usize,
}

impl Mapping {
    pub(crate) fn new(file: &File, length: usize) -> Self {
        let (access, descriptor) = (libc::PROT_READ | libc::PROT_WRITE, file.as_raw_fd());
        let anywhere = std::ptr::null_mut();
        // SAFETY: the kernel chooses the address, so no memory in use is replaced.
        let address =
            unsafe { libc::mmap(anywhere, length, access, libc::MAP_SHARED, descriptor, 0) };
        assert_ne!(address, libc::MAP_FAILED, "{}", io::Error::last_os_error());
        Self { address, length }
    }

    pub(crate) fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the range is mapped for as long as `self` lives, and no test changes a file by
        // other means while it holds this slice.
        unsafe { std::slice::from_raw_parts_mut(self.address.cast(), self.length) }
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        // SAFETY: the range is mapped.
        match unsafe { libc::msync(self.address, self.length, libc::MS_SYNC) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is mapped, and no slice of it outlives `self`.
        unsafe { libc::munmap(self.address, self.length) };
    }
}
