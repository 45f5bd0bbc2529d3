//! Opens the disks of a pool from paths in any order. Writes nothing.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::apart::{offer, way_out};
use super::bare::refuse_by_hint;
use super::copies::{Kind, Origins, how_to_hide, is_reborn};
use super::format::{DiskId, DiskKind, Label, Member, PoolId, Roster};
use super::inquire::follow_or_warn;
use super::listed::{
    Probe, authenticate, check_shortage, check_taken, choose_pool, claims, count_locked, lock,
    lock_each, probe,
};
use super::probe::{Content, Found, check_distinct};
use super::set::{Disks, Finding, OpenOptions};
use super::unlock::{choose_wrapping, unlock};
use crate::backend::{Machine, Open, printable};
use crate::crypto::KeySource;
use crate::error::{Error, Result};

impl Disks {
    pub(crate) fn open(
        machine: Arc<dyn Machine>,
        paths: &[PathBuf],
        options: OpenOptions,
        key: Option<&dyn KeySource>,
    ) -> Result<(Self, Origins)> {
        let mut probes = probe(&machine, paths, options.timeout);
        check_distinct(probes.iter().map(|probe| probe.resolved.as_path()))?;
        let pool = choose_pool(&probes)?;
        let how = if options.write { Open::Write } else { Open::Read };
        lock(&machine, &mut probes, pool, how)?;
        check_shortage(&probes)?;
        let unlocked = unlock(pool, &claims(&probes, pool), key)?;
        let keys = unlocked.as_ref().map(|unlocked| &unlocked.keys);
        authenticate(&machine, &mut probes, keys)?;

        // Disks that were brought in by `add`, and that the user did not name, are looked for at
        // their recorded paths. A copy of the pool has the same labels, but must not do that: it
        // would take the original's disks.
        let (roster, given) = (choose_roster(&probes, pool)?, probes.len());
        let mut kinds = classify(&machine, &probes, &roster, options.timeout);
        let mut is_copy = kinds.iter().any(|(.., kind)| *kind == Kind::Copy);
        let mut is_home = !is_copy && is_at_home(&probes, &roster, |_, _| true);
        // The disks may also be copies that were put at the pool's own paths.
        let is_original = |member: &Member, found: &Found| !is_reborn(member, found);
        let mut seeks = is_home && is_at_home(&probes, &roster, is_original);
        let unlisted = unlisted_paths(&*machine, &roster, &probes);
        if seeks && !unlisted.is_empty() {
            let mut extra = probe(&machine, &unlisted, options.timeout);
            extra.retain(|new| probes.iter().all(|given| given.resolved != new.resolved));
            probes.append(&mut extra);
            lock_each(&machine, &mut probes[given..], pool, how, |_| true);
            authenticate(&machine, &mut probes[given..], keys)?;
            let all = classify(&machine, &probes, &choose_roster(&probes, pool)?, options.timeout);
            // If all the named disks are old copies, and more than the parity, the user has
            // restored a backup and means to mount that. Leave out the newer disks.
            let named = &all[..kinds.len().min(all.len())];
            if named.len() > roster.geometry.parity()
                && named.iter().all(|(.., kind)| kind.is_old())
            {
                probes.truncate(given);
                (is_copy, is_home, seeks) = (true, false, false);
            } else {
                kinds = all;
            }
        }
        check_taken(&probes, pool)?;
        check_shortage(&probes)?;

        let mut roster = choose_roster(&probes, pool)?;
        let keys = choose_wrapping(unlocked, &claims(&probes, pool), &mut roster, options.salvage)?;
        check_clones(&probes, &roster)?;
        let (members, parity) = (roster.of_kind(DiskKind::Data).count(), roster.geometry.parity());
        let metadata_only = roster.of_kind(DiskKind::MetadataOnly).map(|it| it.id).collect();
        let bare = probes.iter().filter(|probe| !roster.closed && probe.has_only_shards());
        let bare = bare.filter_map(|probe| probe.disk_of(pool)).collect();
        let homes = roster.members.iter().map(|it| (it.id, it.path().to_owned())).collect();
        let origins =
            Origins { disks: kinds, bare, homes, metadata_only, members, parity, options };
        if options.accept_loss {
            learn_from_unlabelled(&probes, &mut roster);
        }
        if !options.salvage {
            check_unlabelled(&probes, &roster)?;
            origins.refuse_mixture(&[])?;
            check_bare_mountpoints(&*machine, &probes, pool)?;
            take_back_old_disks(&mut roster, &origins);
        }
        if options.accept_loss && is_home {
            check_left_out(&machine, &probes, &roster, options.timeout)?;
        }
        for member in &mut roster.members {
            let is_here = |probe: &Probe| probe.disk_of(pool) == Some(member.id);
            let is_given = probes[..given].iter().any(is_here);
            if !seeks && !is_given && !member.listed {
                log::warn!(
                    "these disks were copied or moved, so {} is left alone: name it if it belongs with them",
                    printable(member.path())
                );
            }
            member.listed |= is_given || !seeks;
            member.path_is_originals |= is_copy && !is_given;
        }
        let write = options.write
            && (options.accept_minority || roster.is_majority(count_locked(&probes, &roster)));
        let mut disks = Self::new(machine, roster, OpenOptions { write, ..options });
        disks.keys = keys;
        let shortages = disks.shortages().mark();
        disks.fill_slots(probes);
        let locked = shortages.check().inspect_err(|_| disks.release());
        locked.map_err(|error| Error::io("cannot lock the disks", error))?;
        if !options.salvage {
            disks.secure_quorum(|_| true).inspect_err(|_| disks.release())?;
        }
        if options.write && !write {
            log::warn!(
                "no majority of the disks is present, or none large enough after a crash, so the pool is read-only: bring the others back, or give --accept-minority if they were not written without these"
            );
        }
        Ok((disks, origins))
    }

    fn fill_slots(&self, probes: Vec<Probe>) {
        let mut slots = self.slots.lock();
        for Probe { mut slot, found, .. } in probes {
            self.take_note(&mut slot, found);
            slots.push(slot);
        }
        self.assign_slots(&mut slots);
        for slot in slots.iter().filter(|slot| slot.disk.is_none()) {
            let (name, finding) = (printable(&slot.path), slot.finding.describe());
            match slot.member {
                Some(_) => log::warn!("a disk is away: {name} {finding}"),
                None if matches!(slot.finding, Finding::Blank(_)) => log::warn!(
                    "{name} {finding}, and the pool lacks no disk: drop it from the list, or use `detfs add`"
                ),
                None => log::warn!(
                    "{name} {finding}, and the pool lacks no disk: drop it from the list"
                ),
            }
        }
    }
}

/// The newest view of the pool, provided every label is part of its history.
fn choose_roster(probes: &[Probe], pool: PoolId) -> Result<Roster> {
    let labelled: Vec<(&Probe, &Label)> =
        probes.iter().filter_map(|probe| Some((probe, probe.label_of(pool)?))).collect();
    let newest = labelled.iter().map(|(_, label)| &label.roster).max_by_key(|roster| roster.rank());
    let mut roster = newest.cloned().ok_or_else(|| {
        Error::Refused(
            "no disk of the pool has a readable label: bring back another of its disks".into(),
        )
    })?;
    for (_, label) in &labelled {
        if label.roster.active == roster.active {
            roster.learn_from(&label.roster);
        }
    }
    let members = labelled.iter().filter(|(_, label)| roster.member(label.disk).is_some());
    let (ours, theirs): (Vec<&(&Probe, &Label)>, Vec<_>) =
        members.partition(|(_, label)| roster.descends_from(label.disk, label.roster.active));
    if !theirs.is_empty() {
        let names = |side: &[&(&Probe, &Label)]| {
            side.iter().map(|(probe, _)| probe.name()).collect::<Vec<_>>()
        };
        let their_roster = theirs.iter().map(|(_, label)| &label.roster).max_by_key(|it| it.rank());
        let way_out = way_out([
            offer(probes, &roster, &names(&theirs)),
            their_roster.and_then(|theirs| offer(probes, theirs, &names(&ours))),
        ]);
        return Err(Error::Refused(format!(
            "the pool's history has diverged: {} and {} were written apart and cannot be merged. If these are two copies of the pool, correct the paths. If not, mount each side alone with -o ro,salvage to copy what you need. {way_out}",
            names(&ours).join(", "),
            names(&theirs).join(", ")
        )));
    }
    for (_, label) in ours {
        roster.learn_from(&label.roster);
    }
    Ok(roster)
}

/// Takes the owner's word that a disk whose labels are lost, and whose index is newer than every
/// label, has the pool's latest state.
fn learn_from_unlabelled(probes: &[Probe], roster: &mut Roster) {
    let written = probes.iter().filter_map(|probe| match probe.found.as_ref().ok()?.content {
        Content::Disk { pool, id, label: None, written, .. } if pool == roster.pool => {
            roster.member(id).and(written)
        }
        _ => None,
    });
    if let Some(newest) = written.max().filter(|epoch| epoch.generation > roster.generation()) {
        roster.history.push(newest);
    }
}

/// Refuses a disk whose labels are lost, if its index is not part of the others' history.
fn check_unlabelled(probes: &[Probe], roster: &Roster) -> Result<()> {
    let is_apart = |probe: &&Probe| match probe.found.as_ref().map(|found| &found.content) {
        Ok(&Content::Disk { pool, id, label: None, written: Some(epoch), .. }) => {
            pool == roster.pool && roster.member(id).is_some() && !roster.descends_from(id, epoch)
        }
        _ => false,
    };
    let apart: Vec<_> = probes.iter().filter(is_apart).map(Probe::name).collect();
    if apart.is_empty() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "no label is left on {}, and the index there is unknown to the other disks, so the pool's history may have diverged. Mount with -o ro,salvage to see the newer side. If that is these disks', mount with --accept-loss to have it overwrite the other. {}",
        apart.join(", "),
        way_out([offer(probes, roster, &apart)])
    )))
}

/// Tells for each directory that holds a member whether it is that member or a copy. For one at a
/// new path, this also examines the path where the member was last seen.
fn classify(
    machine: &Arc<dyn Machine>,
    probes: &[Probe],
    roster: &Roster,
    timeout: Duration,
) -> Vec<(DiskId, PathBuf, Kind)> {
    let members = || {
        probes.iter().filter_map(|probe| {
            Some((probe, roster.member(probe.disk_of(roster.pool)?)?, probe.found.as_ref().ok()?))
        })
    };
    let is_given = |member: &Member| probes.iter().any(|probe| member.is_at(&probe.slot.path));
    let left = members().map(|(_, member, _)| member).filter(|member| !is_given(member));
    let left = left.map(Member::path).filter(|path| machine.may_follow(path, roster.pool.0));
    let homes = probe(machine, &left.map(Path::to_owned).collect::<Vec<_>>(), timeout);
    let kind = |(probe, member, found): (&Probe, &Member, &Found)| {
        let is_home = |home: &&Probe| {
            home.slot.path == member.path() && home.disk_of(roster.pool) == Some(member.id)
        };
        // If the old path is already known to belong to the original pool, the disk there does not
        // make this one a stray copy.
        let home = homes.iter().find(is_home).filter(|_| !member.path_is_originals);
        let at_home = home.and_then(|home| home.found.as_ref().ok());
        (member.id, probe.slot.path.clone(), Kind::of(member, &probe.slot.path, found, at_home))
    };
    members().map(kind).collect()
}

/// Makes the old disks that the owner has agreed to overwrite members at their present paths.
fn take_back_old_disks(roster: &mut Roster, origins: &Origins) {
    for (id, path, _) in origins.disks.iter().filter(|(.., kind)| kind.is_old()) {
        roster.member_mut(*id).into_iter().for_each(|member| member.move_to(path));
    }
}

/// Refuses to write off disks that are only missing from the list, and still lie where they were
/// last seen, or may do so in a bucket that this machine does not open unasked.
fn check_left_out(
    machine: &Arc<dyn Machine>,
    probes: &[Probe],
    roster: &Roster,
    timeout: Duration,
) -> Result<()> {
    let is_found = |id| probes.iter().any(|probe| probe.disk_of(roster.pool) == Some(id));
    let mut absent: Vec<&Member> = roster.voters().filter(|member| !is_found(member.id)).collect();
    if absent.len() <= roster.losses_allowed() {
        return Ok(());
    }
    let may_follow = |member: &Member| machine.may_follow(member.path(), roster.pool.0);
    let is_unasked = |member: &&&Member| {
        let is_given = probes.iter().any(|probe| member.is_at(&probe.slot.path));
        !is_given && !member.path_is_originals && !may_follow(member)
    };
    let unasked: Vec<_> = absent.iter().filter(is_unasked).map(|it| printable(it.path())).collect();
    if !unasked.is_empty() {
        return Err(Error::Refused(format!(
            "the list leaves out buckets of the pool that may not be lost: name {} too. Name even one that is gone for good: --accept-loss writes it off if it cannot be opened, and needs no key for it",
            unasked.join(", ")
        )));
    }
    absent.retain(|member| may_follow(member));
    let paths: Vec<PathBuf> = absent.iter().map(|member| member.path().to_owned()).collect();
    let homes = probe(machine, &paths, timeout);
    let is_there = |(member, home): &(&&Member, &Probe)| {
        let label = home.label_of(roster.pool).filter(|label| label.disk == member.id);
        !member.path_is_originals
            && label.is_some_and(|label| label.roster.generation() >= member.reached)
    };
    let there: Vec<_> =
        absent.iter().zip(&homes).filter(is_there).map(|(_, home)| home.name()).collect();
    if there.is_empty() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "the list leaves out disks of the pool that are not lost: name {} too, and drop --accept-loss; to write them off all the same, {} them first",
        there.join(", "),
        how_to_hide(there.iter().map(Path::new))
    )))
}

/// Whether at least half of the members that were found lie at paths that the labels name, and pass
/// a test.
fn is_at_home(probes: &[Probe], roster: &Roster, test: fn(&Member, &Found) -> bool) -> bool {
    let is_own = |probe: &Probe| {
        let member = roster.member(probe.disk_of(roster.pool)?)?;
        let is_named = roster.members.iter().any(|member| member.is_at(&probe.slot.path));
        Some(is_named && test(member, probe.found.as_ref().ok()?))
    };
    let disks: Vec<bool> = probes.iter().filter_map(is_own).collect();
    2 * disks.iter().filter(|is_own| **is_own).count() >= disks.len()
}

/// Refuses a pool whose directories are, by the machine's hints, the bare mountpoints of another
/// pool's disks.
fn check_bare_mountpoints(machine: &dyn Machine, probes: &[Probe], pool: PoolId) -> Result<()> {
    let mut disks = probes.iter().filter(|probe| probe.disk_of(pool).is_some());
    disks.try_for_each(|probe| match &probe.found {
        Ok(found) => refuse_by_hint(machine, &probe.slot.path, found.site, Some(pool)),
        Err(_) => Ok(()),
    })
}

/// Where to look for members that were added while mounted and that the user has not named since.
fn unlisted_paths(machine: &dyn Machine, roster: &Roster, probes: &[Probe]) -> Vec<PathBuf> {
    let is_found = |id| probes.iter().any(|probe| probe.disk_of(roster.pool) == Some(id));
    let sought = roster.members.iter().filter(|member| !member.listed && !is_found(member.id));
    let is_given = |member: &&Member| probes.iter().any(|probe| member.is_at(&probe.slot.path));
    let paths = sought.filter(|member| !is_given(member)).map(Member::path);
    paths.filter(|path| follow_or_warn(machine, path, roster.pool)).map(Path::to_owned).collect()
}

fn check_clones(probes: &[Probe], roster: &Roster) -> Result<()> {
    for member in &roster.members {
        let mut copies =
            probes.iter().filter(|probe| probe.disk_of(roster.pool) == Some(member.id));
        if let (Some(one), Some(other)) = (copies.next(), copies.next()) {
            return Err(Error::Refused(format!(
                "{} and {} are copies of the same disk: leave one of them out",
                one.name(),
                other.name()
            )));
        }
    }
    Ok(())
}
