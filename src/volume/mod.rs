//! Files and directories with POSIX meaning, usable without mounting.
//!
//! Permissions are the caller's to check. Every operation that changes something is one
//! transaction, or a row of them that each leave a valid tree. Nothing here starts a thread:
//! whoever needs a stripe sealed or a checkpoint made does it, unless a background thread has.

mod acl;
mod attributes;
mod commit;
mod compact;
mod create;
mod extents;
mod holds;
mod lifecycle;
mod names;
mod read;
mod reclaim;
mod rename;
mod room;
mod settings;
mod write;
mod xattr;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::Mutex;
use rustix::io::Errno;

pub(crate) use attributes::{Attributes, Changes, InGroup, Kind};
pub(crate) use commit::{Commit, Ticker};
pub(crate) use compact::Urgency;
pub(crate) use create::NewFile;
pub(crate) use names::NAME_MAX_BYTES;
pub(crate) use read::Seek;
pub(crate) use rename::Replace;
pub(crate) use settings::{Access, AccessTimes, Atime, Settings};
pub(crate) use write::Allocate;
pub(crate) use xattr::SetXattr;

use crate::disk::{Disk, DiskId, Disks, Generation, Space};
use crate::error::{Error, Result};
use crate::meta::{Inode, InodeId, Meta, Time, Totals, Transaction, View};
use crate::stripe::{ShardName, Staging, Store, StripeId};

pub(crate) struct Volume {
    pub(crate) disks: Arc<Disks>,
    pub(crate) store: Store,
    pub(crate) meta: Meta,
    pub(crate) settings: Settings,
    pub(crate) access_times: Mutex<AccessTimes>,
    staging: Staging,
    /// The generation this mount began with.
    mount: Generation,
    /// Held from appending data until the record that points to it is made, and while a commit
    /// gathers that data. It guards the count that turns the disks' roles.
    appender: Mutex<usize>,
    /// Every stripe below this is staged, sealed or gone.
    next_stripe: AtomicU64,
    holds: holds::Holds,
    /// Each reader holds a copy, so that shards are deleted only when no reader can want them.
    readers: Mutex<Arc<()>>,
    /// Shards that no record names any more, to be deleted once that is durable.
    doomed: Mutex<Vec<(DiskId, ShardName)>>,
    /// Held while shards are deleted.
    freeing: Mutex<()>,
    /// Held while compacting. It guards the stripes that could not be emptied.
    compacting: Mutex<BTreeSet<StripeId>>,
    full: AtomicBool,
    /// The index is near the most that the format allows.
    index_full: AtomicBool,
    /// The reserve of the smallest disk, as last measured.
    least_reserve: AtomicU64,
    closed: AtomicBool,
    /// How many shortages and changes among the disks `watch` has acted on.
    changes_seen: AtomicU64,
    /// Count the users' requests, so that background work can stand back.
    reads: AtomicU64,
    writes: AtomicU64,
}

/// What an operation does to the space in use.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Growth {
    Grows,
    /// It must work on a full pool.
    Neutral,
}

impl Volume {
    pub(crate) fn now(&self) -> Time {
        self.disks.machine.now().into()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Fails unless changes can be made durable at present.
    pub(crate) fn require_writable(&self) -> Result<()> {
        if self.is_closed() {
            Err(Error::Closed)
        } else if !self.disks.is_writable() {
            Err(Error::ReadOnly)
        } else {
            self.disks.require_quorum(Disk::is_in_service)
        }
    }

    /// Lets a change begin. A caller that outruns the disks waits here.
    fn admit(&self, growth: Growth) -> Result<()> {
        self.require_writable()?;
        if growth == Growth::Grows {
            self.require_index_room()?;
            if self.full.load(Relaxed) && !self.make_room(0)? {
                return Err(Error::NoSpace);
            }
        }
        let (held, limit) = (self.meta.backlog().overlay_bytes, self.overlay_limit());
        match (held > limit).then(|| self.commit(Commit::Relieve)) {
            // Deleting is the way out of a checkpoint that finds no room.
            Some(Err(Error::NoSpace))
                if growth == Growth::Neutral && held < 2 * self.settings.limits.overlay_bytes =>
            {
                Ok(())
            }
            other => other.unwrap_or(Ok(())),
        }
    }

    /// A transaction. One that begins after `close` has taken its last look must fail.
    fn update<T>(&self, change: impl FnOnce(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.meta.update(
            |transaction| {
                if self.is_closed() { Err(Error::Closed) } else { change(transaction) }
            },
        )
    }

    /// A transaction for a user.
    fn change<T>(
        &self,
        growth: Growth,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.writes.fetch_add(1, Relaxed);
        self.admit(growth)?;
        self.update(change)
    }

    /// A transaction for background work.
    pub(crate) fn maintain<T>(
        &self,
        change: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        self.admit(Growth::Neutral)?;
        self.update(change)
    }

    /// How many requests users have made that read, and that write.
    pub(crate) fn activity(&self) -> (u64, u64) {
        (self.reads.load(Relaxed), self.writes.load(Relaxed))
    }

    pub(crate) fn totals(&self) -> Result<Totals> {
        self.meta.read(|view| Ok(view.get(&())?.unwrap_or_default()))
    }

    /// Size and free space in user bytes.
    pub(crate) fn space(&self) -> Space {
        self.store.usable()
    }
}

fn inode(view: &View<'_>, id: InodeId) -> Result<Inode> {
    view.get(&id)?.ok_or(Errno::STALE.into())
}
