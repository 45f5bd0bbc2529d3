//! The backend traits over the simulated world. Drive N is mounted at `/mnt/N`.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::drive::{Drive, Entry};
use super::encryption::shows_plain_text;
use super::fault::{Fault, Hit};
use super::file::Fate;
use super::hang::Spot;
use super::notices::Listener;
use super::timing::position_of;
use super::world::{Request, State, World, drive_at};
use crate::backend::{
    Directory, File, Hint, Identity, Machine, MountRoot, Open, PAGE_BYTES, Position, Ranges,
    ShardFiles, Shards, Site, Space, Tampering, is_shortage,
};
use crate::crypto::Entropy;
use crate::disk::names;

/// What the product may need beyond its reserve, for the index and one more shard.
const SLACK_BYTES: u64 = 64 << 10;

impl World {
    fn reach(&self, path: &Path, spot: Spot) {
        drive_at(path).into_iter().for_each(|drive| self.hang.pass(drive, spot));
    }
}

impl Entropy for World {
    fn fill_random(&self, bytes: &mut [u8]) -> io::Result<()> {
        self.state().entropy.lock().fill(bytes);
        Ok(())
    }
}

impl Machine for World {
    fn open_directory(&self, path: &Path) -> io::Result<Arc<dyn Directory>> {
        self.reach(path, Spot::OpenDirectory);
        let (drive, mut state) = (drive_at(path).ok_or(Errno::NOENT)?, self.state());
        if state.drives[drive].server.is_some() {
            drop(state);
            return self.open_bucket(drive);
        } else if state.drives[drive].unplugged {
            return Err(Errno::NOENT.into());
        }
        state.admit(drive, Request::Look)?;
        state.handles += 1;
        let found = &state.drives[drive];
        if !found.has_directory && path.ends_with("disk") {
            return Err(Errno::NOENT.into());
        }
        Ok(Arc::new(Opened {
            world: self.clone(),
            drive,
            handle: state.handles,
            session: found.session,
            incarnation: found.incarnation,
        }))
    }

    fn may_follow(&self, _path: &Path, _pool: u64) -> bool {
        !self.state().stores.are_unknown
    }

    fn open_shards(&self, directory: Arc<dyn Directory>, folder: String) -> Arc<dyn Shards> {
        if let Some(shards) = directory.shards(&folder) {
            return shards;
        }
        if directory.store_counts().is_some() {
            return Arc::new(super::posing::Posing(Arc::new(ShardFiles::new(directory, folder))));
        }
        Arc::new(ShardFiles::new(directory, folder))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.reach(path, Spot::CreateDirectory);
        let (drive, mut state) = (drive_at(path).ok_or(Errno::NOENT)?, self.state());
        if state.drives[drive].server.is_some() {
            return Ok(());
        }
        assert!(
            !state.drives[drive].unplugged || state.call.struck,
            "a directory is made on a bare mountpoint"
        );
        state.admit(drive, Request::Change)?;
        state.drives[drive].has_directory |= !state.drives[drive].unplugged;
        Ok(())
    }

    fn site(&self, path: &Path) -> io::Result<Site> {
        let drive = drive_at(path).ok_or(Errno::NOENT)?;
        let mut state = self.state();
        let is_mount = state.drives[drive].server.is_none();
        let root = MountRoot::TOP;
        let bare = Site { device: 0, drive: 0, root, depth: 3, own_mount: false, is_split: false };
        if !state.drives[drive].unplugged || !is_mount {
            let (device, drive) = (drive as u64 + 1, state.device_of(drive) as u64 + 1);
            return Ok(Site { device, drive, depth: 1, own_mount: is_mount, ..bare });
        }
        // The path leads to the root filesystem, or to a bind mount of an empty folder of that.
        if state.features.binds {
            state.tally.add(Hit::BareBind, 1);
            return Ok(Site {
                root: MountRoot(drive as u64 + 1),
                depth: 1,
                own_mount: true,
                ..bare
            });
        }
        state.tally.add(Hit::BareMountpoint, 1);
        Ok(bare)
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        self.reach(path, Spot::Resolve);
        path.to_owned()
    }

    fn hint(&self, path: &Path) -> io::Result<Option<(Hint, PathBuf)>> {
        Ok(self.state().hints.get(path).map(|hint| (*hint, "/hints".into())))
    }

    fn set_hint(&self, path: &Path, hint: Option<Hint>) -> io::Result<()> {
        let hints = &mut self.state().hints;
        hints.remove(path);
        hints.extend(hint.map(|hint| (path.to_owned(), hint)));
        Ok(())
    }

    fn unmounted_above(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        let (drive, state) = (drive_at(path).ok_or(Errno::NOENT)?, self.state());
        let is_unmounted = state.features.fstab
            && state.drives[drive].unplugged
            && state.drives[drive].server.is_none();
        Ok(path.parent().filter(|_| is_unmounted).map(Path::to_owned))
    }

    fn cache_folder(&self) -> Option<PathBuf> {
        self.state().drives.iter().position(|drive| drive.holds_cache).map(super::world::path_of)
    }

    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30) + self.uptime()
    }

    fn uptime(&self) -> Duration {
        let mut state = self.state();
        state.burn_fuel();
        state.clock
    }

    fn random(&self) -> u64 {
        self.state().random.u64(..)
    }

    fn threaded(&self) -> bool {
        self.state().threaded
    }
}

#[derive(Clone)]
struct Opened {
    world: World,
    drive: usize,
    handle: u64,
    session: u32,
    incarnation: u32,
}

impl Opened {
    fn admit(&self, request: Request, what: &str) -> io::Result<MutexGuard<'_, State>> {
        log::trace!("drive {}: {request:?} {what}", self.drive);
        let mut state = self.world.state();
        state.admit(self.drive, request)?;
        if state.drives[self.drive].session != self.session {
            return Err(Errno::IO.into());
        }
        Ok(state)
    }

    fn listener<'a>(&self, drive: &'a mut Drive) -> Option<&'a mut Listener> {
        drive.listener.as_mut().filter(|listener| listener.handle == self.handle)
    }

    /// Works on the directory, in which nothing is to be found once it has been deleted.
    fn with<T>(
        &self,
        request: Request,
        name: &str,
        work: impl FnOnce(&mut Drive) -> io::Result<T>,
    ) -> io::Result<T> {
        let drive = &mut self.admit(request, name)?.drives[self.drive];
        if drive.incarnation != self.incarnation {
            return Err(Errno::NOENT.into());
        }
        work(drive)
    }
}

fn unless_gone<T: Default>(result: io::Result<T>) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(T::default()),
        other => other,
    }
}

impl Directory for Opened {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        let entry = match how {
            Open::Read => self.with(Request::Look, name, |drive| {
                if drive.shut_down { Err(Errno::IO.into()) } else { Ok(drive.find(name)) }
            })?,
            Open::Write => self.with(Request::Change, name, |drive| {
                assert!(!drive.is_linked(name), "{name} is written through a hard link");
                self.listener(drive).into_iter().for_each(|listener| listener.hear_of_write(name));
                drive.create(name, false).map(Some)
            })?,
        };
        let Some(Entry::File(number)) = entry else {
            return Err(Errno::NOENT.into());
        };
        Ok(Arc::new(OpenFile { directory: self.clone(), name: name.to_owned(), number, how }))
    }

    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open(name, Open::Read)
    }

    fn create_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open(name, Open::Write)
    }

    /// As a virtual disk does. It seeks only if its `Timing` says so.
    fn claims_to_spin(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        unless_gone(self.with(Request::Look, name, |drive| Ok(drive.find(name).is_some())))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let listed = self.with(Request::Look, folder, |drive| {
            if drive.shut_down {
                return Err(Errno::IO.into());
            } else if drive.starved && !folder.is_empty() {
                return Err(Errno::NOMEM.into());
            }
            self.listener(drive).into_iter().for_each(|listener| listener.watch(folder));
            drive.list(folder)
        });
        if listed.as_ref().is_err_and(is_shortage) {
            self.world.state().tally.add(Hit::ShortageInListing, 1);
        }
        listed
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.with(Request::Change, folder, |drive| {
            self.listener(drive).into_iter().for_each(|listener| listener.watch(folder));
            drive.create(folder, true).map(drop)
        })
    }

    fn sync_folder(&self, folder: &str) -> io::Result<()> {
        if self.world.state().ails(self.drive, Fault::FailedSync) {
            return Err(Errno::IO.into());
        }
        self.with(Request::Sync, folder, |drive| {
            drive.timing.iter_mut().for_each(|timing| timing.synced_folders.push(folder.into()));
            drive.sync_folder(folder)
        })
    }

    fn remove_file(&self, name: &str) -> io::Result<()> {
        unless_gone(self.with(Request::Change, name, |drive| {
            drive.remove(name);
            Ok(())
        }))
    }

    fn is_hard_linked(&self, name: &str) -> io::Result<bool> {
        unless_gone(self.with(Request::Look, name, |drive| Ok(drive.is_linked(name))))
    }

    fn replace_file(&self, name: &str, successor: &str) -> io::Result<()> {
        self.with(Request::Change, name, |drive| drive.rename(successor, name))
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        unless_gone(self.with(Request::Change, folder, |drive| {
            if !drive.list(folder)?.is_empty() {
                return Err(Errno::NOTEMPTY.into());
            }
            drive.remove(folder);
            Ok(())
        }))
    }

    fn space(&self) -> io::Result<Space> {
        let mut state = self.admit(Request::Look, "space")?;
        let drive = &mut state.drives[self.drive];
        let (space, index) = match drive.find(names::INDEX) {
            Some(Entry::File(number)) => (drive.space(), drive.inode(number).size() as u64),
            _ => (drive.space(), 0),
        };
        state.call.pinched |= space.free < (space.total / 4).min(1 << 20) + index + SLACK_BYTES;
        Ok(space)
    }

    fn is_in_place(&self) -> io::Result<bool> {
        unless_gone(self.with(Request::Look, "place", |_| Ok(true)))
    }

    fn identity(&self, folder: &str) -> io::Result<Identity> {
        let births = self.world.state().features.births;
        self.with(Request::Look, folder, |drive| {
            let (Entry::Folder(inode) | Entry::File(inode)) =
                drive.find(folder).ok_or(Errno::NOENT)?;
            let born = births.then_some(drive.made_at.wrapping_add(inode as u64));
            Ok(Identity { number: (self.drive as u64, inode as u64), born })
        })
    }

    fn check_alive(&self, _: &str, how: Open) -> io::Result<()> {
        let mut state = self.admit(Request::Look, "life")?;
        if state.drives[self.drive].shut_down {
            state.tally.add(Hit::ShutDownSeenIdle, 1);
            return Err(Errno::IO.into());
        } else if state.drives[self.drive].read_only && how == Open::Write {
            state.tally.add(Hit::ReadOnlySeenIdle, 1);
            return Err(Errno::ROFS.into());
        }
        Ok(())
    }

    fn take_tampering(&self) -> io::Result<Vec<Tampering>> {
        let mut state = self.world.state();
        let heard = self.listener(&mut state.drives[self.drive]).map(Listener::take);
        let heard = heard.unwrap_or_default();
        let removals = heard.iter().filter(|heard| matches!(heard, Tampering::Removed(_)));
        state.tally.add(Hit::TamperingHeard, removals.count() as u64);
        Ok(heard)
    }

    fn store_counts(&self) -> Option<crate::backend::StoreCounts> {
        let drive = &self.world.state().drives[self.drive];
        let counts = crate::backend::StoreCounts { puts: drive.changes, ..Default::default() };
        drive.poses_as_bucket.then_some(counts)
    }

    /// Always succeeds, since only one simulated process runs at a time.
    fn try_lock(&self, _: &str) -> io::Result<bool> {
        let state = &mut *self.admit(Request::Look, "lock")?;
        let drive = &mut state.drives[self.drive];
        if state.features.notices && self.listener(drive).is_none() {
            drive.listener = Some(Listener::new(self.handle));
        }
        Ok(true)
    }

    fn unlock(&self) -> io::Result<()> {
        let drive = &mut self.admit(Request::Look, "unlock")?.drives[self.drive];
        drive.listener.take_if(|listener| listener.handle == self.handle);
        Ok(())
    }
}

struct OpenFile {
    directory: Opened,
    name: String,
    number: usize,
    how: Open,
}

impl OpenFile {
    fn admit(&self, request: Request) -> io::Result<(MutexGuard<'_, State>, usize)> {
        assert!(self.how == Open::Write || matches!(request, Request::Look | Request::Read));
        Ok((self.directory.admit(request, &self.name)?, self.directory.drive))
    }

    fn grow(&self, state: &mut State, size: usize) -> io::Result<()> {
        let drive = &mut state.drives[self.directory.drive];
        let size = size.max(drive.inode(self.number).size());
        drive.resize(self.number, size).inspect_err(|_| state.call.pinched = true)
    }
}

impl Ranges for OpenFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        if self.name.contains('/') {
            self.directory.world.intrude();
            self.directory.world.hang.pass(self.directory.drive, Spot::ReadShard);
        }
        let (mut state, drive) = self.admit(Request::Read)?;
        if let Some(reads) = &mut state.reads {
            reads.push((drive, self.name.clone(), offset..offset + buffer.len() as u64));
        }
        if state.drives[drive].starved && self.name.contains('/') {
            return Err(Errno::NOMEM.into());
        }
        if let Some(timing) = &mut state.drives[drive].timing {
            let time = timing.read(&self.name, offset..offset + buffer.len() as u64);
            state.clock += time;
        }
        let inode = state.drives[drive].inode(self.number);
        if !inode.can_read(offset as usize, buffer.len()) {
            return Err(Errno::IO.into());
        }
        Ok(inode.read(buffer, offset as usize))
    }

    fn size(&self) -> io::Result<u64> {
        let (mut state, drive) = self.admit(Request::Look)?;
        Ok(state.drives[drive].inode(self.number).size() as u64)
    }

    fn position(&self) -> io::Result<Option<Position>> {
        self.admit(Request::Look).map(|_| Some(position_of(self.number)))
    }

    fn drop_cache(&self) -> io::Result<()> {
        let (mut state, drive) = self.admit(Request::Look)?;
        state.drives[drive].inode(self.number).evict();
        Ok(())
    }
}

impl File for OpenFile {
    fn write_at(&self, parts: &[&[u8]], offset: u64) -> io::Result<()> {
        let (mut guard, drive) = self.admit(Request::Write)?;
        let (state, mut bytes, offset) = (&mut *guard, parts.concat(), offset as usize);
        log::trace!("  {} bytes at {offset}", bytes.len());
        let is_secret = state.is_encrypted && !names::LABELS.contains(&self.name.as_str());
        assert!(!(is_secret && shows_plain_text(&bytes)), "plain text in {}", self.name);
        state.note(offset as u64 ^ (bytes.len() as u64) << 32);
        state.call.wrote_index |= self.name == names::INDEX;
        state.drives[drive].bytes_asked += bytes.len() as u64;
        // A write that fails may have been done in part.
        let mut result = self.grow(state, offset + bytes.len());
        if result.is_ok() && state.ails(drive, Fault::WriteError) {
            bytes.truncate(state.random.usize(..=bytes.len()));
            result = Err(Errno::IO.into());
        }
        let misdirected = state.ails(drive, Fault::MisdirectedWrite);
        let lost = misdirected || state.ails(drive, Fault::LostWrite);
        let (drive, random) = (&mut state.drives[drive], &mut state.random);
        let inode = drive.inode(self.number);
        bytes.truncate(inode.size().saturating_sub(offset));
        if !inode.prepare_write(offset, bytes.len()) {
            return Err(Errno::IO.into());
        }
        inode.write(&bytes, offset, lost);
        if misdirected && let Some((_, other)) = random.choice(drive.files()) {
            let inode = drive.inode([other, self.number][random.usize(..2)]);
            let sector = random.usize(..=inode.size() / PAGE_BYTES);
            inode.overwrite(&bytes, [offset, sector * PAGE_BYTES][random.usize(..2)]);
        }
        result
    }

    fn sync(&self) -> io::Result<()> {
        if names::JOURNALS.contains(&self.name.as_str()) {
            self.directory.world.hang.pass(self.directory.drive, Spot::SyncJournal);
        }
        let (mut guard, drive) = self.admit(Request::Sync)?;
        let state = &mut *guard;
        let full = self.name == names::INDEX
            && std::mem::take(&mut state.drives[drive].full_at_index_sync);
        let fails = full || state.ails(drive, Fault::FailedSync);
        let inode = state.drives[drive].inode(self.number);
        // As on Linux, what failed to be written counts as clean, and stays in the cache.
        let fate = [Fate::Dropped, Fate::Scattered][state.random.usize(..2)];
        inode.settle(if fails { fate } else { Fate::Kept }, &mut state.random);
        match (fails, inode.deleted) {
            _ if full => Err(Errno::NOSPC.into()),
            (true, _) => Err(Errno::IO.into()),
            (_, true) => Err(Errno::NOENT.into()),
            _ => Ok(()),
        }
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let (mut state, drive) = self.admit(Request::Change)?;
        state.drives[drive].resize(self.number, size as usize)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        self.grow(&mut self.admit(Request::Change)?.0, size as usize)
    }
}
