//! Direct reads on the caller's own thread, which it can walk away from if the disk hangs.
//!
//! Handing a small read to a disk's thread and back takes as long as the read does on flash.
//! io_uring lets the caller wait for the disk itself, with a timeout. Whatever goes wrong here,
//! including a kernel without io_uring, the caller just reads the ordinary way.

use std::cell::RefCell;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode};

use crate::disk::buffer::Buffer;

const PATIENCE: Duration = Duration::from_millis(500);

struct Ring {
    ring: IoUring,
    /// The buffer of a read that has not ended. The kernel may write to it until it has.
    lent: Option<Buffer>,
}

thread_local! {
    static RING: Option<RefCell<Ring>> = IoUring::new(2)
        .inspect_err(|error| log::debug!("reading without io_uring: {error}"))
        .ok()
        .filter(|ring| ring.params().is_feature_ext_arg())
        .map(|ring| RefCell::new(Ring { ring, lent: None }));
}

/// All `length` bytes, or `None`. The file must be open for direct I/O.
pub(super) fn read(file: BorrowedFd<'_>, length: usize, offset: u64) -> Option<Buffer> {
    RING.with(|ring| ring.as_ref()?.borrow_mut().read(file, length, offset))
}

impl Ring {
    fn read(&mut self, file: BorrowedFd<'_>, length: usize, offset: u64) -> Option<Buffer> {
        if self.lent.is_some() {
            self.take_back()?;
        }
        let mut buffer = Buffer::scratch(length);
        // Without NOWAIT the kernel might use a thread of ours, which a hung disk would keep.
        let request = opcode::Read::new(
            Fd(file.as_raw_fd()),
            buffer.as_mut_ptr(),
            u32::try_from(length).ok()?,
        )
        .offset(offset)
        .rw_flags(libc::RWF_NOWAIT)
        .build();
        // SAFETY: the buffer's memory does not move, and stays in `lent`, untouched, until this
        // request's completion is seen. The request is submitted only by the call below, while
        // `file` is open; if that fails, `lent` is never taken back and the ring is not used again.
        unsafe { self.ring.submission().push(&request) }.ok()?;
        self.lent = Some(buffer);
        let patience = Timespec::from(PATIENCE);
        if let Err(error) =
            self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&patience))
        {
            log::debug!("a read goes the ordinary way: {error}");
        }
        self.take_back()
            .filter(|(_, result)| usize::try_from(*result) == Ok(length))
            .map(|(buffer, _)| buffer)
    }

    /// The lent buffer and the result of its read, if that has ended.
    fn take_back(&mut self) -> Option<(Buffer, i32)> {
        let result = self.ring.completion().next()?.result();
        Some((self.lent.take()?, result))
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.take_back();
        std::mem::forget(self.lent.take());
    }
}
