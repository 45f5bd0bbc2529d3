//! The pool's reports, worded for people.

use std::time::SystemTime;

use super::output::describe_progress;
use super::page::{Cell, Page, Tone, plain};
use super::stores::describe_stores;
use super::units::{age, count, date};
use crate::daemon::word;
use crate::service::{
    DiskState, DiskStatus, PoolState, RepairReport, RepairTraffic, ScrubReport, SharedDevice,
    Status, listed,
};
use crate::size::size;
use crate::stripe::Compression;

const FILES_SHOWN: usize = 20;
/// From this percentage on, a disk's share in use is coloured.
const NEARLY_FULL: u128 = 90;

/// A status as JSON has it.
#[derive(serde::Serialize)]
pub(super) struct PlacedStatus {
    pub(super) mountpoint: Option<String>,
    #[serde(flatten)]
    pub(super) status: Status,
}

pub(super) fn state_cell(state: PoolState) -> Cell {
    let tone = match state {
        PoolState::Healthy => Tone::Good,
        PoolState::Repairing | PoolState::Degraded => Tone::Warning,
        PoolState::Damaged => Tone::Bad,
    };
    Cell(word(state), tone)
}

pub(super) fn describe_status(page: &mut Page, placed: &PlacedStatus, now: SystemTime) {
    let status = &placed.status;
    let place = match &placed.mountpoint {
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
    let Status { width, parity, mode, layout, .. } = status;
    page.field("pool", &format!("{}, {place}", status.pool));
    page.field_of_state("state", state_cell(status.state), &format!(", {margin}"));
    page.field("code", &format!("width {width}, parity {parity}, mode {mode}, layout {layout}"));
    page.field("space", &space(status));
    snapshots(status).iter().for_each(|line| page.field("snaps", line));
    if status.encrypted {
        page.field("data", "encrypted");
    }
    if status.compression != Compression::None || status.bytes_saved > 0 {
        let (Status { compression, compression_ratio: ratio, .. }, saved) =
            (status, size(status.bytes_saved));
        page.field("data", &format!("compression {compression}, ratio {ratio:.2}, {saved} saved"));
    }
    status.shared_devices.iter().for_each(|shared| page.field("device", &share(status, shared)));
    if let Some(progress) = &status.progress {
        page.field("work", &format!("{} {}", word(progress.task), describe_progress(progress)));
    }
    traffic(page, &status.repaired);
    page.field("scrub", &scrub(status, now));
    actions(page, &status.advice);

    let mut rows = vec![plain(["DISK", "STATE", "SIZE", "FREE", "USED", "READ", "WRITE", "CKSUM"])];
    rows.extend(status.disks.iter().map(disk_row));
    page.line("");
    page.table("<<>>>>>>", &rows);
    describe_stores(page, status.disks.iter().map(|disk| (&*disk.path, disk.store)), None);
    damaged(page, status.damaged_file_count, &status.damaged_files, FILES_SHOWN);
}

fn space(status: &Status) -> String {
    let [stored, free, total] =
        [status.bytes_stored, status.bytes_free, status.bytes_total].map(size);
    let limiting = status.disks.iter().filter(|disk| status.limiting_disks.contains(&disk.id));
    let limiting: Vec<&str> = limiting.map(|disk| disk.path.as_str()).collect();
    let limit = if limiting.is_empty() { "" } else { ", limited by " };
    format!("{stored} stored, {free} free of {total}{limit}{}", listed(&limiting))
}

fn snapshots(status: &Status) -> Option<String> {
    let snapshots = status.snapshots;
    let freeing = if snapshots.freeing { "; deleted ones are being freed" } else { "" };
    let (number, held) = (count(snapshots.count.into(), "snapshot"), size(snapshots.bytes_held));
    (snapshots.count > 0 || snapshots.freeing)
        .then(|| format!("{number}, holding up to {held}{freeing}"))
}

fn scrub(status: &Status, now: SystemTime) -> String {
    let now = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    let last = status.last_scrub.as_ref().map(|scrub| {
        // A time that lies ahead has no age.
        let when = now.checked_sub(scrub.finished_at).map_or_else(|| date(scrub.finished_at), age);
        let (checked, healed) = (size(scrub.bytes_checked), count(scrub.blocks_healed, "block"));
        let listed = match scrub.bytes_listed {
            0 => String::new(),
            bytes => format!(", {} in buckets only listed", size(bytes)),
        };
        format!("{when}, {checked} checked{listed}, {healed} healed")
    });
    match (status.scrub_paused, last) {
        (false, last) => last.unwrap_or("none yet".into()),
        (true, None) => "paused until the next scrub command".into(),
        (true, Some(last)) => format!("paused until the next scrub command. The last ended {last}"),
    }
}

fn actions(page: &mut Page, advice: &[String]) {
    advice.iter().for_each(|piece| page.field("action", piece));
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

fn disk_row(disk: &DiskStatus) -> Vec<Cell> {
    let tone = match disk.state {
        DiskState::Online => Tone::Good,
        DiskState::Rebuilding | DiskState::Draining => Tone::Warning,
        _ => Tone::Bad,
    };
    let warn_if = |is_notable| if is_notable { Tone::Warning } else { Tone::Plain };
    let mut row = vec![disk.path.as_str().into(), Cell(word(disk.state), tone)];
    if disk.bytes_total == 0 {
        row.extend(plain(["-"; 3]));
    } else {
        // Rounded up, as `df` does, but for the first percent of a bucket, which may be terabytes.
        let used = u128::from(disk.bytes_total.saturating_sub(disk.bytes_free));
        let is_nearly_empty = disk.store.is_some() && used * 100 < disk.bytes_total.into();
        let percent =
            if is_nearly_empty { 0 } else { (used * 100).div_ceil(disk.bytes_total.into()) };
        row.extend(plain([disk.bytes_total, disk.bytes_free].map(size)));
        row.push(Cell(format!("{percent}%"), warn_if(percent >= NEARLY_FULL)));
    }
    let errors = [disk.errors.read, disk.errors.write, disk.errors.checksum];
    row.extend(errors.map(|count| Cell(count.to_string(), warn_if(count > 0))));
    let kind = disk.metadata_only.then_some("metadata only");
    let notes: Vec<&str> = kind.into_iter().chain(disk.detail.as_deref()).collect();
    row.extend(plain((!notes.is_empty()).then(|| notes.join("; "))));
    row
}

pub(super) fn describe_repair(page: &mut Page, report: &RepairReport) {
    page.field_of_state("state", state_cell(report.state), "");
    traffic(page, &report.traffic);
    if report.traffic.bytes_rebuilt == 0 {
        let reason = report.reason.as_ref().map(|reason| format!(", since {reason}"));
        page.field("rebuilt", &format!("nothing{}", reason.unwrap_or_default()));
    }
    actions(page, &report.advice);
    damaged(page, report.unrecoverable_files.len() as u64, &report.unrecoverable_files, usize::MAX);
}

pub(super) fn describe_scrub(page: &mut Page, report: &ScrubReport) {
    page.field_of_state("state", state_cell(report.state), "");
    page.field("checked", &size(report.bytes_checked));
    if report.bytes_listed > 0 {
        let bytes = size(report.bytes_listed);
        page.field(
            "listed",
            &format!("{bytes} in buckets, by name and size only; --download reads it"),
        );
    }
    page.field("healed", &count(report.blocks_healed, "block"));
    traffic(page, &report.traffic);
    actions(page, &report.advice);
    damaged(page, report.unrecoverable_files.len() as u64, &report.unrecoverable_files, usize::MAX);
}

fn traffic(page: &mut Page, traffic: &RepairTraffic) {
    if traffic.bytes_rebuilt > 0 {
        let (rebuilt, collected) = (size(traffic.bytes_rebuilt), size(traffic.bytes_collected));
        let (read, reed_solomon) =
            (size(traffic.bytes_read), size(traffic.bytes_read_reed_solomon));
        page.field("rebuilt", &format!("{rebuilt} from {collected} collected"));
        page.field("read", &format!("{read}, where Reed-Solomon would read {reed_solomon}"));
    }
}

fn damaged(page: &mut Page, count: u64, files: &[String], most: usize) {
    if count == 0 {
        return;
    }
    page.line("");
    page.line(&format!("Damaged files ({count}):"));
    files.iter().take(most).for_each(|file| page.line(&format!("  {file}")));
    if files.is_empty() {
        page.line("  (only the pool's owner and root see their names)");
    } else if files.len() > most {
        page.line(&format!("  and {} more; --json lists them", count.saturating_sub(most as u64)));
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::maintenance::{Activity, Progress};
    use crate::service::{ErrorCounts, LastScrub};

    pub(in crate::cli) fn troubled_pool() -> Status {
        let errors = ErrorCounts { read: 1, write: 0, checksum: 12 };
        let online = DiskStatus {
            id: 0,
            path: "/a".into(),
            metadata_only: false,
            state: DiskState::Online,
            detail: None,
            bytes_total: 1 << 40,
            bytes_free: 1 << 30,
            errors,
            store: None,
        };
        let away = DiskStatus {
            id: 1,
            path: r#"/b"\n"#.into(),
            metadata_only: false,
            state: DiskState::Unplugged,
            detail: Some("not mounted".into()),
            bytes_total: 0,
            bytes_free: 0,
            errors: ErrorCounts::default(),
            store: None,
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
            layout: crate::code::Layout::Core,
            bytes_total: 1 << 40,
            bytes_free: 1 << 30,
            bytes_stored: 1 << 39,
            bytes_dead: 0,
            compression: Compression::None,
            compression_ratio: 1.0,
            bytes_saved: 0,
            encrypted: false,
            disks: vec![online, away],
            quick_fsync: false,
            limiting_disks: Vec::new(),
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
                bytes_listed: 0,
                blocks_healed: 3,
            }),
            scrub_paused: false,
            snapshots: Default::default(),
            damaged_file_count: 1,
            damaged_files: vec!["/secret.txt".into()],
            advice: vec!["Plug the disk in.".into()],
        }
    }

    #[test]
    fn a_troubled_pool_reads_at_a_glance() {
        let expected = r#"    pool: c0ffee, mounted at /m
   state: damaged, no more disks may fail
    code: width 2, parity 1, mode 1, layout core
   space: 512.0 GiB stored, 1.0 GiB free of 1.0 TiB
    work: repair 25%, 1.0 GiB of 4.0 GiB at 1.0 MiB/s, 51 min 12 s left
   scrub: 3 days ago, 2.0 KiB checked, 3 blocks healed
  action: Plug the disk in.

  DISK   STATE         SIZE     FREE  USED  READ  WRITE  CKSUM
  /a     online     1.0 TiB  1.0 GiB  100%     1      0     12
  /b"\n  unplugged        -        -     -     0      0      0  not mounted

Damaged files (1):
  /secret.txt
"#;
        let placed = PlacedStatus { mountpoint: Some("/m".into()), status: troubled_pool() };
        let now = SystemTime::UNIX_EPOCH + std::time::Duration::from_hours(4 * 24);
        let mut page = Page::default();
        describe_status(&mut page, &placed, now);
        assert_eq!(page.text(), expected);
    }
}
