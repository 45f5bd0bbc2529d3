//! Drives that are object stores, and the machine as those see it.
//!
//! Such a drive keeps each object as a file named by its key, so that most faults apply to it as
//! they are. On top of those it may lose a reply, apply a request late or twice, and give short
//! pages. It enforces no conditions.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::drive::{Drive, Entry};
use super::encryption::shows_plain_text;
use super::fault::{Fault, Hit, StoreHit};
use super::file::Inode;
use super::server::{Late, Server, file_of, is_lease};
use super::world::{Event, Request, State, World};
use crate::backend::bucket::{
    self, FULL_PAUSE, Host, LEASE_DEFAULT, LocalLock, Options, SETTLING_TIME,
};
use crate::backend::{Depth, Directory, Got, Object, Page, Store, StoreCounts};
use crate::disk::names;
use crate::lock::as_another_process;

/// So large that no seed fills it.
const STORE_BYTES: u64 = 256 << 20;
/// For how long a server accepts a signed request.
const EXPIRY: Duration = Duration::from_secs(60);

impl State {
    /// A blank drive, which may be a store.
    pub(super) fn new_drive(&mut self, size: u64) -> Drive {
        let random = &mut self.stores.random;
        if random.u8(..4) >= self.stores.share {
            return Drive::new(size);
        }
        let server = Server {
            is_sized: random.bool(),
            page_keys: (random.u8(..4) == 0).then(|| random.usize(2..20)),
            repeats: random.bool().then(|| 4 << random.u8(..5)),
            ..Server::default()
        };
        Drive::of_server(STORE_BYTES, server)
    }

    pub(super) fn server(&mut self, drive: usize) -> &mut Server {
        self.drives[drive].server.as_mut().expect("the drive is a store")
    }

    pub(super) fn store_time(&self) -> Duration {
        self.clock + self.stores.ahead
    }

    fn apply(&mut self, drive: usize, key: &str, bytes: Option<&[u8]>) -> io::Result<()> {
        match bytes {
            Some(bytes) => self.drives[drive].put_object(key, bytes)?,
            None => self.drives[drive].delete_object(key),
        }
        let now = self.store_time();
        self.server(drive).modified.insert(key.to_owned(), now);
        self.server(drive).modified.retain(|own, _| bytes.is_some() || own != key);
        Ok(())
    }

    /// Applies one in `rarity` of the requests that are on their way, unless they have expired.
    pub(super) fn deliver(&mut self, drive: usize, rarity: u8) {
        for late in std::mem::take(&mut self.server(drive).late) {
            if self.store_time() > late.sent + EXPIRY {
                continue;
            } else if self.stores.random.u8(..rarity) > 0 {
                self.server(drive).late.push(late);
                continue;
            }
            log::debug!("drive {drive}: a request for {} arrives late", late.key);
            let is_new = self.drives[drive].find(&late.key).is_none();
            self.server(drive).has_strays |= is_new && late.key.contains("shards");
            let hit = if late.bytes.is_some() { StoreHit::LatePut } else { StoreHit::LateDelete };
            if self.apply(drive, &late.key, late.bytes.as_deref()).is_ok() {
                self.tally.add(Hit::Store(hit), 1);
            }
        }
    }
}

/// One store, as one process of one machine reaches it.
#[derive(Clone)]
struct Client {
    world: World,
    drive: usize,
    process: u64,
}

/// How many requests are left before the process pauses, and what happens meanwhile.
type Pause = (u64, Box<dyn FnOnce()>);

thread_local! {
    static PAUSE: Cell<Option<Pause>> = const { Cell::new(None) };
}

/// Has `meanwhile` happen just before a store is reached, after so many more requests.
pub(super) fn pause_after(requests: u64, meanwhile: impl FnOnce() + 'static) {
    PAUSE.set(Some((requests, Box::new(meanwhile))));
}

/// Calls off a pause, and returns whether it was still to come.
pub(super) fn cancel_pause() -> bool {
    PAUSE.take().is_some()
}

fn pass_pause() {
    match PAUSE.take() {
        Some((0, meanwhile)) => as_another_process(meanwhile),
        Some((left, meanwhile)) => PAUSE.set(Some((left - 1, meanwhile))),
        None => {}
    }
}

impl World {
    pub(super) fn open_bucket(&self, drive: usize) -> io::Result<Arc<dyn Directory>> {
        let mut state = self.state();
        state.handles += 1;
        let (process, total) = (state.stores.process, state.drives[drive].total);
        let size = state.server(drive).is_sized.then_some(total);
        let key = (self.machine, process, drive);
        let memory = Arc::clone(self.memories.lock().entry(key).or_default());
        if !state.stores.keeps_pauses {
            memory.forget_attempts();
        }
        drop(state);
        let client = Arc::new(Client { world: self.clone(), drive, process });
        bucket::open(client.clone(), Options { size, lease: LEASE_DEFAULT, host: client, memory })
    }
}

impl Client {
    /// Fails if a request does not get as far as the server.
    fn reach(&self, what: &str, key: &str) -> io::Result<MutexGuard<'_, State>> {
        log::trace!("drive {}: {what} {key}", self.drive);
        pass_pause();
        let mut state = self.world.state();
        if state.stores.process != self.process {
            return Err(io::Error::other("the process has ended"));
        }
        let counts = &mut state.server(self.drive).counts;
        *match what {
            "GET" => &mut counts.gets,
            "PUT" => &mut counts.puts,
            "LIST" => &mut counts.lists,
            _ => &mut counts.deletes,
        } += 1;
        if let Some(refusal) = &state.server(self.drive).refusal {
            return Err(refusal.clone().into());
        } else if state.drives[self.drive].is_away() {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let denies = state.server(self.drive).denies;
        if denies.is_some_and(|(kind, text)| kind == what && key.contains(text)) {
            return Err(io::Error::other("the request is denied"));
        }
        state.deliver(self.drive, 8);
        Ok(state)
    }

    /// Like `State::admit`, in which a fault may also take the store away.
    fn admit(&self, state: &mut State, request: Request) -> io::Result<()> {
        state.admit(self.drive, request)?;
        match state.drives[self.drive].is_away() {
            true => Err(io::ErrorKind::ConnectionReset.into()),
            false => Ok(()),
        }
    }

    fn read<T>(&self, key: &str, read: impl FnOnce(&Inode) -> T) -> io::Result<T> {
        let mut state = self.reach("GET", key)?;
        self.admit(&mut state, Request::Read)?;
        let drive = &mut state.drives[self.drive];
        let Some(Entry::File(number)) = drive.find(key) else {
            return Err(io::ErrorKind::NotFound.into());
        };
        Ok(read(drive.inode(number)))
    }

    fn change(&self, key: &str, bytes: Option<Vec<u8>>) -> io::Result<()> {
        let (drive, is_put) = (self.drive, bytes.is_some());
        let state = &mut *self.reach(if is_put { "PUT" } else { "DELETE" }, key)?;
        let late = Late { key: key.to_owned(), bytes, sent: state.store_time() };
        state.call.wrote_index |= file_of(key) == Some(names::INDEX);
        let changes = state.drives[drive].changes;
        // A process may be stopped, and its request arrive all the same.
        let is_stopping = state.call.can_stop()
            && state
                .fuses
                .iter()
                .any(|(left, event)| *left == 1 && matches!(event, Event::Stop(_)));
        if is_stopping && state.stores.random.bool() && !state.drives[drive].read_only {
            state.server(drive).late.push(late.clone());
        }
        let mut result = self.admit(state, Request::Write);
        // A lease is a lock, and no part of the disk.
        if is_lease(key) {
            state.drives[drive].changes = changes;
        }
        if result.is_ok() && is_put && state.drives[drive].filler > 0 {
            state.call.pinched = true;
            if key.contains("shards") {
                let until = &mut state.server(drive).unsettled_until;
                *until = (late.sent + FULL_PAUSE).max(*until);
            }
            return Err(Errno::NOSPC.into());
        } else if result.is_ok() && state.ails(drive, Fault::FailedSync) {
            result = Err(Errno::IO.into());
        }
        let repeats = state.server(drive).repeats;
        let is_repeated = repeats.is_some_and(|rarity| state.stores.random.u32(..rarity) == 0);
        if !is_put && key.contains("shards") && (is_repeated || result.is_err()) {
            state.server(drive).unsettled_until = late.sent + SETTLING_TIME;
        }
        let is_read_only = state.drives[drive].read_only;
        let may_arrive = |error: &io::Error| {
            error.raw_os_error().is_none_or(|code| code == libc::EIO) && !is_read_only
        };
        match result {
            Ok(()) if is_put && state.ails(drive, Fault::LostWrite) => return Ok(()),
            Ok(()) => {}
            Err(error) if may_arrive(&error) => {
                match state.stores.random.u8(..3) {
                    0 => state.server(drive).late.push(late),
                    1 if state.apply(drive, key, late.bytes.as_deref()).is_ok() => {
                        state.tally.add(Hit::Store(StoreHit::LostReply), 1)
                    }
                    _ => {}
                }
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        state.apply(drive, key, late.bytes.as_deref())?;
        if is_repeated {
            state.server(drive).counts.retries += 1;
            state.server(drive).late.push(late);
        }
        Ok(())
    }
}

impl Store for Client {
    fn get_range(&self, key: &str, offset: u64, buffer: &mut [u8]) -> io::Result<Got> {
        if key.contains("shards") {
            self.world.intrude();
        }
        let got = self.read(key, |object| Got {
            length: object.read(buffer, offset as usize),
            size: Some(object.size() as u64),
        })?;
        self.world.state().server(self.drive).counts.bytes_received += got.length as u64;
        Ok(got)
    }

    fn get(&self, key: &str, limit_bytes: usize) -> io::Result<(Vec<u8>, Got)> {
        let bytes = self.read(key, |object| {
            let mut bytes = vec![0; object.size()];
            object.read(&mut bytes, 0);
            bytes
        })?;
        assert!(bytes.len() <= limit_bytes, "no object is so large");
        let got = Got { length: bytes.len(), size: Some(bytes.len() as u64) };
        self.world.state().server(self.drive).counts.bytes_received += got.length as u64;
        Ok((bytes, got))
    }

    fn put(&self, key: &str, parts: &[&[u8]]) -> io::Result<()> {
        let (bytes, mut state) = (parts.concat(), self.world.state());
        let is_secret = state.is_encrypted && !key.contains("label");
        assert!(!(is_secret && shows_plain_text(&bytes)), "plain text in {key}");
        state.server(self.drive).counts.bytes_sent += bytes.len() as u64;
        drop(state);
        self.change(key, Some(bytes))
    }

    fn delete(&self, key: &str) -> io::Result<()> {
        self.change(key, None)
    }

    fn list(&self, prefix: &str, depth: Depth, from: Option<&str>) -> io::Result<Page> {
        let state = &mut *self.reach("LIST", prefix)?;
        self.admit(state, Request::Look)?;
        let time = |since| SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 30) + since;
        let now = time(state.store_time());
        let mut page = Page { objects: Vec::new(), folders: Vec::new(), next: None, now };
        let most = state.server(self.drive).page_keys.unwrap_or(1000);
        let mut keys = state.drives[self.drive].files();
        keys.retain(|(key, _)| key.starts_with(prefix) && Some(key.as_str()) > from);
        if keys.len() > most {
            keys.truncate(most);
            page.next = keys.last().map(|(key, _)| key.clone());
            state.tally.add(Hit::Store(StoreHit::ShortPage), 1);
        }
        for (key, number) in keys {
            let name = &key[prefix.len()..];
            match name.split_once('/').filter(|_| depth == Depth::Folder) {
                Some((folder, _)) => page.folders.push(folder.to_owned()),
                None => {
                    let modified = state.server(self.drive).modified.get(&key).copied();
                    let drive = &mut state.drives[self.drive];
                    // The objects of a copy have times of their own.
                    let copied = Duration::from_micros(drive.made_at % 1_000_000);
                    let (size, name) = (drive.inode(number).size() as u64, name.to_owned());
                    page.objects.push(Object {
                        name,
                        size,
                        modified: time(modified.unwrap_or(copied)),
                    });
                }
            }
        }
        page.folders.dedup();
        Ok(page)
    }

    fn counts(&self) -> StoreCounts {
        self.world.state().server(self.drive).counts
    }
}

impl Host for Client {
    fn name(&self) -> String {
        format!("machine {}", self.world.machine)
    }

    /// Always succeeds, since only one process of a machine runs at a time.
    fn try_lock(&self) -> io::Result<Option<Box<dyn LocalLock>>> {
        Ok(Some(Box::new(self.clone())))
    }

    /// As on a real machine, no two processes see the same time.
    fn now(&self) -> SystemTime {
        let state = self.world.state();
        let since = Duration::from_secs(1 << 30) + Duration::from_micros(state.handles);
        SystemTime::UNIX_EPOCH + since + state.store_time()
    }

    fn uptime(&self) -> Duration {
        let mut state = self.world.state();
        let now = state.store_time();
        state.call.pinched |= now < state.server(self.drive).unsettled_until;
        now
    }

    fn random(&self) -> u64 {
        self.world.state().stores.random.u64(..)
    }

    fn threaded(&self) -> bool {
        false
    }
}

impl LocalLock for Client {
    fn holder(&self) -> u64 {
        self.world.machine.into()
    }

    fn retire(&self) -> io::Result<()> {
        Ok(())
    }
}
