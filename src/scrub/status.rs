//! Works out the pool's state. `healthy` needs a census of the pool as it is now.

use std::sync::atomic::Ordering::SeqCst;

use super::board::Board;
use super::passes::DAMAGED_MAX;
use super::report::{
    DiskState, DiskStatus, ErrorCounts, LastScrub, PoolState, RepairTraffic, Status,
};
use super::scrubber::{surveyable, upkeep};
use crate::disk::{Absence, Disks, Role, Seat, printable};
use crate::stripe::Traffic;

pub(super) fn absent_state(absence: &Absence) -> DiskState {
    match absence {
        Absence::Missing => DiskState::Missing,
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

    pub(super) fn status(&self) -> Status {
        let volume = &self.volume;
        let has_suspects = || {
            let suspects = volume.store.suspects.lock();
            suspects.overflowed || !suspects.stripes.is_empty()
        };
        // Healing a suspect can call for a census, and a census can find suspects.
        let (earlier, counting) = (has_suspects(), self.is_counting());
        let suspects = earlier || has_suspects();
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
        let unsurveyed =
            |seat: &Seat| counting && seat.disk.as_ref().is_some_and(|disk| disk.was_blank);
        let behind = |seat: &Seat| {
            unseeded(seat)
                || unsurveyed(seat)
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

        let unfit = seats
            .iter()
            .filter(|seat| {
                seat.member.role != Role::Vacated && (seat.absence.is_some() || unsurveyed(seat))
            })
            .count();
        let seeded = seats.iter().filter(|seat| seat.absence.is_none() && !unseeded(seat)).count();
        let weakest = census
            .as_ref()
            .and_then(|census| if census.damaged > 0 { Some(0) } else { census.weakest });
        let tolerance = (geometry.parity() as i32 - unfit as i32)
            .min(seeded as i32 - 1)
            .min(weakest.unwrap_or(i32::MAX));
        let (space, totals, upkeep) =
            (volume.space(), totals.unwrap_or_default(), upkeep.unwrap_or_default());
        let mut status = Status {
            pool: volume.disks.pool.to_string(),
            state,
            tolerance: tolerance.max(0) as u32,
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
        status.advice = advice(&volume.disks, &status, writable, metadata_damaged, lacking);
        let changing = census.is_some_and(|census| census.unconverted > 0)
            || seats.iter().any(|seat| matches!(seat.member.role, Role::Leaving { .. }));
        if changing && status.progress.is_none() {
            status.advice.push("A remove, replace or convert is unfinished. It goes on while the pool is mounted for writing and has its disks and enough room.".into());
        }
        status
            .advice
            .extend(failure.map(|failure| format!("Background work is held up: {failure}.")));
        status.advice.extend(
            commit_failure
                .map(|failure| format!("The latest changes are not on disk yet: {failure}.")),
        );
        status
    }

    fn disk_status(&self, seat: &Seat, behind: bool) -> DiskStatus {
        let (state, detail) = match &seat.absence {
            Some(
                absence @ (Absence::Unplugged(why) | Absence::Faulted(why) | Absence::Foreign(why)),
            ) => (absent_state(absence), Some(why.clone())),
            Some(absence) => (absent_state(absence), None),
            None if matches!(seat.member.role, Role::Leaving { .. }) => (DiskState::Draining, None),
            None => (if behind { DiskState::Rebuilding } else { DiskState::Online }, None),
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

fn advice(
    disks: &Disks,
    status: &Status,
    writable: bool,
    metadata_damaged: bool,
    lacking: bool,
) -> Vec<String> {
    let (mut advice, quorum) = (Vec::new(), disks.require_quorum(|_| true).is_ok());
    if !writable && !status.read_only {
        advice.push(
            "More disks are away than the pool can lose, so writes fail until some return.".into(),
        );
    }
    if metadata_damaged {
        advice.push("Part of the metadata is unreadable: bring back the disks that are away, or copy out what is left with -o ro,salvage.".into());
    }
    if status.damaged_file_count > 0 && !quorum {
        advice.push("Bring back the disks that are away; failing that, copy out what is left with -o ro,salvage.".into());
    } else if status.damaged_file_count > 0 {
        advice.push("Bring back any disk that is away; failing that, delete the damaged files and restore them from a backup.".into());
    }
    if status.damaged_files.len() >= DAMAGED_MAX {
        advice.push("More files may be damaged than are listed.".into());
    }
    for DiskStatus { path, state, errors, .. } in &status.disks {
        advice.push(match state {
            DiskState::Missing if writable => format!("{path} is missing; if it is among the pool's directories it is rebuilt shortly, and otherwise use `detfs replace`."),
            DiskState::Missing if !quorum => format!("Bring back {path}: too few disks are left to rebuild it."),
            DiskState::Missing => format!("Bring back {path}, or have it rebuilt by mounting the pool or running `detfs repair`."),
            DiskState::Unplugged => format!("Mount the disk of {path} again, or a blank one in its place, or use `detfs replace`."),
            DiskState::Faulted => format!("Writes to {path} fail: check its filesystem and free space, or use `detfs replace`."),
            DiskState::Hung => format!("{path} does not answer: check its cable or connection, or use `detfs replace`."),
            DiskState::Foreign => format!("Put the right disk at {path}, or empty the directory to have it rebuilt."),
            _ if *errors != ErrorCounts::default() => format!("{path} has had errors: replace it if the counts keep rising."),
            _ => continue,
        });
    }
    let all_there = status.disks.iter().all(|disk| {
        matches!(disk.state, DiskState::Online | DiskState::Rebuilding | DiskState::Draining)
    });
    match status.state {
        PoolState::Repairing => {
            advice.push("The pool is being checked and repaired; nothing needs doing.".into())
        }
        PoolState::Degraded if all_there && status.read_only => {
            advice.push("Mount the pool for writing, or run `detfs repair`.".into())
        }
        PoolState::Degraded if all_there && lacking => {
            advice.push("Repair is waiting for room: free space on the disks, or add one.".into())
        }
        _ => {}
    }
    advice
}
