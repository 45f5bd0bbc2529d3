//! Opening files as an NFS server does.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::rig::Rig;

/// The kernel's `file_handle`, which is what an NFS server gives its clients.
#[repr(C)]
pub(crate) struct Handle {
    length: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    pub(crate) fn of(path: &Path) -> Self {
        let mut handle = Self { length: 128, kind: 0, bytes: [0; 128] };
        let (path, mut mount) = (CString::new(path.as_os_str().as_bytes()).unwrap(), 0);
        // SAFETY: the handle has the room it claims, and all three pointers outlive the call.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    pub(crate) fn open(&self, rig: &Rig) -> io::Result<File> {
        let mount = File::open(&rig.mnt)?;
        // SAFETY: the kernel only reads the handle, and a descriptor it returns is nobody else's.
        unsafe {
            match libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_raw_fd(),
                &raw const *self,
                libc::O_RDONLY,
            ) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}
