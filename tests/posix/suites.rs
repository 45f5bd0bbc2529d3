//! The outside suites, pjdfstest and fsx.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::common::*;

const SEEDS: u64 = 3;

#[test]
fn pjdfstest_finds_no_fault() {
    pjdfstest(&mounted_with("allow_other,suid,dev"));
}

#[test]
fn pjdfstest_finds_no_fault_with_compression_and_encryption() {
    pjdfstest(&mounted_compressed_and_encrypted("allow_other,suid,dev"));
}

#[test]
fn fsx_passes_on_a_healthy_pool() {
    let rig = mounted_with("");
    (0..SEEDS).for_each(|seed| fsx(&rig, 100 + seed));
    assert_eq!(rig.status()["state"], "healthy");
}

#[test]
fn fsx_passes_with_compression_and_encryption_and_then_with_two_disks_gone() {
    let rig = mounted_compressed_and_encrypted("grace=1h,cache_size=1M");
    fsx(&rig, 400);
    rig.delete_disk(1);
    rig.delete_disk(4);
    rig.wait_state("degraded");
    fsx(&rig, 401);
    assert!(number(&rig.status()["bytes_saved"]) > 0);
}

#[test]
fn fsx_passes_with_two_disks_gone() {
    let rig = mounted_with("grace=1h,cache_size=1M");
    rig.delete_disk(1);
    rig.delete_disk(4);
    rig.wait_state("degraded");
    (0..SEEDS).for_each(|seed| fsx(&rig, 200 + seed));
    assert_eq!(rig.status()["tolerance"], 0);
}

#[test]
fn fsx_passes_while_disks_are_rebuilt() {
    let rig = mounted_with("cache_size=1M");
    write_noise(&rig.path("bystander"), 1, 64 * MIB);
    let rebuilt_once = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let running = scope.spawn(|| {
            let seeds =
                (0..10 * SEEDS).take_while(|seed| *seed < SEEDS || !rebuilt_once.load(SeqCst));
            seeds.for_each(|seed| fsx(&rig, 300 + seed));
        });
        // Two more disks go each time the pool is whole again.
        for round in (0..).take_while(|_| !running.is_finished()) {
            let before = rig.status()["repaired"]["bytes_rebuilt"].as_u64();
            rig.delete_disk(round % 6);
            rig.delete_disk((round + 3) % 6);
            rig.wait_status("the disks are rebuilt", |status| {
                status["state"] == "healthy"
                    && status["repaired"]["bytes_rebuilt"].as_u64() > before
            });
            rebuilt_once.store(true, SeqCst);
        }
    });
    assert!(rebuilt_once.load(SeqCst));
    assert_noise(&rig.path("bystander"), 1, 64 * MIB);
    let (code, scrub) = rig.json("scrub");
    assert_eq!((code, &scrub["blocks_healed"]), (0, &0.into()), "{scrub}");
}

#[test]
fn fsx_passes_while_snapshots_come_and_go() {
    let rig = mounted_with("cache_size=1M");
    let snapshot = |verb: &str, round: usize| {
        succeed(command(DETFS).args(["snapshot", verb]).arg(&rig.mnt).arg(round.to_string()));
    };
    let content = |round: usize| {
        sh(
            &rig.path(format!(".snapshots/{round}")),
            "find . -type f -exec dd if={} iflag=direct bs=1M status=none ';' | cksum",
        )
    };
    let has_overlapped = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let running = scope.spawn(|| {
            let seeds =
                (0..10 * SEEDS).take_while(|seed| !has_overlapped.load(SeqCst) || *seed == 0);
            seeds.for_each(|seed| fsx(&rig, 400 + seed));
        });
        let (mut kept, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
        for round in (0..).take_while(|_| !running.is_finished()) {
            snapshot("create", round);
            kept.push((round, content(round)));
            if kept.len() > 3 {
                let (old, then) = kept.remove(random.usize(..3));
                assert_eq!(content(old), then, "snapshot {old}");
                snapshot("delete", old);
                has_overlapped.store(true, SeqCst);
            }
        }
        kept.iter().for_each(|(round, then)| assert_eq!(&content(*round), then));
    });
    assert!(has_overlapped.load(SeqCst));
    rig.wait_state("healthy");
}
