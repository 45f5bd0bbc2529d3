//! Whether a disk that is present may be written to. It may be read in every state.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::disk) enum ServiceState {
    /// Not written, through no fault of its own: the pool is only read, or the disk is being let
    /// go.
    Idle,
    /// Waiting for the current label, journal and root, with which it enters service.
    Candidate,
    /// It gets every write.
    InService,
    /// It has missed a write. The monitor examines it again after a while.
    SetAside { cause: Cause, reason: String },
}

/// What put a disk out of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::disk) enum Cause {
    Fault,
    /// It is a bucket whose server did not answer, so reads fail too.
    Unreachable,
    /// It had no room, even for metadata.
    Full,
    /// This machine lacked descriptors or memory, so the disk may return at once.
    Shortage,
}
