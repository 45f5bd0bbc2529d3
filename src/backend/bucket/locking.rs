//! Begins and ends a session's hold on its store.

use std::io;

use super::keys::Area;
use super::lease::{Lease, Refused, check_free};
use super::listing::Listing;
use super::session::{Session, Standing, State};
use super::survey::Survey;
use crate::backend::errors::is_shortage;
use crate::backend::traits::{Locked, Open, Tampering};

impl Session {
    pub(super) fn lock(&self, how: Open) -> io::Result<Locked> {
        let state = &mut *self.state();
        // A disk is locked again as it enters service, which gives it what it has lost.
        state.harmed = None;
        let standing = self.standing.lock().clone();
        if let Some(why) = standing.ended {
            return Err(io::Error::other(why));
        } else if standing.lease.is_some() || (how == Open::Read && standing.renewed.is_some()) {
            return Ok(Locked::Yes);
        }
        let (memory, host) = (&self.options.memory, &self.link.host);
        // That it is locked without a lease can be repeated only to the session that has the lock.
        let stands = |answer: &io::Result<Locked>| {
            standing.renewed.is_some() || !answer.as_ref().is_ok_and(Locked::is_held)
        };
        if let Some(answer) = memory.locking.lock().recall(host.uptime()).filter(stands) {
            return answer;
        }
        let lock = state.lock.take().map_or_else(|| host.try_lock(), |lock| Ok(Some(lock)))?;
        let Some(lock) = lock else { return Ok(Locked::InUse) };
        let locked = self.take(state, lock.holder(), how);
        let is_held = locked.as_ref().is_ok_and(Locked::is_held);
        state.lock = (is_held || standing.renewed.is_some()).then_some(lock);
        if is_held && self.standing.lock().failure.is_none() {
            memory.forget_attempts();
        } else if !matches!(locked, Ok(Locked::Changed)) {
            memory.locking.lock().note(&locked, host.uptime(), self.options.renewal());
        }
        locked
    }

    fn take(&self, state: &mut State, holder: u64, how: Open) -> io::Result<Locked> {
        let (both, began) = ((&self.link, &self.options), self.moment());
        let before = Listing::take(&self.link, Area::Meta)?;
        let mut failure = None;
        let taken = match check_free(both, &before, holder, None) {
            Ok(()) if how == Open::Write => match Lease::take(both, &before, holder) {
                Ok(taken) => taken.map(|(lease, listing)| (Some(lease), listing)),
                Err(error) if is_shortage(&error) => return Err(error),
                // A store that takes no writes is still read. Each write fails with this error.
                Err(error) => {
                    failure = Some((error.kind(), error.to_string()));
                    Ok((None, before))
                }
            },
            other => other.map(|()| (None, before)),
        };
        let (lease, listing) = match taken {
            Ok(taken) => taken,
            Err(Refused(why)) => return Ok(Locked::Leased(why)),
        };
        state.garbage.extend(lease.iter().flat_map(|lease| lease.garbage(&listing)));
        state.survey.identity = listing.identity();
        let is_changed = listing.heads() != state.survey.heads;
        if is_changed {
            state.survey = Survey::take(&self.link, listing)?;
        }
        state.survey.other_names = Default::default();
        state.tampering.extend(state.survey.harmed.drain(..).map(Tampering::Removed));
        state.serial = 0;
        self.note_usage(state);
        *self.standing.lock() =
            Standing { lease, failure, renewed: Some(began), ..Standing::default() };
        Ok(if is_changed { Locked::Changed } else { Locked::Yes })
    }

    pub(super) fn unlock(&self) -> io::Result<()> {
        let state = &mut *self.state();
        let released = self.lease().map_or(Ok(()), |lease| self.release(state, lease));
        let standing = &mut *self.standing.lock();
        (standing.lease, standing.renewed, state.lock) = (None, None, None);
        released
    }

    fn release(&self, state: &mut State, lease: Lease) -> io::Result<()> {
        // A file that was only cut to size is never synced.
        let changed = state.survey.files.iter().filter(|(_, file)| file.is_changed());
        for name in changed.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            if let Err(error) = self.sync(state, Some(&name)) {
                log::warn!("cannot store the last changes to {name} in a bucket: {error}");
                break;
            }
        }
        self.lease()?;
        let memory = &self.options.memory;
        state.deleting = Default::default();
        self.collect_garbage(state);
        if state.survey.files.is_empty() {
            lease.withdraw(&self.link)?;
        } else {
            let is_settled = memory.unsettled.lock().is_settled(self.link.host.uptime());
            lease.release(&self.link, is_settled)?;
        }
        memory.open_term.lock().take_if(|term| *term == lease.term());
        state.lock.as_ref().map_or(Ok(()), |lock| lock.retire())
    }
}
