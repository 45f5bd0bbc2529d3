//! Works out the pool's state. `healthy` needs a census of the pool as it is now.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::advice::{Advice, Facts, advise};
use super::handle::{Failures, Service};
use super::report::{
    DiskIo, DiskState, DiskStatus, ErrorCounts, LastScrub, PoolState, RepairTraffic,
    SnapshotStatus, Status,
};
use super::tolerance::Tolerance;
use super::wording::{Circumstances, put_into_words};
use crate::backend::{is_same_place, is_url, printable};
use crate::disk::{Absence, DiskKind, Doubt, Foreign, MemberState, MemberStatus};
use crate::error::Error;
use crate::maintenance::{Findings, Scope, is_being_changed};
use crate::stripe::{AllocationClass, Traffic};
use crate::volume::Access;

/// How long `status` waits for a census that is under way.
const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(5);

impl Service {
    pub(crate) fn status(&self) -> Status {
        self.assess().0
    }

    /// The status, and its advice before that was put into words.
    pub(crate) fn assess(&self) -> (Status, Vec<Advice>) {
        let (shared, volume) = (&self.shared, &self.volume);
        if self.started.load(SeqCst) {
            volume.disks().watch(shared.timing().grace.max(POLL));
            self.wake();
            let deadline = shared.uptime() + PATIENCE;
            while shared.is_counting()
                && self.failures.lock().step.is_none()
                && shared.uptime() < deadline
            {
                std::thread::sleep(POLL);
            }
        } else if self.read_only()
            && let Err(error) = self.finish(Scope::Repair)
        {
            shared.findings.lock().metadata_damaged |= matches!(error, Error::Unreadable(_));
        }
        self.assess_as_known()
    }

    fn assess_as_known(&self) -> (Status, Vec<Advice>) {
        let volume = &self.volume;
        let has_suspects = || {
            let is_in_doubt =
                |member: &MemberStatus| member.absence.is_none() && self.doubt(member).is_some();
            let listed = volume.store().requests.next_heal().is_some();
            listed || volume.disks().members().iter().any(is_in_doubt)
        };
        // Suspects are stripes that wait to be healed and disks in doubt. Healing one can request a
        // census, and a census can find more, so look for them both before and after asking about
        // the census. Otherwise work that passes from one to the other could be missed.
        let (earlier, counting) = (has_suspects(), self.shared.is_counting());
        let (suspects, surveying) = (earlier || has_suspects(), self.shared.unsurveyed());
        let (members, geometry) = (volume.disks().members(), volume.disks().geometry());
        let (incomplete, damaged_files, writable) = (
            volume.incomplete_indexes(),
            self.shared.damaged_files(),
            volume.require_writable().is_ok(),
        );
        let (totals, upkeep) = (volume.totals(), volume.upkeep());
        let listing = volume.scrub_listing();
        let (snapshots, saved) = (self.snapshot_totals(), volume.bytes_saved());
        let Findings { census, repairing, unhealed, metadata_damaged, .. } =
            self.shared.findings.lock().clone();
        let metadata_damaged = metadata_damaged
            || snapshots.is_err()
            || saved.is_err()
            || totals.is_err()
            || upkeep.is_err()
            || listing.is_err()
            || volume.is_inconsistent();
        let Failures { step: failure, commit, schedule } = self.failures.lock().clone();
        let commit_failure = commit.map(|(_, why)| why);

        let unseeded = |member: &MemberStatus| incomplete.iter().any(|disk| disk.id == member.id);
        let unsurveyed = |member: &MemberStatus| {
            counting && member.disk.as_ref().is_some_and(|disk| disk.is_blank())
        };
        let behind = |member: &MemberStatus| {
            unseeded(member)
                || unsurveyed(member)
                || self.doubt(member).is_some()
                || census.as_ref().is_some_and(|census| census.load(member.id).missing > 0)
        };
        let disks: Vec<DiskStatus> =
            members.iter().map(|member| self.disk_status(member, behind(member))).collect();
        let away = members.iter().filter(|member| member.absence.is_some()).count();
        let seeding = members.iter().any(|member| member.absence.is_none() && unseeded(member));
        let lacking = census.as_ref().is_some_and(|census| census.lacking > 0);
        // While a disk is away, each new stripe lacks its shard and requests a census. That alone
        // is not `repairing`, since nothing can be repaired yet.
        let working = repairing
            || seeding
            || suspects
            || (counting && (away == 0 || members.iter().any(unsurveyed)));
        let state = if metadata_damaged || !damaged_files.is_empty() {
            PoolState::Damaged
        } else if working && writable && failure.is_none() {
            PoolState::Repairing
        } else if working || away > 0 || lacking || unhealed || commit_failure.is_some() {
            PoolState::Degraded
        } else {
            PoolState::Healthy
        };

        let tolerance =
            Tolerance::of(volume, &self.shared.situation(), census.as_deref(), &surveying);
        let (space, totals, upkeep) =
            (volume.space(), totals.unwrap_or_default(), upkeep.unwrap_or_default());
        let bytes_saved = saved.unwrap_or_default();
        let mut status = Status {
            pool: volume.disks().pool.to_string(),
            state,
            tolerance: if volume.disks().is_on_one_drive() {
                tolerance.disks
            } else {
                tolerance.devices
            },
            device_tolerance: Some(tolerance.devices),
            shared_devices: tolerance.shared,
            read_only: !volume.disks().is_writable(),
            width: geometry.n(),
            parity: geometry.parity(),
            mode: geometry.m(),
            layout: geometry.layout(),
            bytes_total: space.total,
            bytes_free: space.free,
            bytes_stored: totals.live,
            bytes_dead: totals.filled.saturating_sub(totals.live),
            compression: volume.compression(),
            compression_ratio: match totals.filled.saturating_sub(bytes_saved) {
                0 => 1.0,
                stored => (totals.filled as f64 / stored as f64 * 100.0).round() / 100.0,
            },
            bytes_saved,
            encrypted: volume.disks().keys.is_some(),
            disks,
            quick_fsync: writable && volume.disks().has_quick_disks(),
            limiting_disks: self.limiting_disks(&members),
            progress: self.progress(),
            repaired: RepairTraffic::between(Traffic::default(), volume.store().traffic()),
            last_scrub: upkeep.last_scrub.map(|(time, tally)| LastScrub {
                finished_at: time.seconds.max(0) as u64,
                bytes_checked: tally.bytes_checked,
                bytes_listed: listing.unwrap_or_default().bytes_of_last,
                blocks_healed: tally.blocks_healed,
            }),
            scrub_paused: upkeep.scrub.is_some()
                && volume.scrub_stop().is_ok_and(|stop| stop.paused),
            snapshots: snapshots.map_or(SnapshotStatus::default(), |all| SnapshotStatus {
                count: all.count,
                bytes_held: all.held_bytes.min(totals.live),
                freeing: all.is_freeing,
                schedule_failing: schedule.is_some(),
            }),
            damaged_file_count: damaged_files.len() as u64,
            damaged_files,
            advice: Vec::new(),
        };
        let facts = Facts {
            writable,
            quorum: volume.disks().require_quorum(|_| true).is_ok(),
            minority: volume.disks().is_minority(),
            meant_to_write: volume.settings.access == Access::ReadWrite,
            counted: !counting,
            metadata_damaged,
            lacking,
            fsync_fails: volume.shards_without_room().is_ok_and(|count| count > 0),
            full: status.bytes_dead <= space.total / 100
                && (space.free < space.total / 100
                    || (writable && !volume.store().has_room_for(AllocationClass::User))),
        };
        let is_changing = |member: &MemberStatus| {
            self.doubt(member).is_some_and(|doubt| is_being_changed(&self.shared, &doubt))
        };
        let mut advice = advise(&status, &members, facts, is_changing);
        let changing = census.is_some_and(|census| census.unconverted > 0)
            || members.iter().any(|member| matches!(member.state, MemberState::Leaving { .. }));
        if changing && status.progress.is_none() {
            advice.push(Advice::ChangeUnfinished);
        }
        advice.extend(failure.map(Advice::HeldUp));
        advice.extend(schedule.map(Advice::HeldUp));
        advice.extend(commit_failure.map(Advice::NotOnDisk));
        status.advice = put_into_words(&advice, &self.circumstances(&status, &members, writable));
        (status, advice)
    }

    fn circumstances(
        &self,
        status: &Status,
        members: &[MemberStatus],
        writable: bool,
    ) -> Circumstances {
        let paths = |test: &dyn Fn(&MemberStatus) -> bool| -> Vec<String> {
            let chosen = members.iter().filter(|member| test(member));
            chosen.map(|member| printable(&member.path)).collect()
        };
        let is_away = |member: &MemberStatus| {
            member.disk.is_none() || member.absence == Some(Absence::Hung) || member.is_cut_off()
        };
        let is_faulted =
            |member: &MemberStatus| matches!(member.absence, Some(Absence::Faulted(_)));
        let refusal = |member: &MemberStatus| match &member.absence {
            Some(Absence::Refused(why)) => Some((printable(&member.path), why.clone())),
            _ => None,
        };
        let directory = printable(self.volume.settings.snapshot_directory.as_ref());
        let prefix = format!("/{directory}/");
        let is_in_snapshot =
            |file: &String| status.snapshots.count > 0 && file.starts_with(&prefix);
        Circumstances {
            snapshots: status.snapshots,
            damage_in_snapshots: status.damaged_files.iter().any(is_in_snapshot),
            damage_is_live: !status.damaged_files.iter().all(is_in_snapshot),
            mountpoint: self.mountpoint.get().cloned(),
            writable,
            grace: self.shared.timing().grace,
            away: paths(&is_away),
            silent: paths(&|member| member.disk.is_some() && is_away(member)),
            set_aside: paths(&|member| member.disk.is_some() && is_faulted(member)),
            originals: paths(&|member| member.path_is_originals),
            old_copies: paths(&|member| member.absence == Some(Absence::Foreign(Foreign::Backup))),
            last_seen: (members.iter())
                .filter(|it| it.disk.is_none() && !is_same_place(&it.path, &it.last_seen_at))
                .map(|it| (printable(&it.path), printable(&it.last_seen_at)))
                .collect(),
            has_bucket: members.iter().any(|member| is_url(&member.path)),
            refusals: members.iter().filter_map(refusal).collect(),
            vacated: paths(&|member| {
                member.kind == DiskKind::Data && member.state == MemberState::Vacated
            }),
            leaving: paths(&|member| matches!(member.state, MemberState::Leaving { .. })),
            limiting: paths(&|member| status.limiting_disks.contains(&member.id.0)),
        }
    }

    /// What each disk was asked to do. Wakes none of them.
    pub(crate) fn io_counts(&self) -> Vec<DiskIo> {
        let count = |member: MemberStatus| DiskIo {
            id: member.id.0,
            path: printable(&member.path),
            counts: member.disk.map(|disk| disk.io_counts()).unwrap_or_default(),
            store: member.store_counts,
        };
        self.volume.disks().members().into_iter().map(count).collect()
    }

    fn doubt(&self, member: &MemberStatus) -> Option<Doubt> {
        self.volume.disks().doubts().get(member.id)
    }

    fn disk_status(&self, member: &MemberStatus, behind: bool) -> DiskStatus {
        let state = match &member.absence {
            Some(_) if member.is_cut_off() => DiskState::Unplugged,
            Some(absence) => DiskState::of_absent(absence),
            None if matches!(member.state, MemberState::Leaving { .. }) => DiskState::Draining,
            None if behind => DiskState::Rebuilding,
            None => DiskState::Online,
        };
        let detail = match &member.absence {
            Some(Absence::Unplugged(why) | Absence::Refused(why) | Absence::Faulted(why)) => {
                Some(why.clone())
            }
            Some(Absence::Foreign(what)) => {
                Some(format!("it {}, and is left untouched", what.describe()))
            }
            Some(Absence::Waiting) => Some("it waits for more disks to come back".into()),
            Some(Absence::Misplaced(Some(beside))) => {
                Some(format!("on the same device as {beside}"))
            }
            Some(Absence::Misplaced(None)) => {
                Some(format!("last seen at {}", printable(&member.last_seen_at)))
            }
            Some(_) => None,
            None => match self.doubt(member) {
                Some(doubt) => Some(format!("to be checked: {}", doubt.sign)),
                None => (member.disk.as_ref().and_then(|disk| disk.delete_failure()))
                    .map(|why| format!("old metadata piles up, as it cannot be deleted: {why}")),
            },
        };
        let errors = member.errors;
        DiskStatus {
            id: member.id.0,
            path: printable(&member.path),
            metadata_only: member.kind == DiskKind::MetadataOnly,
            state,
            detail: if member.kind == DiskKind::Data && member.state == MemberState::Vacated {
                Some("its shards were rebuilt on the other disks".into())
            } else {
                detail
            },
            bytes_total: member.space.total,
            bytes_free: member.space.free,
            errors: ErrorCounts {
                read: errors.read,
                write: errors.write,
                checksum: errors.checksum,
            },
            store: member.store_counts,
        }
    }
}
