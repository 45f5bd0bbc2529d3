//! The one error type of the layers from `disk` up. Each message is a single line that names the
//! cause and, where there is one, the way out.

use std::io;

use rustix::io::Errno;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// An answer that POSIX prescribes, such as "no such file".
    #[error("{0}")]
    Posix(#[from] Errno),
    #[error("the pool is full: delete files, free space on its disks, or add a disk")]
    NoSpace,
    #[error("the pool is open read-only")]
    ReadOnly,
    #[error("the pool is closed")]
    Closed,
    /// Stored bytes are lost beyond what the redundancy can recover.
    #[error("{0}")]
    Unreadable(String),
    /// A count in the metadata would have gone below zero, or past what it can hold.
    #[error(
        "the metadata is inconsistent: {0} is impossible, so the change was not made; copy the files to a new pool, and report this as a bug"
    )]
    Miscount(&'static str),
    #[error("{0}")]
    TooFewDisks(String),
    /// Too few disks are there to be sure that the others were not written without them.
    #[error("{0}")]
    Minority(String),
    /// The disks belong to two copies of a pool.
    #[error("{0}")]
    Mixed(String),
    #[error("{0}")]
    InUse(String),
    /// The key is lacking or wrong, and nothing was changed.
    #[error("{0}")]
    Key(String),
    /// The request makes no sense, whatever the state of the pool.
    #[error("{0}")]
    Invalid(String),
    /// The request would be unsafe or cannot be met, and nothing was changed.
    #[error("{0}")]
    Refused(String),
    #[error("{context}: {source}")]
    Io { context: String, source: io::Error },
}

impl Error {
    pub(crate) fn io(context: impl Into<String>, source: io::Error) -> Self {
        Self::Io { context: context.into(), source }
    }

    /// The errno that a program gets for this error. This is the only place where errors become
    /// numbers.
    pub(crate) fn errno(&self) -> Errno {
        match self {
            Self::Posix(errno) => *errno,
            Self::NoSpace => Errno::NOSPC,
            Self::ReadOnly => Errno::ROFS,
            Self::InUse(_) => Errno::BUSY,
            Self::Key(_) => Errno::ACCESS,
            Self::Invalid(_) => Errno::INVAL,
            Self::Closed
            | Self::Miscount(_)
            | Self::Unreadable(_)
            | Self::TooFewDisks(_)
            | Self::Minority(_)
            | Self::Mixed(_)
            | Self::Refused(_)
            | Self::Io { .. } => Errno::IO,
        }
    }
}
