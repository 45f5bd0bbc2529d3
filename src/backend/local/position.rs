//! Asks a filesystem where on its drive a file begins.

use std::io;
use std::os::fd::OwnedFd;

use rustix::io::Errno;
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use super::calls::unless;
use crate::backend::traits::Position;

const FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
/// The errors of a filesystem that cannot tell, and of a sandbox that forbids asking.
const CANNOT_TELL: &[Errno] =
    &[Errno::NOTSUP, Errno::NOTTY, Errno::INVAL, Errno::NOSYS, Errno::PERM, Errno::ACCESS];

/// The kernel's `struct fiemap`.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    extents_found: u32,
    extents_max: u32,
    reserved: u32,
}

/// A header, and one `struct fiemap_extent`.
#[repr(C)]
#[derive(Default)]
struct Request {
    header: Header,
    logical: u64,
    physical: u64,
    rest: [u64; 5],
}

pub(super) fn position_of(file: &OwnedFd) -> io::Result<Option<Position>> {
    let header = Header { length: 1, extents_max: 1, ..Header::default() };
    let mut request = Request { header, ..Request::default() };
    // SAFETY: `Request` has the kernel's layout, with room for the one extent that it asks for.
    let asked = unsafe { ioctl(file, Updater::<FIEMAP, Request>::new(&mut request)) };
    let is_found = unless(asked, CANNOT_TELL)?.is_some() && request.header.extents_found > 0;
    Ok(is_found.then_some(Position(request.physical)))
}
