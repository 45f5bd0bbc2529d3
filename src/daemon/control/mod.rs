//! The socket on which commands talk to a running daemon.
//!
//! Anybody can connect to it and anybody can bind a name like it, so a name proves nothing. Each
//! side asks the kernel who the other is: a client believes only root or the mount's owner, and
//! the daemon gives anybody else only the status, without file names.

pub(super) mod address;
mod client;
mod message;
mod server;

pub(crate) use client::Client;
#[cfg(any(test, fuzzing))]
pub(crate) use message::fuzz;
pub(super) use server::Server;

/// Who is at the other end. rustix's wrapper cannot express the process id 0, which stands for a
/// process in another namespace.
fn peer(stream: &std::os::unix::net::UnixStream) -> std::io::Result<libc::ucred> {
    use std::os::fd::AsRawFd;

    let mut peer = libc::ucred { pid: 0, uid: u32::MAX, gid: u32::MAX };
    let mut length = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: both pointers are to live values, and `length` is the size of the first.
    let result = unsafe {
        libc::getsockopt(
            stream.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &raw mut length,
        )
    };
    if result == 0 { Ok(peer) } else { Err(std::io::Error::last_os_error()) }
}
