//! Lanes keep apart the data of different writers: each has at most one open stripe.

/// Whose open stripe some bytes go to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    /// Small files, slow writers, compaction, and everything once the pool is short of room.
    Shared,
    /// Background work that puts one file after another in order.
    Ordered,
    /// One file at a time that is being written fast beside others.
    Stream(u8),
}

/// Where appended bytes belong: an inode's number, and an offset in that file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Origin {
    pub(crate) file: u64,
    pub(crate) offset: u64,
}

/// How orderly the appends to a stripe have been.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sequence {
    /// What would continue the last append.
    next: Origin,
    /// The appends that did not continue the one before. Each has cost an extent.
    pub(super) breaks: usize,
    /// Some bytes lie before others that precede them by file and offset.
    pub(super) is_out_of_order: bool,
}

impl Sequence {
    pub(super) fn unknown() -> Self {
        Self { is_out_of_order: true, ..Self::default() }
    }

    pub(super) fn note(&mut self, origin: Origin, length: usize) {
        self.breaks += usize::from(origin != self.next);
        self.is_out_of_order |= origin < self.next;
        self.next = Origin { offset: origin.offset + length as u64, ..origin };
    }
}
