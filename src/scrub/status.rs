//! Works out the pool's state. `healthy` needs a census of the pool as it is now.

use std::sync::atomic::Ordering::SeqCst;

use super::advice::{Advice, Facts, advise};
use super::board::Board;
use super::report::{
    DiskState, DiskStatus, ErrorCounts, LastScrub, PoolState, RepairTraffic, Status,
};
use super::scrubber::{surveyable, upkeep};
use super::tolerance::Tolerance;
use super::vet::is_being_changed;
use crate::disk::{Absence, DiskId, Doubt, Role, Seat, printable};
use crate::stripe::Traffic;
use crate::volume::Access;

pub(super) fn absent_state(absence: &Absence) -> DiskState {
    match absence {
        Absence::Missing | Absence::Unlisted | Absence::Misplaced(_) => DiskState::Missing,
        Absence::Unplugged(_) => DiskState::Unplugged,
        Absence::Faulted(_) => DiskState::Faulted,
        Absence::Hung => DiskState::Hung,
        Absence::Foreign(_) => DiskState::Foreign,
    }
}

impl Board {
    /// Whether something has happened that the last census does not know of.
    pub(super) fn is_counting(&self) -> bool {
        // The scrubber sets `counting` before it clears these, so they must be read first.
        let flagged = self.volume.store.recount.load(SeqCst)
            || surveyable(&self.volume).iter().any(|disk| disk.wants_survey.load(SeqCst));
        let (situation, notes) = (self.situation(), self.notes.lock());
        flagged
            || notes.counting
            || notes.census.as_ref().is_none_or(|census| census.situation != situation)
    }

    /// The disks that have come, or lost a shard, and whose shards the census has yet to list.
    fn unsurveyed(&self) -> Vec<DiskId> {
        // The scrubber notes them as it clears their flags, so those must be read first.
        let disks = self.volume.disks.present().into_iter();
        let flagged = disks.filter(|disk| disk.wants_survey.load(SeqCst));
        let mut unsurveyed: Vec<DiskId> = flagged.map(|disk| disk.id).collect();
        unsurveyed.extend(&self.notes.lock().surveying);
        unsurveyed
    }

    pub(super) fn status(&self) -> (Status, Vec<Advice>) {
        let volume = &self.volume;
        let has_suspects = || {
            let is_in_doubt = |seat: &Seat| seat.absence.is_none() && self.doubt(seat).is_some();
            let listed = !volume.store.suspects.lock().is_empty();
            listed || volume.disks.seats().iter().any(is_in_doubt)
        };
        // Healing a suspect can call for a census, and a census can find suspects.
        let (earlier, counting) = (has_suspects(), self.is_counting());
        let (suspects, surveying) = (earlier || has_suspects(), self.unsurveyed());
        let (seats, geometry) = (volume.disks.seats(), volume.disks.geometry());
        let (incomplete, damaged_files, writable) = (
            volume.meta.incomplete_mirrors(),
            self.damaged_files(),
            volume.require_writable().is_ok(),
        );
        let (totals, upkeep) = (volume.totals(), upkeep(volume));
        let notes = self.notes.lock();
        let (census, repairing, unhealed, failure) =
            (notes.census.clone(), notes.repairing, notes.unhealed, notes.failure.clone());
        let metadata_damaged = notes.metadata_damaged || totals.is_err() || upkeep.is_err();
        let commit_failure = notes.commit_failure.clone().map(|(_, why)| why);
        drop(notes);

        let unseeded = |seat: &Seat| incomplete.iter().any(|disk| disk.id == seat.member.id);
        let unsurveyed = |seat: &Seat| {
            counting && seat.disk.as_ref().is_some_and(|disk| disk.is_blank.load(SeqCst))
        };
        let behind = |seat: &Seat| {
            unseeded(seat)
                || unsurveyed(seat)
                || self.doubt(seat).is_some()
                || census.as_ref().is_some_and(|census| census.load(seat.member.id).missing > 0)
        };
        let disks: Vec<DiskStatus> =
            seats.iter().map(|seat| self.disk_status(seat, behind(seat))).collect();
        let away = seats.iter().filter(|seat| seat.absence.is_some()).count();
        let seeding = seats.iter().any(|seat| seat.absence.is_none() && unseeded(seat));
        let lacking = census.as_ref().is_some_and(|census| census.lacking > 0);
        // Stripes written while a disk is away are short of its shards, which is no news.
        let working = repairing
            || seeding
            || suspects
            || (counting && (away == 0 || seats.iter().any(unsurveyed)));
        let state = if metadata_damaged || !damaged_files.is_empty() {
            PoolState::Damaged
        } else if working && writable && failure.is_none() {
            PoolState::Repairing
        } else if working || away > 0 || lacking || unhealed || commit_failure.is_some() {
            PoolState::Degraded
        } else {
            PoolState::Healthy
        };

        let tolerance = Tolerance::of(volume, &self.situation(), census.as_deref(), &surveying);
        let (space, totals, upkeep) =
            (volume.space(), totals.unwrap_or_default(), upkeep.unwrap_or_default());
        let mut status = Status {
            pool: volume.disks.pool.to_string(),
            state,
            tolerance: if volume.disks.is_on_one_drive() {
                tolerance.disks
            } else {
                tolerance.devices
            },
            device_tolerance: Some(tolerance.devices),
            shared_devices: tolerance.shared,
            read_only: !volume.disks.is_writable(),
            width: geometry.n(),
            parity: geometry.parity(),
            mode: geometry.m(),
            bytes_total: space.total,
            bytes_free: space.free,
            bytes_stored: totals.live,
            bytes_dead: totals.filled.saturating_sub(totals.live),
            disks,
            progress: self.progress(),
            repaired: RepairTraffic::between(Traffic::default(), *volume.store.traffic.lock()),
            last_scrub: upkeep.last_scrub.map(|(time, tally)| LastScrub {
                finished_at: time.seconds.max(0) as u64,
                bytes_checked: tally.bytes_checked,
                blocks_healed: tally.blocks_healed,
            }),
            damaged_file_count: damaged_files.len() as u64,
            damaged_files,
            advice: Vec::new(),
        };
        let facts = Facts {
            writable,
            quorum: volume.disks.require_quorum(|_| true).is_ok(),
            minority: volume.disks.is_minority(),
            meant_to_write: volume.settings.access == Access::ReadWrite,
            counted: !counting,
            metadata_damaged,
            lacking,
            fsync_fails: volume.shards_without_room().is_ok_and(|count| count > 0),
        };
        let is_changing =
            |seat: &Seat| self.doubt(seat).is_some_and(|doubt| is_being_changed(volume, &doubt));
        let mut advice = advise(&status, &seats, facts, is_changing);
        let changing = census.is_some_and(|census| census.unconverted > 0)
            || seats.iter().any(|seat| matches!(seat.member.role, Role::Leaving { .. }));
        if changing && status.progress.is_none() {
            advice.push(Advice::ChangeUnfinished);
        }
        advice.extend(failure.map(Advice::HeldUp));
        advice.extend(commit_failure.map(Advice::NotOnDisk));
        status.advice = advice.iter().map(Advice::to_string).collect();
        (status, advice)
    }

    fn doubt(&self, seat: &Seat) -> Option<Doubt> {
        self.volume.disks.doubts.get(seat.member.id)
    }

    fn disk_status(&self, seat: &Seat, behind: bool) -> DiskStatus {
        let state = match &seat.absence {
            Some(absence) => absent_state(absence),
            None if matches!(seat.member.role, Role::Leaving { .. }) => DiskState::Draining,
            None if behind => DiskState::Rebuilding,
            None => DiskState::Online,
        };
        let detail = match &seat.absence {
            Some(Absence::Unplugged(why) | Absence::Faulted(why)) => Some(why.clone()),
            Some(Absence::Foreign(what)) => {
                Some(format!("it {}, and is left untouched", what.describe()))
            }
            Some(Absence::Misplaced(beside)) => Some(format!("on the same device as {beside}")),
            Some(_) => None,
            None => self.doubt(seat).map(|doubt| format!("to be checked: {}", doubt.sign)),
        };
        let errors = seat.errors;
        DiskStatus {
            id: seat.member.id.0,
            path: printable(&seat.path),
            state,
            detail: if seat.member.role == Role::Vacated {
                Some("its shards were rebuilt on the other disks".into())
            } else {
                detail
            },
            bytes_total: seat.space.total,
            bytes_free: seat.space.free,
            errors: ErrorCounts {
                read: errors.read,
                write: errors.write,
                checksum: errors.checksum,
            },
        }
    }
}
