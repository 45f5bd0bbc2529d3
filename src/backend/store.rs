//! The trait that all requests to an object store cross.

use std::io;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// The objects under one prefix of a bucket. Keys are relative to that prefix.
///
/// A call retries what may pass, so an error is final. A `put` or `delete` that failed may have
/// been applied all the same, or may yet be, and so may an earlier attempt of one that succeeded.
/// `NotFound` means only that the bucket answered and has no such object: see `Refusal`.
pub(crate) trait Store: Send + Sync {
    /// Fills `buffer` from `offset` as far as the object goes, which may be not at all.
    fn get_range(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<Got>;
    /// All of a small object. One of more than `limit_bytes` is an `InvalidData` error.
    fn get(&self, key: &str, limit_bytes: usize) -> io::Result<(Vec<u8>, Got)>;
    /// Stores `parts`, one after another, as the whole object. Readers see all of it or none.
    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()>;
    /// Succeeds if the object is gone already.
    fn delete(&self, key: &str) -> io::Result<()>;
    /// One page of the keys that begin with `prefix`. `from` is the `next` of the page before.
    fn list(&self, prefix: &str, depth: Depth, from: Option<&str>) -> io::Result<Page>;
    /// What was sent and received, retries included. Does no I/O.
    fn counts(&self) -> StoreCounts;
}

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Got {
    /// How many bytes were read.
    pub(crate) length: usize,
    /// The size of the whole object, if the server said.
    pub(crate) size: Option<u64>,
}

/// How far below its prefix a listing goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Keys with a further `/` are summed up as folders.
    Folder,
    All,
}

/// Part of a listing. Names are relative to its prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Page {
    pub(crate) objects: Vec<Object>,
    /// Without their closing `/`. Some servers go on listing a folder that has become empty.
    pub(crate) folders: Vec<String>,
    /// Absent on the last page.
    pub(crate) next: Option<String>,
    /// The time by the server's clock, to the second.
    pub(crate) now: SystemTime,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Object {
    pub(crate) name: String,
    pub(crate) size: u64,
    /// When it was put, by the server's clock.
    pub(crate) modified: SystemTime,
}

/// The requests made of a store, and the bytes of their bodies. It is part of the JSON of `status`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoreCounts {
    pub(crate) gets: u64,
    pub(crate) puts: u64,
    pub(crate) lists: u64,
    pub(crate) deletes: u64,
    /// How many of all those were second or later attempts.
    pub(crate) retries: u64,
    pub(crate) bytes_received: u64,
    pub(crate) bytes_sent: u64,
}

/// Why a disk, most often a store, cannot be used until its owner does something. It is never taken
/// for an empty disk. Each text names the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    /// There are no credentials, or the server does not accept them.
    #[error("{0}")]
    Key(String),
    #[error("{0}")]
    NoBucket(String),
    #[error("{0}")]
    Clock(String),
    /// The URL, the region or the server's certificate is wrong.
    #[error("{0}")]
    Address(String),
    /// A file or folder of a local disk is a symbolic link.
    #[error(
        "{0} in it is a symbolic link, which is never followed: put what it points to in its place"
    )]
    Link(String),
}

impl Refusal {
    pub(crate) fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        Self::other(refusal)
    }
}

impl StoreCounts {
    /// Combines each count with the same count of `other`.
    pub(crate) fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            gets: with(self.gets, other.gets),
            puts: with(self.puts, other.puts),
            lists: with(self.lists, other.lists),
            deletes: with(self.deletes, other.deletes),
            retries: with(self.retries, other.retries),
            bytes_received: with(self.bytes_received, other.bytes_received),
            bytes_sent: with(self.bytes_sent, other.bytes_sent),
        }
    }
}
