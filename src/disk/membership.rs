//! Changes to the roster. Each takes effect in memory, and is durable with the next epoch.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::backend::{Machine, Space};
use super::bare::{refuse_bare, set_hint};
use super::create::{claim, examine_or_fail, require_blank, require_size, space_at};
use super::examine::{Content, Found, check_distinct};
use super::ids::DiskId;
use super::names;
use super::paths::printable;
use super::pool::{Absence, Disks, Seat};
use super::present::Disk;
use super::roster::{MEMBERS_MAX, Member, Role};
use super::runner::Runner;
use crate::code::Geometry;
use crate::error::{Error, Result};

impl Disks {
    /// Checks that a path can become a new disk, and tells how much room it would bring.
    pub(crate) fn appraise(&self, path: &Path) -> Result<Space> {
        let seats = self.seats();
        let mut resolved: Vec<PathBuf> = seats.iter().map(|seat| self.resolve_seat(seat)).collect();
        resolved.push(self.resolve(path)?);
        if let Some((new, old)) = resolved.split_last()
            && old.contains(new)
        {
            return Err(Error::Refused(format!(
                "{} is a disk of this pool already",
                printable(path)
            )));
        }
        check_distinct(resolved.iter().map(PathBuf::as_path))?;
        let found = self.at(path, examine_or_fail)?;
        self.require_unused(path, &found)?;
        self.at(path, refuse_bare)?;
        let space = self.at(path, space_at)?;
        require_size(path, space).map(|()| space)
    }

    /// Works on a path that a command names, with a timeout: the caller holds the pool's locks.
    fn at<T: Send + 'static>(
        &self,
        path: &Path,
        job: fn(&dyn Machine, &Path) -> Result<T>,
    ) -> Result<T> {
        let (machine, owned) = (Arc::clone(&self.machine), path.to_owned());
        let runner = Runner::new(machine.threaded(), self.timeout);
        let done = runner.start(move || Ok(job(&*machine, &owned))).wait();
        done.map_err(|error| Error::io(format!("cannot reach {}", printable(path)), error))?
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        self.at(path, |machine, path| Ok(machine.resolve(path)))
    }

    /// The path of a member that does not answer has to stand for itself.
    fn resolve_seat(&self, seat: &Seat) -> PathBuf {
        let answering = seat.absence != Some(Absence::Hung);
        answering
            .then(|| self.resolve(&seat.path).ok())
            .flatten()
            .unwrap_or_else(|| seat.path.clone())
    }

    /// The member that is, or was last, at a path.
    pub(crate) fn member_at(&self, path: &Path) -> Result<Seat> {
        let seats = self.seats();
        if let Some(seat) = seats.iter().find(|seat| seat.path == path) {
            return Ok(seat.clone());
        }
        let resolved = self.resolve(path)?;
        let found = seats.into_iter().find(|seat| self.resolve_seat(seat) == resolved);
        found.ok_or_else(|| {
            Error::Refused(format!(
                "{} is not a disk of this pool: `detfs status` lists them",
                printable(path)
            ))
        })
    }

    /// A directory is unused if it is blank, or holds only the label of an `add` that was cut off.
    fn require_unused(&self, path: &Path, found: &Found) -> Result<()> {
        match found.content {
            Content::Disk { pool, id, .. }
                if pool == self.pool && id == self.state.read().roster.next_disk =>
            {
                Ok(())
            }
            _ => require_blank(path, found),
        }
    }

    /// Makes a directory a new member, and a candidate for service. The pool counts on it only
    /// once it is in service, or a crash in between would cost a disk's worth of redundancy.
    pub(crate) fn enlist(&self, path: &Path, replaces: bool) -> Result<DiskId> {
        let mut bays = self.bays.lock();
        let (count, id) = {
            let roster = &self.state.read().roster;
            (roster.members.len(), roster.next_disk)
        };
        let next = id.0.checked_add(1).filter(|_| count < MEMBERS_MAX + usize::from(replaces));
        let next = next.ok_or_else(|| {
            Error::Refused(format!("a pool holds at most {MEMBERS_MAX} disks: remove one first"))
        })?;
        let found = self.at(path, claim)?;
        self.require_unused(path, &found)?;
        let mut state = self.state.write();
        state.roster.next_disk = DiskId(next);
        state
            .roster
            .members
            .push(Member { role: Role::Vacated, ..Member::new(id, path, found.site, false) });
        drop(state);
        self.add_bay(&mut bays, path, id, found);
        self.warn_of_shared_devices();
        Ok(id)
    }

    /// Takes the user's word that a blank directory is where a member that is away belongs, even
    /// if it looks like a bare mountpoint.
    pub(crate) fn rebuild_at(&self, id: DiskId, path: &Path) -> Result<()> {
        let mut bays = self.bays.lock();
        require_blank(path, &self.at(path, examine_or_fail)?)?;
        if self.get(id).is_some() {
            return Ok(());
        }
        let found = self.at(path, claim)?;
        require_blank(path, &found)?;
        self.add_bay(&mut bays, path, id, found);
        self.warn_of_shared_devices();
        Ok(())
    }

    pub(crate) fn set_role(&self, id: DiskId, role: Role) {
        if let Some(member) = self.state.write().roster.member_mut(id) {
            member.role = role;
        }
        self.changes.fetch_add(1, SeqCst);
    }

    pub(crate) fn set_geometry(&self, geometry: Geometry) {
        self.state.write().roster.geometry = geometry;
        self.changes.fetch_add(1, SeqCst);
    }

    /// Drops a member that no stripe names. Returns its disk, to be erased once that is durable.
    pub(crate) fn dismiss(&self, id: DiskId) -> Option<Arc<Disk>> {
        let mut bays = self.bays.lock();
        bays.retain(|bay| bay.member != Some(id));
        let mut state = self.state.write();
        state.roster.members.retain(|member| member.id != id);
        state.away.remove(&id);
        self.doubts.forget(id);
        let disk = state.present.remove(&id).inspect(|disk| disk.in_service.store(false, SeqCst));
        self.changes.fetch_add(1, SeqCst);
        disk
    }

    /// Deletes what detfs put on a disk that is no member. The labels go last, so that until then
    /// the directory says what it is.
    pub(crate) fn erase(&self, disk: &Arc<Disk>) {
        let erased = (|| {
            let (machine, path) = (Arc::clone(&self.machine), disk.path.clone());
            let unhinted = disk.write(move |_| {
                set_hint(&*machine, &path, None);
                Ok(())
            });
            unhinted.wait()?;
            let top = disk.shards.clone();
            let folders = disk.write(move |directory| {
                if directory.exists(&top)? { directory.list(&top) } else { Ok(Vec::new()) }
            });
            for folder in folders.wait()? {
                let folder = format!("{}/{folder}", disk.shards);
                let emptied = disk.write(move |directory| {
                    directory
                        .list(&folder)?
                        .iter()
                        .try_for_each(|name| directory.remove_file(&format!("{folder}/{name}")))?;
                    directory.remove_folder(&folder)
                });
                emptied.wait()?;
            }
            let top = disk.shards.clone();
            let rest = disk.write(move |directory| {
                directory.unlock()?;
                directory.remove_folder(&top)?;
                names::FILES.iter().try_for_each(|name| directory.remove_file(name))?;
                directory.sync_folder("")
            });
            rest.wait()
        })();
        if let Err(error) = erased {
            log::warn!(
                "{} is no longer in the pool, but could not be emptied: {error}",
                disk.name()
            );
        }
    }
}
