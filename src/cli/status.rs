//! The pool's reports, worded for people.

use std::time::{Duration, UNIX_EPOCH};

use super::output::{describe_progress, table};
use crate::daemon::word;
use crate::service::{DiskStatus, RepairReport, RepairTraffic, ScrubReport, SharedDevice, Status};
use crate::size::size;

const FILES_SHOWN: usize = 20;
/// The last second of the year 9999, past which a date cannot be written.
const LAST_SECOND: u64 = 253_402_300_799;

fn field(name: &str, value: impl std::fmt::Display) -> String {
    format!("{name:>8}: {value}")
}

pub(super) fn describe_status(status: &Status, mountpoint: Option<&str>) -> Vec<String> {
    let place = match mountpoint {
        Some(point) if status.read_only => format!("mounted read-only at {point}"),
        Some(point) => format!("mounted at {point}"),
        None => "not mounted".into(),
    };
    let margin: String = match status.tolerance {
        0 => "no more disks may fail".into(),
        1 => "1 more disk may fail".into(),
        count => format!("{count} more disks may fail"),
    };
    // On a pool that is all on one device, the tolerance counts directories.
    let counts_devices =
        !status.shared_devices.is_empty() && status.device_tolerance == Some(status.tolerance);
    let margin = if counts_devices { margin.replace("disk", "device") } else { margin };
    let mut lines = vec![
        field("pool", format!("{}, {place}", status.pool)),
        field("state", format!("{}, {margin}", word(status.state))),
        field(
            "code",
            format!("width {}, parity {}, mode {}", status.width, status.parity, status.mode),
        ),
        field(
            "space",
            format!(
                "{} stored, {} free of {}",
                size(status.bytes_stored),
                size(status.bytes_free),
                size(status.bytes_total)
            ),
        ),
    ];
    lines.extend(status.shared_devices.iter().map(|shared| field("device", share(status, shared))));
    lines.extend(status.progress.iter().map(|progress| {
        field("work", format!("{} {}", word(progress.task), describe_progress(progress)))
    }));
    lines.extend(traffic(&status.repaired));
    lines.push(match &status.last_scrub {
        Some(scrub) => {
            let time = humantime::format_rfc3339_seconds(
                UNIX_EPOCH + Duration::from_secs(scrub.finished_at.min(LAST_SECOND)),
            );
            field(
                "scrub",
                format!(
                    "{time}, {} checked, {} blocks healed",
                    size(scrub.bytes_checked),
                    scrub.blocks_healed
                ),
            )
        }
        None => field("scrub", "none yet"),
    });
    lines.extend(status.advice.iter().map(|advice| field("action", advice)));

    let mut rows = vec![
        ["DISK", "STATE", "SIZE", "FREE", "READ", "WRITE", "CKSUM"].map(String::from).to_vec(),
    ];
    rows.extend(status.disks.iter().map(disk_row));
    lines.push(String::new());
    lines.extend(table("<<>>>>><", &rows));
    lines.extend(damaged(status.damaged_file_count, &status.damaged_files, FILES_SHOWN));
    lines
}

/// Which disks share a device, and what its failure would cost.
fn share(status: &Status, shared: &SharedDevice) -> String {
    let there = status.disks.iter().filter(|disk| shared.disks.contains(&disk.id));
    let paths: Vec<&str> = there.map(|disk| disk.path.as_str()).collect();
    let count = paths.len();
    if count == status.disks.len() {
        return format!("all {count} disks are on one device; if it fails, everything is lost");
    }
    let outcome =
        if shared.may_fail { "which the pool can bear" } else { "more than the pool can bear" };
    format!("{} are on one device; its failure costs {count} disks, {outcome}", paths.join(", "))
}

fn disk_row(disk: &DiskStatus) -> Vec<String> {
    let space = |bytes| {
        if disk.bytes_total == 0 { "-".into() } else { size(bytes) }
    };
    let mut row =
        vec![disk.path.clone(), word(disk.state), space(disk.bytes_total), space(disk.bytes_free)];
    row.extend(
        [disk.errors.read, disk.errors.write, disk.errors.checksum].map(|count| count.to_string()),
    );
    row.extend(disk.detail.clone());
    row
}

pub(super) fn describe_repair(report: &RepairReport) -> Vec<String> {
    let mut lines = vec![field("state", word(report.state))];
    lines.push(traffic(&report.traffic).unwrap_or_else(|| field("rebuilt", "nothing")));
    lines.extend(damaged(
        report.unrecoverable_files.len() as u64,
        &report.unrecoverable_files,
        usize::MAX,
    ));
    lines
}

pub(super) fn describe_scrub(report: &ScrubReport) -> Vec<String> {
    let mut lines = vec![
        field("state", word(report.state)),
        field("checked", size(report.bytes_checked)),
        field("healed", format!("{} blocks", report.blocks_healed)),
    ];
    lines.extend(traffic(&report.traffic));
    lines.extend(damaged(
        report.unrecoverable_files.len() as u64,
        &report.unrecoverable_files,
        usize::MAX,
    ));
    lines
}

fn traffic(traffic: &RepairTraffic) -> Option<String> {
    (traffic.bytes_rebuilt > 0).then(|| {
        let [rebuilt, collected, read, reed_solomon] =
            [traffic.bytes_rebuilt, traffic.bytes_collected, traffic.bytes_read, traffic.bytes_read_reed_solomon].map(size);
        field("rebuilt", format!("{rebuilt} from {collected} collected and {read} read (Reed-Solomon would read {reed_solomon})"))
    })
}

fn damaged(count: u64, files: &[String], most: usize) -> Vec<String> {
    if count == 0 {
        return Vec::new();
    }
    let mut lines = vec![String::new(), format!("Damaged files ({count}):")];
    lines.extend(files.iter().take(most).map(|file| format!("  {file}")));
    if files.is_empty() {
        lines.push("  (only the pool's owner and root see their names)".into());
    } else if files.len() > most {
        lines.push(format!("  and {} more; --json lists them", count.saturating_sub(most as u64)));
    }
    lines
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::maintenance::{Activity, Progress};
    use crate::service::{DiskState, ErrorCounts, LastScrub, PoolState};

    pub(in crate::cli) fn troubled_pool() -> Status {
        let errors = ErrorCounts { read: 1, write: 0, checksum: 12 };
        let online = DiskStatus {
            id: 0,
            path: "/a".into(),
            state: DiskState::Online,
            detail: None,
            bytes_total: 1 << 40,
            bytes_free: 1 << 30,
            errors,
        };
        let away = DiskStatus {
            id: 1,
            path: r#"/b"\n"#.into(),
            state: DiskState::Unplugged,
            detail: Some("not mounted".into()),
            bytes_total: 0,
            bytes_free: 0,
            errors: ErrorCounts::default(),
        };
        Status {
            pool: "c0ffee".into(),
            state: PoolState::Damaged,
            tolerance: 0,
            device_tolerance: Some(0),
            shared_devices: Vec::new(),
            read_only: false,
            width: 2,
            parity: 1,
            mode: 1,
            bytes_total: 1 << 40,
            bytes_free: 1 << 30,
            bytes_stored: 1 << 39,
            bytes_dead: 0,
            disks: vec![online, away],
            progress: Some(Progress {
                task: Activity::Repair,
                bytes_done: 1 << 30,
                bytes_total: 4 << 30,
                bytes_per_second: 1 << 20,
                seconds_left: Some(3072),
            }),
            repaired: RepairTraffic::default(),
            last_scrub: Some(LastScrub {
                finished_at: 86_400,
                bytes_checked: 2048,
                blocks_healed: 3,
            }),
            damaged_file_count: 1,
            damaged_files: vec!["/secret.txt".into()],
            advice: vec!["Plug the disk in.".into()],
        }
    }

    #[test]
    fn a_troubled_pool_reads_at_a_glance() {
        let expected = r#"    pool: c0ffee, mounted at /m
   state: damaged, no more disks may fail
    code: width 2, parity 1, mode 1
   space: 512.0 GiB stored, 1.0 GiB free of 1.0 TiB
    work: repair 25%, 1.0 GiB of 4.0 GiB at 1.0 MiB/s, 51 min 12 s left
   scrub: 1970-01-02T00:00:00Z, 2.0 KiB checked, 3 blocks healed
  action: Plug the disk in.

  DISK   STATE         SIZE     FREE  READ  WRITE  CKSUM
  /a     online     1.0 TiB  1.0 GiB     1      0     12
  /b"\n  unplugged        -        -     0      0      0  not mounted

Damaged files (1):
  /secret.txt"#;
        assert_eq!(describe_status(&troubled_pool(), Some("/m")).join("\n"), expected);
    }
}
