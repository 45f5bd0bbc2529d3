//! The status in Prometheus's text format. File names never appear in it.

use crate::daemon::word;
use crate::service::{DiskState, DiskStatus, PoolState, Status};

const DISK_STATES: [DiskState; 8] = {
    use DiskState::*;
    [Online, Rebuilding, Draining, Missing, Unplugged, Faulted, Hung, Foreign]
};

struct Metrics {
    lines: Vec<String>,
    pool_label: String,
}

impl Metrics {
    /// Each sample is its labels besides the pool's, and its value.
    fn family<T: std::fmt::Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, T)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.lines.push(format!("# HELP detfs_{name} {help}"));
        self.lines.push(format!("# TYPE detfs_{name} {kind}"));
        for (labels, value) in samples {
            self.lines.push(format!("detfs_{name}{{{}{labels}}} {value}", self.pool_label));
        }
    }
}

pub(super) fn label(name: &str, value: &str) -> String {
    format!(",{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

/// The id keeps the series apart while a disk and its replacement share a path.
fn disk_labels(disk: &DiskStatus) -> String {
    label("disk", &disk.id.to_string()) + &label("path", &disk.path)
}

pub(super) fn describe(status: &Status, mountpoint: Option<&str>) -> Vec<String> {
    let mut metrics =
        Metrics { lines: Vec::new(), pool_label: label("pool", &status.pool)[1..].to_owned() };
    let shape = [("width", status.width), ("parity", status.parity), ("mode", status.mode)];
    let shape: String = shape.iter().map(|(name, value)| label(name, &value.to_string())).collect();
    metrics.family(
        "info",
        "The mountpoint and the geometry of new stripes.",
        [(label("mountpoint", mountpoint.unwrap_or_default()) + &shape, 1)],
    );
    let states =
        [PoolState::Healthy, PoolState::Repairing, PoolState::Degraded, PoolState::Damaged];
    metrics.family(
        "state",
        "1 for the pool's state.",
        states.map(|state| (label("state", &word(state)), u64::from(state == status.state))),
    );

    let (repaired, scrub) = (&status.repaired, status.last_scrub.as_ref());
    for (name, help, value) in [
        ("mounted", "1 if a daemon answered.", u64::from(mountpoint.is_some())),
        ("read_only", "1 if the pool is mounted read-only.", u64::from(status.read_only)),
        ("encrypted", "1 if the pool is encrypted.", u64::from(status.encrypted)),
        ("tolerance_disks", "How many more disks may fail.", status.tolerance.into()),
        ("size_bytes", "Usable size.", status.bytes_total),
        ("free_bytes", "Usable free space.", status.bytes_free),
        ("stored_bytes", "Data that files refer to.", status.bytes_stored),
        ("dead_bytes", "Data that compaction can give back.", status.bytes_dead),
        ("snapshots", "How many snapshots there are.", status.snapshots.count.into()),
        (
            "snapshot_held_bytes",
            "Old data that is kept for snapshots, at most.",
            status.snapshots.bytes_held,
        ),
        (
            "snapshot_schedule_failing",
            "1 if the schedule's last attempt failed.",
            status.snapshots.schedule_failing.into(),
        ),
        ("saved_bytes", "What compression has saved.", status.bytes_saved),
        ("damaged_files", "Files known to be unreadable in part.", status.damaged_file_count),
        ("repair_rebuilt_bytes_total", "Bytes rebuilt since the mount.", repaired.bytes_rebuilt),
        (
            "repair_collected_bytes_total",
            "Bytes that helpers gave for that.",
            repaired.bytes_collected,
        ),
        ("repair_read_bytes_total", "Bytes read from disk for that.", repaired.bytes_read),
        (
            "last_scrub_timestamp_seconds",
            "When the last scrub ended, or 0.",
            scrub.map_or(0, |scrub| scrub.finished_at),
        ),
        (
            "last_scrub_listed_bytes",
            "What the last scrub checked in buckets only by name and size.",
            scrub.map_or(0, |scrub| scrub.bytes_listed),
        ),
        (
            "last_scrub_healed_blocks",
            "Blocks that the last scrub healed.",
            scrub.map_or(0, |scrub| scrub.blocks_healed),
        ),
    ] {
        metrics.family(name, help, [(String::new(), value)]);
    }

    metrics.family(
        "tolerance_devices",
        "How many more devices may fail, also where all disks share one.",
        status.device_tolerance.map(|devices| (String::new(), devices)),
    );
    let algorithm = label("algorithm", &status.compression.to_string());
    metrics.family("compression", "1, with the algorithm for new data.", [(algorithm, 1)]);
    metrics.family(
        "compression_ratio",
        "Data in stripes over what it was compressed to.",
        [(String::new(), status.compression_ratio)],
    );

    if let Some(progress) = &status.progress {
        let task = label("task", &word(progress.task));
        metrics.family(
            "task_done_bytes",
            "How far the task in hand has got.",
            [(task.clone(), progress.bytes_done)],
        );
        metrics.family(
            "task_size_bytes",
            "The size of the task in hand.",
            [(task, progress.bytes_total)],
        );
    }

    let online =
        |disk: &DiskStatus| (disk_labels(disk), u64::from(disk.state == DiskState::Online));
    metrics.family("disk_online", "1 if the disk is online.", status.disks.iter().map(online));
    let kind = |disk: &DiskStatus| (disk_labels(disk), u64::from(disk.metadata_only));
    metrics.family(
        "disk_metadata_only",
        "1 if the disk holds the index and the journal, and no shards.",
        status.disks.iter().map(kind),
    );
    // A disk that is away has no size, and a zero would read as a full disk.
    let sizes = |value: fn(&DiskStatus) -> u64| {
        let measured = status.disks.iter().filter(|disk| disk.bytes_total > 0);
        measured.map(move |disk| (disk_labels(disk), value(disk)))
    };
    metrics.family(
        "disk_size_bytes",
        "The disk's share of its device.",
        sizes(|disk| disk.bytes_total),
    );
    metrics.family("disk_free_bytes", "Free space in that share.", sizes(|disk| disk.bytes_free));
    let states = status.disks.iter().flat_map(|disk| {
        DISK_STATES.map(|state| {
            (disk_labels(disk) + &label("state", &word(state)), u64::from(state == disk.state))
        })
    });
    metrics.family("disk_state", "1 for the disk's state.", states);
    let errors = status.disks.iter().flat_map(|disk| {
        [
            ("read", disk.errors.read),
            ("write", disk.errors.write),
            ("checksum", disk.errors.checksum),
        ]
        .map(|(kind, count)| (disk_labels(disk) + &label("kind", kind), count))
    });
    metrics.family(
        "disk_errors_total",
        "Errors since the disk was last blank, or they were cleared.",
        errors,
    );
    describe_stores(&mut metrics, &status.disks);
    metrics.lines
}

fn describe_stores(metrics: &mut Metrics, disks: &[DiskStatus]) {
    let stores = || disks.iter().filter_map(|disk| Some((disk_labels(disk), disk.store?)));
    let requests = stores().flat_map(|(labels, store)| {
        [("get", store.gets), ("put", store.puts), ("list", store.lists), ("delete", store.deletes)]
            .map(|(kind, count)| (labels.clone() + &label("kind", kind), count))
    });
    metrics.family("store_requests_total", "Requests made of a bucket since the mount.", requests);
    let retries = stores().map(|(labels, store)| (labels, store.retries));
    metrics.family("store_retries_total", "How many of those were repeated attempts.", retries);
    let received = stores().map(|(labels, store)| (labels, store.bytes_received));
    metrics.family("store_received_bytes_total", "Bytes downloaded from a bucket.", received);
    let sent = stores().map(|(labels, store)| (labels, store.bytes_sent));
    metrics.family("store_sent_bytes_total", "Bytes uploaded to a bucket.", sent);
}

/// Joins the metrics of several pools. The format wants all samples of a metric under one heading.
pub(super) fn merge(pools: impl IntoIterator<Item = Vec<String>>) -> Vec<String> {
    let mut families: Vec<Vec<String>> = Vec::new();
    for lines in pools {
        for family in lines.chunk_by(|_, next| !next.starts_with("# HELP")) {
            match families.iter_mut().find(|known| known[0] == family[0]) {
                Some(known) => known.extend_from_slice(&family[2..]),
                None => families.push(family.to_vec()),
            }
        }
    }
    families.concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::status::tests::troubled_pool;

    #[test]
    fn a_tolerance_of_devices_that_the_daemon_does_not_tell_is_left_out() {
        let sample = |device_tolerance| {
            let lines = describe(&Status { device_tolerance, ..troubled_pool() }, Some("/m"));
            lines.into_iter().find(|line| line.starts_with("detfs_tolerance_devices"))
        };
        assert_eq!(sample(Some(1)).unwrap(), r#"detfs_tolerance_devices{pool="c0ffee"} 1"#);
        assert_eq!(sample(None), None);
    }

    #[test]
    fn paths_are_escaped_and_file_names_left_out() {
        let lines = describe(&troubled_pool(), Some("/m"));
        for expected in [
            r#"detfs_state{pool="c0ffee",state="damaged"} 1"#,
            r#"detfs_state{pool="c0ffee",state="healthy"} 0"#,
            r#"detfs_disk_online{pool="c0ffee",disk="1",path="/b\"\\n"} 0"#,
            r#"detfs_disk_errors_total{pool="c0ffee",disk="0",path="/a",kind="checksum"} 12"#,
            r#"detfs_disk_state{pool="c0ffee",disk="0",path="/a",state="hung"} 0"#,
            "# TYPE detfs_disk_errors_total counter",
        ] {
            assert!(lines.iter().any(|line| line == expected), "{expected}");
        }
        assert!(!lines.concat().contains("secret"));
    }

    #[test]
    fn a_disk_that_is_away_has_no_size() {
        let mut status = troubled_pool();
        (status.disks[0].bytes_total, status.disks[1].bytes_total) = (1, 0);
        let lines = describe(&status, None);
        assert_eq!(
            lines.iter().filter(|line| line.starts_with("detfs_disk_free_bytes")).count(),
            1
        );
    }

    #[test]
    fn only_a_bucket_has_requests() {
        let mut status = troubled_pool();
        status.disks[0].store = Some(crate::backend::StoreCounts { puts: 7, ..Default::default() });
        let mut lines = describe(&status, None);
        lines.retain(|line| line.starts_with("detfs_store_requests_total"));
        assert_eq!(lines.len(), 4);
        assert_eq!(
            lines[1],
            r#"detfs_store_requests_total{pool="c0ffee",disk="0",path="/a",kind="put"} 7"#
        );
    }

    #[test]
    fn every_metric_is_in_the_reference() {
        let reference = include_str!("../../docs/reference.md");
        for line in describe(&troubled_pool(), None) {
            if let Some((name, _)) =
                line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' '))
            {
                assert!(reference.contains(&format!("`{name}`")), "{name}");
            }
        }
    }
}
