//! What a session does when the monitor looks at it. At rest that is one listing and one put for
//! each renewal of the lease, and nothing in between.

use std::collections::BTreeSet;
use std::io;

use super::keys::Area;
use super::listing::Listing;
use super::session::{Session, State};
use super::usage::folder_of;
use super::versions::Versioned;
use crate::backend::errors::{is_full, is_shortage};
use crate::backend::store::Depth;
use crate::backend::traits::Tampering;

/// How many objects a server lists in one request.
const PAGE_OBJECTS: usize = 1000;

impl Session {
    /// Does what is due, and returns whether the session goes on.
    pub(super) fn look(&self) -> io::Result<bool> {
        let state = &mut *self.state();
        let standing = self.standing.lock().clone();
        if standing.ended.is_some() || standing.renewed.is_none() {
            return Ok(standing.ended.is_none());
        }
        if standing.is_suspect || self.is_renewal_due() {
            self.standing.lock().is_suspect = false;
            let looked = match standing.lease {
                Some(_) => self.renew(state).and_then(|()| self.check_the_rest(state)),
                None => self.look_as_reader(state),
            };
            match looked {
                Err(error) if is_shortage(&error) => return Err(error),
                Err(error) => {
                    log::warn!("a bucket can no longer be used: {error}");
                    self.end(error.to_string());
                    return Ok(false);
                }
                Ok(()) => {}
            }
        }
        if standing.lease.is_some() {
            self.tidy(state);
        }
        Ok(true)
    }

    /// Fails unless the lease is held, and was renewed lately. For a change to a shard.
    pub(super) fn require_fresh_lease(&self) -> io::Result<()> {
        if self.is_renewal_due() {
            let state = &mut *self.state();
            if self.is_renewal_due() {
                self.renew(state)?;
            }
        }
        self.lease().map(drop)
    }

    fn renew(&self, state: &mut State) -> io::Result<()> {
        self.confirm(state)?;
        if self.is_renewal_due() {
            let began = self.moment();
            // A lease that is not renewed holds until somebody takes it. So a store that takes no
            // writes can still be read, and a full one can still have shards deleted.
            let failure = match self.lease()?.renew(&self.link) {
                Err(error) if is_shortage(&error) => return Err(error),
                Err(error) if !is_full(&error) => Some((error.kind(), error.to_string())),
                Err(error) => {
                    log::warn!("cannot renew the lease of a bucket: {error}");
                    None
                }
                Ok(()) => None,
            };
            let standing = &mut *self.standing.lock();
            (standing.renewed, standing.failure) = (Some(began), failure);
            state.renewals += 1;
        }
        Ok(())
    }

    /// Looks for the objects that a renewal's listing does not show.
    fn check_the_rest(&self, state: &mut State) -> io::Result<()> {
        let bulk: usize = state.survey.files.values().map(Versioned::count_bulk_objects).sum();
        if bulk > 0 && state.renewals >= bulk.div_ceil(PAGE_OBJECTS) {
            self.compare(state, Area::Bulk, &Listing::take(&self.link, Area::Bulk)?);
            state.renewals = 0;
        }
        let unsettled = &self.options.memory.unsettled;
        let keys = unsettled.lock().settle(self.link.host.uptime());
        for folder in keys.iter().map(|key| folder_of(key)).collect::<BTreeSet<_>>() {
            let listed = self.link.list(folder, Depth::Folder)?.objects.into_iter();
            let there: BTreeSet<_> = listed.map(|it| format!("{folder}{}", it.name)).collect();
            for key in keys.iter().filter(|key| folder_of(key) == folder) {
                if unsettled.lock().checked(key) && !there.contains(key) {
                    state.tampering.push(Tampering::Removed(key.clone()));
                }
            }
        }
        Ok(())
    }

    fn look_as_reader(&self, state: &State) -> io::Result<()> {
        let began = self.moment();
        if self.watched(Listing::take(&self.link, Area::Meta))?.heads() != state.survey.heads {
            return Err(io::Error::other("it was changed since it was opened"));
        }
        self.standing.lock().renewed = Some(began);
        Ok(())
    }

    /// Deletes garbage, and goes on with cleaning that syncs have fallen behind with. Nothing is
    /// touched until the pool has written to the store, since its mount may yet be refused.
    fn tidy(&self, state: &mut State) {
        if state.serial == 0 {
            return;
        }
        let scattered = state.survey.files.iter().find(|(_, file)| file.is_too_scattered());
        if let Some(name) = scattered.map(|(name, _)| name.clone())
            && let Err(error) = self.sync(state, Some(&name))
        {
            log::warn!("cannot put {name} in order in a bucket: {error}");
        }
        self.collect_garbage(state);
    }
}
