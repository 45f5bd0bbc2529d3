//! `repair` and `scrub`, each on a mount and on the bare directories.

use serde_json::json;

use crate::common::*;

const FILES: usize = 3;

/// A pool whose daemon, if it has one, leaves lost disks alone.
fn waiting_pool(live: bool) -> Rig {
    let rig = stocked(FILES);
    rig.unmount();
    if live {
        rig.mount("grace=1h");
        rig.wait_state("healthy");
    }
    rig
}

#[test]
fn repair_rebuilds_all_that_is_missing_and_waits() {
    for live in [true, false] {
        let rig = waiting_pool(live);
        let shards = shard_prints(&rig);
        empty(&rig.disks[1]);
        empty(&rig.disks[2]);
        let (code, status) = rig.json("status");
        assert_eq!((code, &status["state"]), (3, &json!("degraded")));

        let (code, report) = rig.json("repair");
        assert_eq!(code, 0, "{report:#}");
        assert_eq!(shard_prints(&rig), shards);
        assert_eq!(report["bytes_rebuilt"], 2 * FILES as u64 * SHARD_BYTES);
        assert_eq!(report["bytes_read_reed_solomon"], FILES * FILE_BYTES);
        assert_eq!(report["unrecoverable_files"], json!([]));
        assert_eq!(rig.json("status").0, 0);
        assert_eq!(rig.json("repair").1["bytes_read"], 0);
    }
}

#[test]
fn scrub_checks_every_byte_and_heals() {
    for live in [true, false] {
        let rig = waiting_pool(live);
        let shards = shard_prints(&rig);
        for (disk, stripe, block) in [(0, 0, 0), (3, 1, 120), (3, 2, 239)] {
            rot(&shards_of(&rig.disks[disk])[stripe], block);
        }
        let (code, report) = rig.json("scrub");
        assert_eq!(code, 0, "{report:#}");
        assert_eq!(shard_prints(&rig), shards);
        assert_eq!(report["bytes_checked"], 6 * FILES as u64 * SHARD_BYTES);
        assert_eq!(report["blocks_healed"], 3);
        assert_eq!(report["unrecoverable_files"], json!([]));
        assert_eq!(errors(&rig), [1, 0, 0, 2, 0, 0]);
        assert_eq!(rig.json("scrub").1["blocks_healed"], 0);
    }
}

#[test]
fn people_are_told_what_reed_solomon_would_have_read() {
    let rig = waiting_pool(false);
    for subcommand in ["repair", "scrub"] {
        empty(&rig.disks[4]);
        let said = succeed(command(DETFS).arg(subcommand).args(&rig.disks));
        assert!(said.contains("Reed-Solomon"), "{said}");
    }
}
