//! Changes to the roster. Each takes effect in memory, and is durable with the next epoch.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disks::Disks;
use super::status::{Absence, MemberStatus};
use crate::backend::{Executor, Machine, Space, is_url, place, printable};
use crate::code::Geometry;
use crate::disk::bare::{refuse_bare, set_hint};
use crate::disk::blank::{claim, examine_or_fail, require_blank, require_size, space_at, unusable};
use crate::disk::device::{Disk, ServiceState};
use crate::disk::format::{DiskId, DiskKind, MEMBERS_MAX, Member, MemberState, names};
use crate::disk::probe::{Content, Found, check_distinct};
use crate::error::{Error, Result};

impl Disks {
    /// Checks that a path can become a new disk, and tells how much room it would bring.
    pub(crate) fn appraise(&self, path: &Path) -> Result<Space> {
        let members = self.members();
        let mut resolved: Vec<PathBuf> =
            members.iter().map(|member| self.resolve_member(member)).collect();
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
        if let Some((new, old)) = resolved.split_last() {
            let away = members.iter().zip(old).filter(|(member, _)| member.disk.is_none());
            let state = self.state.read();
            let bare = away.into_iter().find_map(|(member, own)| {
                let known =
                    state.roster.member(member.id).filter(|known| known.path() == member.path)?;
                known.bare_mountpoint_of(own, new, found.site)
            });
            if let Some(point) = bare {
                return Err(Error::Refused(format!(
                    "nothing is mounted at {}, where a disk of this pool was, so {} would be made on the filesystem beneath: mount a disk there first",
                    printable(point),
                    printable(path)
                )));
            }
        }
        let space = self.at(path, space_at)?;
        require_size(path, space).map(|()| space)
    }

    /// Runs a job on a path that a command names. It has a timeout, because the caller holds the
    /// pool's locks and the path may hang.
    fn at<T: Send + 'static>(
        &self,
        path: &Path,
        job: impl FnOnce(&dyn Machine, &Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (machine, owned) = (Arc::clone(&self.machine), path.to_owned());
        let executor = Executor::new(machine.threaded(), self.timeout);
        let done = executor.start(move || Ok(job(&*machine, &owned))).wait();
        done.map_err(|error| Error::io(format!("cannot reach {}", printable(path)), error))?
    }

    fn resolve(&self, path: &Path) -> Result<PathBuf> {
        self.at(path, |machine, path| Ok(machine.resolve(path)))
    }

    /// A member's path with its links followed, or as it is if the disk hangs or cannot be reached.
    fn resolve_member(&self, member: &MemberStatus) -> PathBuf {
        let answering = member.absence != Some(Absence::Hung);
        answering
            .then(|| self.resolve(&member.path).ok())
            .flatten()
            .unwrap_or_else(|| place(&member.path))
    }

    /// The member that is, or was last, at a path.
    pub(crate) fn member_at(&self, path: &Path) -> Result<MemberStatus> {
        let members = self.members();
        if let Some(member) = members.iter().find(|member| member.path == path) {
            return Ok(member.clone());
        }
        let resolved = self.resolve(path)?;
        let found = members.into_iter().find(|member| self.resolve_member(member) == resolved);
        found.ok_or_else(|| {
            Error::Refused(format!(
                "{} is not a disk of this pool: `detfs status` lists them",
                printable(path)
            ))
        })
    }

    /// A directory is unused if it is blank, or holds only the label of an `add` that was cut off.
    /// Another copy of the pool gives its next disk the same id. That disk is told apart by its
    /// shards, or by an epoch that this copy never had.
    fn require_unused(&self, path: &Path, found: &Found) -> Result<()> {
        let next = self.state.read().roster.next_disk;
        let (written, directory) = match (&found.content, &found.directory) {
            (&Content::Disk { pool, id, written, .. }, Some(directory))
                if (pool, id) == (self.pool, next) =>
            {
                (written, Arc::clone(directory))
            }
            _ => return require_blank(path, found),
        };
        let folder = names::shards(self.pool, next);
        let has_shards = self.at(path, move |machine, path| {
            let folders = machine.open_shards(directory, folder).list("");
            folders.map(|folders| !folders.is_empty()).map_err(|error| unusable(path, error))
        })?;
        if has_shards || written.is_some_and(|epoch| !self.descends_from(next, epoch)) {
            return Err(Error::Refused(format!(
                "{} holds a disk of another copy of this pool, perhaps with newer data: give an empty {}",
                printable(path),
                if is_url(path) { "prefix" } else { "directory" }
            )));
        }
        Ok(())
    }

    /// Makes a directory a new member, and a candidate for service. The pool counts on it only once
    /// it is in service, since a crash before then would otherwise cost a disk's worth of
    /// redundancy.
    pub(crate) fn enlist(&self, path: &Path, kind: DiskKind, replaces: bool) -> Result<DiskId> {
        let mut slots = self.slots.lock();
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
        state.roster.members.push(Member {
            state: MemberState::Vacated,
            kind,
            ..Member::new(id, path, found.site, false)
        });
        drop(state);
        self.add_slot(&mut slots, path, id, found);
        self.warn_of_shared_devices();
        Ok(id)
    }

    /// Attaches a blank directory as the disk of a member that is away. The user asked for this
    /// path, so it is used even if it looks like a bare mountpoint.
    pub(crate) fn repair_at(&self, id: DiskId, path: &Path) -> Result<()> {
        let mut slots = self.slots.lock();
        require_blank(path, &self.at(path, examine_or_fail)?)?;
        if self.get(id).is_some() {
            return Ok(());
        }
        let found = self.at(path, claim)?;
        require_blank(path, &found)?;
        self.add_slot(&mut slots, path, id, found);
        self.warn_of_shared_devices();
        Ok(())
    }

    /// Whether a disk with no complete index may have been on its way into service when the
    /// pool stopped: it is a new member, or has no shard.
    pub(crate) fn may_be_unfinished(&self, disk: &Arc<Disk>) -> bool {
        let state = self.state.read().roster.member(disk.id).map(|member| member.state);
        let has_no_shard = || match disk.read_shards(|shards| shards.list("")).wait() {
            Ok(folders) => folders.is_empty(),
            Err(error) => error.kind() == std::io::ErrorKind::NotFound,
        };
        state == Some(MemberState::Vacated) || (disk.kind == DiskKind::Data && has_no_shard())
    }

    pub(crate) fn set_state(&self, id: DiskId, state: MemberState) {
        if let Some(member) = self.state.write().roster.member_mut(id) {
            member.state = state;
        }
        self.note_change();
    }

    pub(crate) fn set_geometry(&self, geometry: Geometry) {
        self.state.write().roster.geometry = geometry;
        self.note_change();
    }

    /// Drops a member that no stripe names. Returns its disk, to be erased once that is durable.
    /// The voters must have the whole journal.
    pub(crate) fn dismiss(&self, id: DiskId) -> Option<Arc<Disk>> {
        let mut slots = self.slots.lock();
        slots.retain(|slot| slot.member != Some(id));
        let mut state = self.state.write();
        state.roster.members.retain(|member| member.id != id);
        state.roster.quick_disks.retain(|quick| *quick != id);
        state.away.remove(&id);
        self.doubts().forget(id);
        let disk = state.present.remove(&id).inspect(|disk| disk.set_state(ServiceState::Idle));
        self.note_change();
        disk
    }

    /// Deletes what detfs put on a disk that is no member. The labels go last, so that until then
    /// the directory says what it is.
    pub(crate) fn erase(&self, disk: &Arc<Disk>) {
        let erased = (|| {
            let (machine, path) = (Arc::clone(&self.machine), disk.at.path.clone());
            let unhinted = disk.write(move |_| {
                set_hint(&*machine, &path, None);
                Ok(())
            });
            unhinted.wait()?;
            for folder in disk.write_shards(|shards| shards.list("")).wait()? {
                let emptied = disk.write_shards(move |shards| {
                    let names = shards.list(&folder)?;
                    names.iter().try_for_each(|name| shards.delete(&format!("{folder}/{name}")))?;
                    shards.delete_folder(&folder)
                });
                emptied.wait()?;
            }
            let top = disk.at.shards_folder.clone();
            let rest = disk.write(move |directory| {
                // A locked label must be closed before it is deleted, but a bucket's lease is
                // needed to the end.
                let is_bucket = directory.store_counts().is_some();
                if !is_bucket {
                    directory.unlock()?;
                }
                directory.remove_folder(&top)?;
                names::FILES.iter().try_for_each(|name| directory.remove_file(name))?;
                if is_bucket { directory.unlock() } else { directory.sync_folder("") }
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
