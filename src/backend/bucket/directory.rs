//! A store as a disk's directory. Its files lie at the top, and its folders hold only shards.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::file::BucketFile;
use super::keys::{Area, ObjectId};
use super::listing::Listing;
use super::options::Options;
use super::requests::Link;
use super::session::Session;
use super::shards::BucketShards;
use super::survey::{Survey, other_names};
use super::versions::Versioned;
use crate::backend::executor::Executor;
use crate::backend::io_counts::IoCounts;
use crate::backend::store::{Store, StoreCounts};
use crate::backend::traits::{Directory, File, Identity, Locked, Open, Shards, Space, Tampering};

/// How long to wait for the release of a lease that was never used.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// Reads what a store holds, and writes nothing. An empty prefix is a blank disk. While a store is
/// opened again and again and never locked, most calls repeat the last answer.
pub(crate) fn open(store: Arc<dyn Store>, options: Options) -> io::Result<Arc<dyn Directory>> {
    let link = Link { store, host: Arc::clone(&options.host) };
    let recalled = options.memory.opening.lock().recall(link.host.uptime());
    let survey = recalled.unwrap_or_else(|| {
        let survey = Listing::take(&link, Area::Meta).and_then(|it| Survey::take(&link, it));
        options.memory.opening.lock().note(&survey, link.host.uptime(), options.renewal());
        survey
    })?;
    Ok(Arc::new(Bucket(Arc::new(Session::new(link, options, survey)))))
}

struct Bucket(Arc<Session>);

impl Bucket {
    fn file(&self, name: &str, how: Open, is_bulk: bool) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.state();
        if how == Open::Write {
            self.0.lease()?;
            state.survey.files.entry(name.to_owned()).or_insert_with(|| Versioned::new(name));
        }
        state.file(name)?;
        Ok(Arc::new(BucketFile { session: Arc::clone(&self.0), name: name.to_owned(), is_bulk }))
    }
}

/// A mount that is refused drops its disks without unlocking them. It must not keep another
/// machine waiting for leases that it never used.
impl Drop for Bucket {
    fn drop(&mut self) {
        if std::thread::panicking() || self.0.lease().is_err() {
            return;
        }
        let session = Arc::clone(&self.0);
        let executor = Executor::new(session.link.host.threaded(), RELEASE_PATIENCE);
        let release = move || {
            let is_unused = session.state().serial == 0;
            if is_unused { session.unlock() } else { Ok(()) }
        };
        if let Err(error) = executor.start(release).wait() {
            log::warn!("cannot release the lease of a bucket: {error}");
        }
    }
}

impl Directory for Bucket {
    fn open(&self, name: &str, how: Open) -> io::Result<Arc<dyn File>> {
        self.file(name, how, false)
    }

    fn open_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, Open::Read, true)
    }

    fn create_bulk(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.file(name, Open::Write, true)
    }

    fn claims_to_spin(&self) -> io::Result<bool> {
        Ok(false)
    }

    fn exists(&self, name: &str) -> io::Result<bool> {
        let state = self.0.state();
        Ok(state.survey.files.contains_key(name) || state.folders.contains(name))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        if !folder.is_empty() {
            return BucketShards { session: Arc::clone(&self.0), top: folder.to_owned() }.list("");
        }
        let state = &mut *self.0.state();
        let known = state.survey.other_names.get().filter(|_| state.lock.is_none());
        let mut names = known.cloned().map_or_else(|| other_names(&self.0.link), Ok)?;
        state.survey.other_names.get_or_init(|| names.clone());
        state.folders.extend(names.iter().cloned());
        names.extend(state.survey.files.keys().cloned());
        Ok(names)
    }

    fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.0.state().folders.insert(folder.to_owned());
        Ok(())
    }

    fn sync_folder(&self, _folder: &str) -> io::Result<()> {
        self.0.sync(&mut self.0.state(), None)
    }

    /// Deletes the newest version last, so that no older one ever passes for the file.
    fn remove_file(&self, name: &str) -> io::Result<()> {
        let (session, state) = (&self.0, &mut *self.0.state());
        let (link, term) = (&session.link, session.lease()?.term());
        let mut keys = Vec::new();
        for area in [Area::Bulk, Area::Meta] {
            let listing = Listing::take(link, area)?;
            let own = listing.versions(name).keys().filter(|version| version.term <= term);
            keys.extend(own.map(|&version| ObjectId { area, version }.key(name)));
        }
        if let Some((newest, older)) = keys.split_last() {
            session.confirm(state)?;
            link.each(older, |key| link.store.delete(key))?;
            link.store.delete(newest)?;
        }
        state.survey.files.remove(name);
        Ok(())
    }

    fn is_hard_linked(&self, _name: &str) -> io::Result<bool> {
        Ok(false)
    }

    fn replace_file(&self, _name: &str, _successor: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn remove_folder(&self, folder: &str) -> io::Result<()> {
        if other_names(&self.0.link)?.iter().any(|name| name == folder) {
            return Err(io::ErrorKind::DirectoryNotEmpty.into());
        }
        self.0.state().folders.remove(folder);
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        Ok(self.0.usage.lock().space())
    }

    fn is_in_place(&self) -> io::Result<bool> {
        self.0.look()
    }

    fn identity(&self, _folder: &str) -> io::Result<Identity> {
        Ok(Identity { number: self.0.state().survey.identity, born: None })
    }

    fn check_alive(&self, _file: &str, how: Open) -> io::Result<()> {
        let standing = &mut *self.0.standing.lock();
        if let Some(why) = &standing.ended {
            return Err(io::Error::other(why.clone()));
        }
        standing.failure.take_if(|_| how == Open::Write).map_or(Ok(()), |(_, why)| {
            let text = format!("its lease cannot be renewed: {why}");
            Err(io::Error::new(io::ErrorKind::PermissionDenied, text))
        })
    }

    fn take_tampering(&self) -> io::Result<Vec<Tampering>> {
        let mut state = self.0.state();
        state.harmed = None;
        Ok(std::mem::take(&mut state.tampering))
    }

    fn try_lock(&self, _file: &str) -> io::Result<bool> {
        Ok(self.0.lock(Open::Write)? == Locked::Yes)
    }

    fn lock(&self, _file: &str, how: Open) -> io::Result<Locked> {
        self.0.lock(how)
    }

    fn unlock(&self) -> io::Result<()> {
        self.0.unlock()
    }

    fn shards(&self, folder: &str) -> Option<Arc<dyn Shards>> {
        Some(Arc::new(BucketShards { session: Arc::clone(&self.0), top: folder.to_owned() }))
    }

    fn io_counts(&self) -> IoCounts {
        self.0.counter.counts()
    }

    fn may_have_lost_lock(&self) -> bool {
        self.0.has_lease_run_out()
    }

    fn delete_failure(&self) -> Option<String> {
        self.0.standing.lock().delete_failure.clone()
    }

    fn store_counts(&self) -> Option<StoreCounts> {
        Some(self.0.link.store.counts())
    }
}
