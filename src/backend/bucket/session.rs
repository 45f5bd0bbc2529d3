//! One opening of a store: its files, and what is known of its lease.
//!
//! A session that loses its lease, or cannot renew it, ends for good. The monitor then opens the
//! store anew and reads its labels, so no session writes on from memory after another has written.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, MutexGuard};

use super::host::LocalLock;
use super::keys::{Area, Version};
use super::lease::Lease;
use super::listing::Listing;
use super::options::Options;
use super::pacing::Pacing;
use super::requests::Link;
use super::survey::Survey;
use super::usage::Usage;
use super::versions::{Published, Versioned};
use crate::backend::io_counts::IoCounter;
use crate::backend::traits::Tampering;

/// Garbage is left for the monitor to delete, unless there is more than this.
pub(super) const GARBAGE_MAX: usize = 64;
const DELETE_PAUSE_MAX: Duration = Duration::from_secs(600);

pub(super) struct Session {
    pub(super) link: Link,
    pub(super) options: Options,
    /// Held during requests. The locks below are not, and may be taken while this one is held.
    state: Mutex<State>,
    pub(super) standing: Mutex<Standing>,
    pub(super) usage: Mutex<Usage>,
    pub(super) counter: IoCounter,
}

pub(super) struct State {
    /// Its files are kept up to date.
    pub(super) survey: Survey,
    pub(super) lock: Option<Box<dyn LocalLock>>,
    /// How many versions this term has tried to put.
    pub(super) serial: u64,
    /// A version was put, and no listing since has shown that the lease still holds.
    is_unconfirmed: bool,
    /// The folders that were made or seen. A store has no empty ones.
    pub(super) folders: BTreeSet<String>,
    /// The keys of objects that nobody can need any more.
    pub(super) garbage: BTreeSet<String>,
    /// The attempts to delete garbage since the last that succeeded.
    pub(super) deleting: Pacing<()>,
    pub(super) tampering: Vec<Tampering>,
    /// A file that has lost an object. No sync succeeds until the layers above have acted on that.
    pub(super) harmed: Option<String>,
    /// How many renewals there were since the bulk objects were listed.
    pub(super) renewals: usize,
}

/// A moment by both clocks, since the uptime stands still while the machine is suspended.
#[derive(Clone, Copy)]
pub(super) struct Moment(Duration, SystemTime);

#[derive(Clone, Default)]
pub(super) struct Standing {
    pub(super) lease: Option<Lease>,
    /// When the lease was last renewed or, without one, the store looked at. `None` if not locked.
    pub(super) renewed: Option<Moment>,
    /// Why the lease could not be put, when it was last to be taken or renewed.
    pub(super) failure: Option<(io::ErrorKind, String)>,
    /// Why garbage could not be deleted, when that was last tried.
    pub(super) delete_failure: Option<String>,
    /// A request has failed, so the store should be looked at.
    pub(super) is_suspect: bool,
    /// Why the session has ended, if it has.
    pub(super) ended: Option<String>,
}

impl State {
    pub(super) fn file(&mut self, name: &str) -> io::Result<&mut Versioned> {
        self.survey.files.get_mut(name).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn note_harm(&mut self, file: String) {
        self.tampering.push(Tampering::Removed(file.clone()));
        self.harmed = Some(file);
    }

    fn require_unharmed(&self) -> io::Result<()> {
        let harm = |name| Err(io::Error::other(format!("objects of {name} were deleted")));
        self.harmed.as_ref().map_or(Ok(()), harm)
    }
}

impl Session {
    pub(super) fn new(link: Link, options: Options, survey: Survey) -> Self {
        let state = State {
            survey,
            lock: None,
            serial: 0,
            is_unconfirmed: false,
            folders: BTreeSet::new(),
            garbage: BTreeSet::new(),
            deleting: Pacing::default(),
            tampering: Vec::new(),
            harmed: None,
            renewals: 0,
        };
        let (usage, counter) = (Mutex::new(Usage::new(options.size)), IoCounter::default());
        Self { link, options, state: Mutex::new(state), standing: Mutex::default(), usage, counter }
    }

    pub(super) fn moment(&self) -> Moment {
        Moment(self.link.host.uptime(), self.link.host.now())
    }

    pub(super) fn is_renewal_due(&self) -> bool {
        self.was_renewed_before(self.options.renewal())
    }

    pub(super) fn has_lease_run_out(&self) -> bool {
        self.lease().is_err() || self.was_renewed_before(self.options.lease)
    }

    /// Whether the last renewal is at least this long ago.
    fn was_renewed_before(&self, age: Duration) -> bool {
        let Moment(uptime, time) = self.moment();
        self.standing.lock().renewed.is_some_and(|then| {
            let passed = time.duration_since(then.1).unwrap_or_default();
            passed.max(uptime.saturating_sub(then.0)) >= age
        })
    }

    /// Passes on the result of some requests, and has the monitor follow up a failure.
    pub(super) fn watched<T>(&self, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|_| self.standing.lock().is_suspect = true)
    }

    pub(super) fn end(&self, why: String) -> io::Error {
        self.standing.lock().ended.get_or_insert_with(|| why.clone());
        io::Error::other(why)
    }

    /// The lease, unless this session is known not to have it.
    pub(super) fn lease(&self) -> io::Result<Lease> {
        let standing = self.standing.lock();
        match &standing.ended {
            Some(why) => Err(io::Error::other(why.clone())),
            None => standing.lease.ok_or_else(|| match &standing.failure {
                Some((kind, why)) => io::Error::new(*kind, why.clone()),
                None => io::Error::other("it is not locked for writing"),
            }),
        }
    }

    /// Makes a file durable, or with `None` just the names of all.
    pub(super) fn sync(&self, state: &mut State, name: Option<&str>) -> io::Result<()> {
        let term = self.lease()?.term();
        name.map(|name| state.file(name)).transpose()?;
        // The next version of a file that has lost an object shows no sign of that.
        state.require_unharmed()?;
        // Before it acknowledges anything, a term puts a version of every file. No late put of an
        // earlier term can then change one.
        let is_due = |(own, file): &(&String, &Versioned)| {
            !file.is_of(term)
                || (Some(own.as_str()) == name && (file.is_changed() || file.is_too_scattered()))
        };
        let mut due: Vec<_> =
            state.survey.files.iter().filter(is_due).map(|it| it.0.clone()).collect();
        // So a label that records such a loss must be put before that version.
        due.sort_by_key(|own| Some(own.as_str()) != name);
        for name in due {
            state.serial += 1;
            state.is_unconfirmed = true;
            let version = Version { term, serial: state.serial };
            if self.watched(state.file(&name)?.publish(&self.link, version))? == Published::No {
                state.note_harm(name);
                return state.require_unharmed();
            }
        }
        if state.is_unconfirmed {
            self.confirm(state)?;
            self.counter.count_sync();
        }
        state.require_unharmed()?;
        if state.garbage.len() > GARBAGE_MAX {
            self.collect_garbage(state);
        }
        Ok(())
    }

    /// Lists the leases and the files, and ends the session unless it still has the lease.
    pub(super) fn confirm(&self, state: &mut State) -> io::Result<()> {
        let lease = self.lease()?;
        let listing = self.watched(Listing::take(&self.link, Area::Meta))?;
        lease.confirm(&self.link, &listing).map_err(|why| self.end(why))?;
        state.is_unconfirmed = false;
        state.survey.identity = listing.identity();
        state.garbage.extend(lease.garbage(&listing));
        self.compare(state, Area::Meta, &listing);
        let files = &mut state.survey.files;
        for file in files.values_mut().filter(|file| file.is_of(lease.term())) {
            state.garbage.extend(file.take_garbage());
        }
        self.note_usage(state);
        Ok(())
    }

    pub(super) fn note_usage(&self, state: &State) {
        self.usage.lock().file_bytes =
            state.survey.files.values().map(Versioned::stored_bytes).sum();
    }

    /// Notes the files that have lost objects.
    pub(super) fn compare(&self, state: &mut State, area: Area, listing: &Listing) {
        let harmed = |(name, file): (&String, &mut Versioned)| {
            file.compare(area, listing.versions(name)).then(|| name.clone())
        };
        for name in state.survey.files.iter_mut().filter_map(harmed).collect::<Vec<_>>() {
            state.note_harm(name);
        }
    }

    /// Deletes some of the garbage. While that keeps failing, it is tried less and less often.
    pub(super) fn collect_garbage(&self, state: &mut State) {
        if state.garbage.is_empty() || state.deleting.recall(self.link.host.uptime()).is_some() {
            return;
        }
        let keys = Vec::from_iter(state.garbage.iter().take(2 * GARBAGE_MAX).cloned());
        let deleted = self.link.each(&keys, |key| self.link.store.delete(key)).map(drop);
        let failure = deleted.as_ref().err().map(io::Error::to_string);
        if let Some(why) = &failure {
            log::warn!("cannot delete old metadata from a bucket: {why}");
            state.deleting.note(&deleted, self.link.host.uptime(), DELETE_PAUSE_MAX);
        } else {
            keys.iter().for_each(|key| _ = state.garbage.remove(key));
            state.deleting = Pacing::default();
        }
        self.standing.lock().delete_failure = failure;
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}
