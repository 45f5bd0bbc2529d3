//! The monitor: watches the paths of a pool for disks that go and come.
//!
//! Watching a healthy disk asks only what the kernel has cached, so an idle disk can sleep. Apart
//! from the ballast, the monitor writes nothing but a new directory, and that only where the
//! member's filesystem is still mounted. A disk that it finds becomes a candidate, which the
//! metadata layer brings into service.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::blank::claim_with;
use super::copies::{Kind, sign_of_copying};
use super::device::{Cause, Disk, ServiceState, Sign};
use super::format::{DiskId, Member, MemberState, names};
use super::observe::{Expected, Observation, forget_writes, look};
use super::probe::{Content, Found, examine};
use super::set::{Absence, DiskSlot, Disks, Finding, Foreign, State};
use crate::backend::{Executor, Locked, Open, Pending, Site, is_other_prefix, printable};

/// How long one round waits for a slow disk before it moves on to the others.
const ROUND_PATIENCE: Duration = Duration::from_millis(500);
/// A deleted disk waits up to this much longer for another's grace period to end, so that both are
/// rebuilt together.
const TOGETHER: Duration = Duration::from_secs(5);

impl Disks {
    /// Looks at every path once. A directory that is blank, and a disk that failed, are taken up
    /// again once `grace` has passed. Returns whether there are candidates.
    pub(crate) fn watch(&self, grace: Duration) -> bool {
        let mut slots = self.slots.lock();
        let now = self.machine.uptime();
        let has_quorum = self.require_quorum(Disk::is_wanted).is_ok();
        for slot in slots.iter_mut().filter(|slot| slot.wants_look()) {
            let failed = self.writable && slot.disk.as_ref().is_some_and(|disk| !disk.is_wanted());
            let blameless =
                slot.disk.as_ref().is_some_and(|disk| disk.is_set_aside_for(Cause::Shortage));
            // Without a quorum all writes fail, so there is nothing to lose by retrying a failed
            // disk at once, but for the requests to a bucket.
            let is_paced = !has_quorum && !grace.is_zero() && slot.is_resting_bucket(now);
            let retry_after = if has_quorum { grace } else { Duration::ZERO };
            let retry = failed && (blameless || (slot.is_due(now, retry_after) && !is_paced));
            slot.look = Some(self.start_look(slot, retry));
        }
        let mut examined = Vec::new();
        for slot in slots.iter_mut() {
            // With no grace period the caller wants an up-to-date answer, so wait for slow disks
            // too.
            match slot.look.take().map(|look| {
                if grace.is_zero() { Ok(look.wait()) } else { look.wait_for(ROUND_PATIENCE) }
            }) {
                Some(Ok(observation)) => {
                    examined.extend(self.act_on(slot, observation).map(|found| (slot, found)))
                }
                Some(Err(look)) => slot.look = Some(look),
                None => {}
            }
        }
        // What has come is judged only once all that has gone is known.
        examined.into_iter().for_each(|(slot, found)| self.take_note(slot, found));
        self.note_backup(&mut slots);
        self.assign_slots(&mut slots);
        // Make no directory while more disks are away than the parity. Nothing could be rebuilt in
        // it, and a disk that was only moved away would find its place taken.
        if self.writable && self.require_quorum(|_| true).is_ok() {
            self.recreate_due(&mut slots, now, grace);
        }
        self.present().iter().any(|disk| disk.is_candidate())
    }

    fn start_look(&self, slot: &DiskSlot, retry: bool) -> Pending<Observation> {
        let (machine, path, disk) =
            (Arc::clone(&self.machine), slot.path.clone(), slot.disk.clone());
        let state = self.state.read();
        let member = disk.as_ref().and_then(|disk| state.roster.member(disk.id));
        let generation = member.map(|member| member.reached).unwrap_or_default();
        let expected = Expected { pool: self.keyed_pool(), generation };
        drop(state);
        slot.executor.start(move || look(&*machine, &path, disk.as_deref(), &expected, retry))
    }

    /// Returns what is at the path, if it was examined anew. The slot then has no disk.
    fn act_on(
        &self,
        slot: &mut DiskSlot,
        observation: io::Result<Observation>,
    ) -> Option<io::Result<Found>> {
        let found = match observation {
            Ok(Observation::Unchanged) => return None,
            Ok(Observation::Tampered(what, sign)) => {
                if let Some(disk) = slot.disk.as_ref().filter(|disk| disk.is_in_service()) {
                    disk.blame(1, &what);
                    disk.doubt(sign);
                    disk.set_aside(format!("{what} was deleted or replaced"));
                }
                return None;
            }
            Ok(Observation::Examined(found)) => Ok(found),
            Err(error) if self.shortages().note(&error) => return None,
            Err(error) => Err(error),
        };
        if let Some(disk) = slot.disk.take() {
            if !disk.is_wanted()
                && !disk.is_set_aside_for(Cause::Shortage)
                && found.as_ref().is_ok_and(|found| matches!(found.content, Content::Disk { .. }))
            {
                slot.retries = (slot.retries.0 + 1, self.machine.uptime());
            }
            slot.waiting_since = None;
            self.leave(&disk, &found);
        }
        Some(found)
    }

    /// Stops using a disk whose path was examined anew. It is detached, unless `found` is the same
    /// directory and still the same member.
    fn leave(&self, disk: &Arc<Disk>, found: &io::Result<Found>) {
        let same = |found: &Found| {
            found.directory.as_ref().is_some_and(|open| Arc::ptr_eq(open, &disk.at.directory))
        };
        if found.as_ref().is_ok_and(|found| {
            same(found) && self.admissible(&disk.at.path, found, Some(disk.id)) == Ok(disk.id)
        }) {
            // It is about to be attached again as a new `Disk`. Readers use this one until then.
            disk.set_state(ServiceState::Idle);
            return;
        }
        log::warn!("disk {} is lost", disk.name());
        if let Err(error) = self.detach(disk).wait() {
            log::debug!("cannot unlock {}: {error}", disk.name());
        }
    }

    /// The member that `found` is, or why it must be left alone. `own` is the member that is still
    /// attached at this path, if any, which must not be taken for a second copy of itself.
    fn admissible(
        &self,
        path: &Path,
        found: &Found,
        own: Option<DiskId>,
    ) -> Result<DiskId, Foreign> {
        let (state, other) = (self.state.read(), |what: String| Err(Foreign::Other(what)));
        let (id, written) = match found.content {
            Content::Disk { pool, id, written, .. } if pool == self.pool => (id, written),
            _ => return other(found.content.describe()),
        };
        if self.keys.is_none() && found.label().is_some_and(|label| label.roster.wrapping.is_some())
        {
            return other("has a label that says that this pool is encrypted".into());
        }
        // A read-only mount does not check the history of a disk without labels, since `ro,salvage`
        // is the only way to read a diverged side that has lost them.
        let written = written.filter(|_| self.writable || found.label().is_some());
        let is_newer = found.label().is_some_and(|label| {
            label.roster.active > state.roster.active
                && label.roster.history.contains(&state.roster.active)
        });
        let member = state.roster.member(id);
        let is_apart = written.is_some_and(|epoch| !state.roster.descends_from(id, epoch));
        if is_newer && is_apart {
            return Err(if self.writable { Foreign::TakenOver } else { Foreign::Newer });
        }
        let Some(member) = member else {
            return other("holds a disk that is no longer in this pool".into());
        };
        if own != Some(id) && state.present.contains_key(&id) {
            return other(format!("holds a second copy of {}", printable(member.path())));
        } else if is_apart {
            return Err(Foreign::Diverged);
        }
        match Kind::of(member, path, found, None) {
            Kind::OldCopy | Kind::Displaced if !self.salvage => {
                other(format!("holds an old copy of {}", printable(member.path())))
            }
            Kind::Originals if !self.salvage => {
                other("holds a disk of the pool that this one was copied from".into())
            }
            _ => Ok(id),
        }
    }

    /// Refuses a member that turns up at a new path while it is still at its old one too. Opening
    /// the pool has judged the disks that were there from the start.
    fn refuse_copy(&self, id: DiskId, path: &Path, found: &Found) -> Result<DiskId, Foreign> {
        let state = self.state.read();
        let member = state.roster.member(id).filter(|_| state.opening.is_none()).cloned();
        drop(state);
        let member = member.filter(|member| !member.is_at(path) && !member.path_is_originals);
        let Some(member) = member.filter(|it| self.machine.may_follow(it.path(), self.pool.0))
        else {
            return Ok(id);
        };
        let (machine, home) = (Arc::clone(&self.machine), member.path().to_owned());
        let executor = Executor::new(machine.threaded(), self.timeout);
        // An original that cannot be read counts as gone, and then the copy may take its place.
        let at_home = executor.start(move || examine(&*machine, &home)).wait().ok().filter(|home| {
            matches!(home.content, Content::Disk { pool, id: there, .. } if (pool, there) == (self.pool, id))
        });
        if Kind::of(&member, path, found, at_home.as_ref()) == Kind::Copy {
            let original = printable(member.path());
            return Err(Foreign::Other(format!("holds a copy of the disk at {original}")));
        }
        Ok(id)
    }

    /// Records what was found at a slot that has no disk, and attaches it if it is a member.
    pub(super) fn take_note(&self, slot: &mut DiskSlot, found: io::Result<Found>) {
        let own =
            slot.member.filter(|id| self.get(*id).is_some_and(|disk| disk.at.path == slot.path));
        let finding = match found {
            Err(error) => Finding::Unreachable(error),
            Ok(Found { content: Content::Blank, site, .. }) => Finding::Blank(site),
            Ok(found) => {
                let admissible = self.admissible(&slot.path, &found, own);
                let admissible = admissible.and_then(|id| self.refuse_copy(id, &slot.path, &found));
                let admissible = admissible.and_then(|id| self.refuse_backup(id, slot, &found));
                match admissible.and_then(|id| self.admit(slot, id, found)) {
                    Ok(()) => return,
                    Err(what) => Finding::Foreign(what),
                }
            }
        };
        if let Some(stale) = own.and_then(|id| self.get(id)) {
            drop(self.detach(&stale));
        }
        if !matches!((&slot.finding, &finding), (Finding::Blank(before), Finding::Blank(now)) if before == now)
        {
            (slot.waiting_since, slot.rebuild_failure) = (None, None);
            // Reset the back-off: a blank disk is not the one that kept failing.
            if matches!(finding, Finding::Blank(_)) {
                slot.retries.0 = 0;
            }
        }
        let is_taken = |it: &Finding| matches!(it, Finding::Foreign(Foreign::TakenOver));
        if is_taken(&finding) && !is_taken(&slot.finding) {
            log::warn!("{} {}", printable(&slot.path), finding.describe());
        }
        slot.finding = finding;
    }

    /// Locks the directory that was found and attaches it as member `id`, or says why it cannot.
    fn admit(&self, slot: &mut DiskSlot, id: DiskId, found: Found) -> Result<(), Foreign> {
        let other = |what: &str| Foreign::Other(what.into());
        let directory = found.directory.clone().ok_or_else(|| other("is gone"))?;
        let locker = Arc::clone(&directory);
        let how = if self.writable { Open::Write } else { Open::Read };
        match slot
            .executor
            .start(move || locker.lock(names::LABELS[0], how))
            .wait()
            .inspect_err(|error| _ = self.shortages().note(error))
            .map_err(|error| other(&format!("cannot be locked: {error}")))?
        {
            Locked::Yes => {}
            // Another writer has come and gone, so the labels must be judged anew.
            Locked::Changed => return Err(other("changed just now")),
            Locked::InUse => return Err(other("is in use by another process")),
            Locked::Leased(_) if self.writable && self.state.read().opening.is_none() => {
                return Err(Foreign::TakenOver);
            }
            Locked::Leased(why) => return Err(Foreign::Other(why)),
        }
        if let Some(label) = found.label() {
            self.state.write().roster.learn_from(&label.roster);
        }
        let disk = self.attach(id, slot, directory, &found);
        if let Content::Disk { bad_labels, .. } = found.content {
            let lacks = |name: &'static str| {
                matches!(disk.read(move |directory| directory.exists(name)).wait(), Ok(false))
            };
            if bad_labels > 0 && lacks(names::INDEX) && self.may_be_unfinished(&disk) {
                disk.doubt(Sign::Unfinished);
            } else {
                disk.blame_and_doubt(bad_labels, "a label");
                if bad_labels > 0 && disk.is_bucket() && names::LABELS.into_iter().any(lacks) {
                    disk.doubt(Sign::Incomplete);
                }
            }
            self.look_for_signs(&disk, &found);
            // The first write to a bucket erases the sign that it has lost objects, so the doubt
            // must be in that write.
            if disk.is_bucket() {
                let owner = Arc::clone(&disk);
                if let Err(error) = disk.write(move |_| forget_writes(&owner)).wait() {
                    disk.drop_out(&error);
                }
            }
            self.doubts().restart_quiet_time(id);
        }
        (slot.disk, slot.member, slot.waiting_since) = (Some(disk), Some(id), None);
        slot.rebuild_failure = None;
        Ok(())
    }

    /// Puts a disk that was just attached in doubt, if it is a copy or its label records a doubt.
    fn look_for_signs(&self, disk: &Disk, found: &Found) {
        let member = self.state.read().roster.member(disk.id).cloned();
        let copied = member.and_then(|member| sign_of_copying(&member, found, self.writable));
        // A doubt may have been recorded only in this disk's own label.
        let own = found.label().and_then(|label| label.roster.member(disk.id));
        let recorded = (own.filter(|member| member.check.is_some()))
            .map(|member| Sign::Recorded { needs_download: member.needs_download });
        copied.into_iter().chain(recorded).for_each(|sign| disk.doubt(sign));
    }

    /// Pairs the members that are away with the paths that hold no disk, and records why each is
    /// away. A member gets the path where it was last seen if that is free; the rest are paired in
    /// order.
    pub(super) fn assign_slots(&self, slots: &mut [DiskSlot]) {
        let mut state = self.state.write();
        let mut away: Vec<Member> = state
            .roster
            .members
            .iter()
            .filter(|member| !state.present.contains_key(&member.id))
            .cloned()
            .collect();
        let mut vacant: Vec<&mut DiskSlot> =
            slots.iter_mut().filter(|slot| slot.disk.is_none()).collect();
        state.away.clear();
        for exact in [true, false] {
            let unpaired = away.clone();
            vacant.retain_mut(|slot| {
                let at = away.iter().position(|member| !exact || member.is_at(&slot.path));
                let member = at.map(|at| away.remove(at));
                slot.member = member.as_ref().map(|member| member.id);
                let Some(member) = member else { return true };
                // A pairing by order is a guess, so the path may belong to any unpaired member.
                // Treat it as a bare mountpoint if it would be one for any of them.
                let suspects = if exact { std::slice::from_ref(&member) } else { &unpaired };
                let absence = match absence(&state, slot, &member, suspects) {
                    Absence::Missing => {
                        slot.rebuild_failure.clone().map_or(Absence::Missing, Absence::Faulted)
                    }
                    other => other,
                };
                state.away.insert(member.id, (slot.path.clone(), absence));
                false
            });
        }
    }

    /// If a slot is blank and a member should be rebuilt there, that member and the path's site.
    fn deleted_at(&self, slot: &DiskSlot) -> Option<(DiskId, Site)> {
        let (None, Some(id), &Finding::Blank(site)) = (&slot.disk, slot.member, &slot.finding)
        else {
            return None;
        };
        let state = self.state.read();
        let deleted = matches!(state.away.get(&id)?.1, Absence::Missing | Absence::Faulted(_));
        let leaving = matches!(state.roster.member(id)?.state, MemberState::Leaving { .. });
        (deleted && !leaving && slot.look.is_none()).then_some((id, site))
    }

    /// Makes the directories of deleted disks again, once their grace period is over. Disks that
    /// were lost moments apart wait for each other, since repairing them together reads far less.
    fn recreate_due(&self, slots: &mut [DiskSlot], now: Duration, grace: Duration) {
        let (mut due, mut nearly_due) = (Vec::new(), false);
        for slot in slots {
            let Some((id, site)) = self.deleted_at(slot) else {
                continue;
            };
            if slot.is_due(now, grace) {
                due.push((slot, id, site));
            } else {
                nearly_due |= slot.retries.0 == 0 && slot.is_due(now + TOGETHER, grace);
            }
        }
        for (slot, id, site) in due.into_iter().filter(|_| !nearly_due) {
            // Check again for a shared drive: an earlier turn of this loop may have just made a
            // disk on the same one.
            let state = self.state.read();
            let member = state.roster.member(id);
            let is_alone = member.is_some_and(|member| state.new_neighbour(member, site).is_none());
            drop(state);
            if is_alone {
                self.recreate(slot, id, site, now);
            }
        }
    }

    fn recreate(&self, slot: &mut DiskSlot, id: DiskId, site: Site, now: Duration) {
        let (machine, path) = (Arc::clone(&self.machine), slot.path.clone());
        let keys = self.keys.clone();
        let claimed = slot.executor.start(move || {
            if machine.site(&path)? != site {
                return Ok(None);
            }
            let found = claim_with(&*machine, &path, keys.as_deref()).map_err(io::Error::other)?;
            Ok((matches!(found.content, Content::Blank) && found.site == site).then_some(found))
        });
        let outcome = match claimed.wait() {
            Ok(Some(found)) => self.admit(slot, id, found).map_err(|why| why.describe().to_owned()),
            Ok(None) => Err("changed just now".into()),
            Err(error) => Err(error.to_string()),
        };
        match outcome {
            Ok(()) => log::info!("rebuilding {}", printable(&slot.path)),
            Err(why) => {
                log::warn!("cannot rebuild {}: {why}", printable(&slot.path));
                (slot.retries, slot.waiting_since) = ((slot.retries.0 + 1, now), None);
                slot.rebuild_failure = Some(why);
            }
        }
    }
}

/// Why `member` is away, given what was found at its slot. `suspects` are all the members to which
/// that path may belong.
fn absence(state: &State, slot: &DiskSlot, member: &Member, suspects: &[Member]) -> Absence {
    match &slot.finding {
        Finding::Blank(site) if suspects.iter().any(|member| member.is_unplugged_at(*site)) => {
            Absence::Unplugged("its filesystem is not mounted".into())
        }
        Finding::Blank(site) => match state.new_neighbour(member, *site) {
            Some(neighbour) => Absence::Misplaced(Some(neighbour.name())),
            None if is_other_prefix(&slot.path, member.path()) => Absence::Misplaced(None),
            None => Absence::Missing,
        },
        Finding::Unreachable(error) if crate::backend::Refusal::of(error).is_some() => {
            Absence::Refused(error.to_string())
        }
        Finding::Unreachable(error) if error.kind() == io::ErrorKind::TimedOut => Absence::Hung,
        Finding::Unreachable(error) => Absence::Unplugged(error.to_string()),
        Finding::Foreign(what) => Absence::Foreign(what.clone()),
    }
}
