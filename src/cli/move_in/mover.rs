//! Carries a move out, batch by batch. A batch costs the pool two syncs, however many files it has.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

use super::attributes;
use super::batch::{Batch, Item};
use super::leftovers::Leftovers;
use super::order::{Group, Order, Step};
use super::room::Room;
use super::sites::{Entry, Sites, WORKSHOP};
use super::walk::{Found, Walk};
use super::workshop::{Workshop, allowing};
use crate::backend::{Local, Machine, printable};
use crate::cli::output::{ProgressLine, remark};
use crate::cli::target::{Target, wrong_answer};
use crate::daemon::{Job, Outcome, word};
use crate::error::{Error, Result};
use crate::service::{PoolState, Rooms};

const BATCH_BYTES: u64 = 1 << 30;
const BATCH_STEPS: usize = 8192;
const HEALTH_POLL: Duration = Duration::from_millis(500);

/// Waits out a repair or a check, and refuses a pool that is not healthy then.
pub(super) fn require_health(pool: &Target) -> Result<()> {
    for round in 0_u64.. {
        let status = pool.status()?;
        let trouble = match status.state {
            _ if status.read_only => "read-only".into(),
            PoolState::Healthy => break,
            PoolState::Repairing => {
                if round == 4 {
                    remark("Waiting until the pool has been checked and repaired.");
                }
                std::thread::sleep(HEALTH_POLL);
                continue;
            }
            other => word(other),
        };
        return Err(Error::Refused(format!(
            "the pool is {trouble}, and only a healthy pool is trusted with the only copy: see `detfs status`, and then run this again"
        )));
    }
    Ok(())
}

pub(super) fn measure(pool: &Target) -> Result<Rooms> {
    match pool.run(Job::Rooms)? {
        Outcome::Rooms(rooms) => Ok(rooms),
        _ => Err(wrong_answer()),
    }
}

/// What a move has done.
#[derive(Default)]
pub(super) struct Report {
    pub(super) files: u64,
    pub(super) bytes: u64,
    pub(super) leftovers: Leftovers,
}

struct Mover<'a> {
    sites: &'a Sites,
    pool: &'a Target,
    workshop: Workshop<'a>,
    room: Room,
    batch: Batch,
    items: Vec<Item>,
    /// What the batch may still take. It holds both copies of its files, so it gets only half of
    /// the room that there was when it began.
    bytes_left: u64,
    steps_left: usize,
    progress: (ProgressLine, u64),
    report: Report,
}

pub(super) fn in_pool(sites: &Sites) -> impl Fn(io::Error) -> Error {
    |error| {
        Error::io(
            format!("cannot go on in {}", printable(&sites.destination.path.join(WORKSHOP))),
            error,
        )
    }
}

/// Moves all that can be moved. `total` is the data that this is expected to be.
pub(super) fn move_all(sites: &Sites, pool: &Target, room: Room, total: u64) -> Result<Report> {
    adopt_top(sites).map_err(in_pool(sites))?;
    let workshop = Workshop::open(&sites.destination).map_err(in_pool(sites))?;
    // A view may remember that it lacked the workshop, but not a name that nobody has asked for.
    let mark = format!("{WORKSHOP}.{:016x}", Local.random());
    let refused = workshop.while_marked(&mark, || sites.refuse_views(&mark));
    if let Err(error) = refused.map_err(in_pool(sites))? {
        return workshop.close(false).map_err(in_pool(sites)).and(Err(error));
    }
    let mut mover = Mover {
        sites,
        pool,
        workshop,
        bytes_left: BATCH_BYTES.min(room.free() / 2),
        room,
        batch: Batch::default(),
        items: Vec::new(),
        steps_left: BATCH_STEPS,
        progress: (ProgressLine::new(true), total),
        report: Report::default(),
    };
    mover.follow(Order::new(sites))?;
    let Mover { workshop, mut report, .. } = mover;
    prune(sites, &mut report.leftovers);
    workshop
        .close(report.leftovers.count == 0)
        .and_then(|()| sync(sites))
        .map_err(in_pool(sites))?;
    Ok(report)
}

/// Gives a destination that is empty the attributes of the first source, as far as this user may.
fn adopt_top(sites: &Sites) -> io::Result<()> {
    let (from, to) = (&sites.sources[0].tree.path, &sites.destination.path);
    if to.read_dir()?.next().is_some() {
        return Ok(());
    }
    allowing(ErrorKind::PermissionDenied, attributes::copy(from, &from.metadata()?, to))
}

/// An `fsync` of anything in a pool makes all changes to it durable.
fn sync(sites: &Sites) -> io::Result<()> {
    Ok(rustix::fs::fsync(sites.destination.root())?)
}

impl Mover<'_> {
    fn follow(&mut self, mut order: Order<'_>) -> Result<()> {
        let sites = self.sites;
        while let Some(step) = order.next(&self.room) {
            match step {
                Step::Folder(entry) => {
                    if let Err(error) = self.make_folder(&entry.relative) {
                        order.skip_folder(&entry);
                        self.report.leftovers.add(
                            sites,
                            &entry,
                            format!("cannot copy it: {error}"),
                        );
                    }
                }
                Step::Move(group) => self.copy(&group)?,
                Step::Leave(entry, why) => self.report.leftovers.add(sites, &entry, why),
                Step::NoRoom(group) => (group.names.iter()).for_each(|name| {
                    self.report.leftovers.add(sites, name, "the pool has no room for it")
                }),
            }
            self.steps_left = self.steps_left.saturating_sub(1);
            if self.steps_left == 0 {
                self.finish_batch()?;
            }
        }
        self.finish_batch()
    }

    /// Makes a directory like that of the first source which has it, as mergerfs shows it.
    fn make_folder(&mut self, relative: &Path) -> io::Result<()> {
        if self.sites.destination.look(relative)?.is_some() {
            return Ok(());
        }
        for source in &self.sites.sources {
            let Some(found) = source.tree.look(relative)?.filter(|found| found.is_dir()) else {
                continue;
            };
            let copy = self.workshop.new_copy();
            DirBuilder::new().mode(0o700).create(&copy)?;
            attributes::copy(&source.tree.at(relative)?, &found, &copy)?;
            self.room.fill(0, 1);
            return self.workshop.publish(&copy, relative);
        }
        Err(ErrorKind::NotFound.into())
    }

    fn copy(&mut self, group: &Group) -> Result<()> {
        if group.bytes > self.bytes_left && !self.items.is_empty() {
            self.finish_batch()?;
        }
        group.apply_to(&mut self.room, self.sites);
        for name in &group.names {
            let mut on_copied = |bytes| {
                self.bytes_left = self.bytes_left.saturating_sub(bytes);
                self.report.bytes += bytes;
                self.progress.0.show_own("move-in", self.report.bytes, self.progress.1);
            };
            match self.batch.copy(self.sites, &mut self.workshop, name, &mut on_copied) {
                Ok(item) => self.items.push(item),
                Err(error) => self.report.leftovers.add(self.sites, name, error),
            }
        }
        self.steps_left = self.steps_left.saturating_sub(group.names.len() - 1);
        Ok(())
    }

    fn finish_batch(&mut self) -> Result<()> {
        let (sites, leftovers) = (self.sites, &mut self.report.leftovers);
        let (mut batch, mut items) =
            (std::mem::take(&mut self.batch), std::mem::take(&mut self.items));
        self.pool.run(Job::Seal)?;
        items.retain_mut(|item| {
            let published = batch.publish(sites, &mut self.workshop, item);
            published.map_err(|error| leftovers.add(sites, &item.entry, error)).is_ok()
        });
        self.workshop.restore_times().and_then(|()| sync(sites)).map_err(in_pool(sites))?;
        // That sync may have reached only metadata-only disks, which is too little to delete by.
        self.pool.run(Job::Seal)?;
        require_health(self.pool)?;
        for item in &items {
            match batch.delete_source(sites, &self.workshop, item) {
                Ok(()) => self.report.files += 1,
                Err(error) => leftovers.add(sites, &item.entry, error),
            }
        }
        // btrfs and XFS show the space of deleted files as free only after a sync.
        for (place, source) in sites.sources.iter().enumerate() {
            if items.iter().any(|item| item.entry.source == place) {
                let failed = |error: rustix::io::Errno| {
                    Error::io(format!("cannot sync {}", printable(&source.tree.path)), error.into())
                };
                rustix::fs::syncfs(source.tree.root()).map_err(failed)?;
            }
        }
        self.room = Room::new(&measure(self.pool)?, sites);
        (self.bytes_left, self.steps_left) = (BATCH_BYTES.min(self.room.free() / 2), BATCH_STEPS);
        Ok(())
    }
}

/// Deletes the sources' directories that are empty now and that the pool has. If nothing was
/// knowingly left behind, whatever else is there has come meanwhile, and is added to `leftovers`.
fn prune(sites: &Sites, leftovers: &mut Leftovers) {
    let was_complete = leftovers.count == 0;
    let remove = |entry: &Entry| {
        if !sites.destination.look(&entry.relative)?.is_some_and(|found| found.is_dir()) {
            return Ok(());
        }
        let removed = fs::remove_dir(&*sites.tree_of(entry).at(&entry.relative)?);
        allowing(ErrorKind::DirectoryNotEmpty, removed)
    };
    for found in (0..sites.sources.len()).flat_map(|source| Walk::new(sites, source)) {
        match found {
            Found::FolderEnd(entry) => {
                if let Err(error) = remove(&entry) {
                    leftovers.add(sites, &entry, format!("cannot delete it: {error}"));
                }
            }
            Found::File(entry, _) if was_complete => {
                leftovers.add(sites, &entry, "it is new since the move began")
            }
            Found::Obstacle(entry, why) if was_complete => leftovers.add(sites, &entry, why),
            _ => {}
        }
    }
}
