//! What the daemon repairs and heals with no command given.

use std::fs;
use std::time::Instant;

use crate::common::*;

/// Looks only at the disks, since even `status` makes the daemon look at them.
fn wait_for_shards(rig: &Rig, shards: &Prints) {
    wait_until("every shard is as it was", || {
        all_shards(rig).len() == shards.len() && shard_prints(rig) == *shards
    });
}

#[test]
fn a_deleted_and_an_emptied_disk_are_rebuilt_with_nobody_reading() {
    let rig = Rig::blank(6);
    rig.init(&[]);
    stock(&rig, 3);
    let shards = shard_prints(&rig);
    rig.delete_disk(2);
    empty(&rig.disks[3]);
    wait_for_shards(&rig, &shards);
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 2, 0..3);
    rig.mount("");
    assert_disk_carries(&rig, 3, 0..3);
}

#[test]
fn the_mount_stays_in_use_during_a_rebuild() {
    let rig = stocked(4);
    rig.remount(&format!("{UNCACHED},{ONE_STRIPE_ONLY}"));
    // If shards vanished under the mount's census, healing would use up the one stripe.
    rig.wait_state("healthy");
    empty(&rig.disks[0]);
    empty(&rig.disks[1]);
    write_file(&rig, 4);
    rig.wait_status("the rebuild has begun", |status| rebuilt(status) > 0);
    write_file(&rig, 5);
    fs::remove_file(file(&rig, 3)).unwrap();
    assert_files(&rig, [0, 1, 2, 4, 5]);
    let (code, status) = rig.json("status");
    assert_eq!((code, &status["state"]), (3, &"repairing".into()));
    assert_eq!(status["tolerance"], 0);

    rig.remount("");
    rig.wait_state("healthy");
    assert_disk_carries(&rig, 0, [0, 1, 2, 4, 5]);
}

#[test]
fn a_rebuild_resumes_after_a_restart() {
    let rig = stocked(5);
    let shards = shard_prints(&rig);
    rig.unmount();
    empty(&rig.disks[5]);
    for _ in 0..2 {
        rig.mount(ONE_STRIPE_ONLY);
        rig.wait_status("a shard is rebuilt", |status| rebuilt(status) > 0);
        rig.unmount();
        assert_eq!(rig.status()["state"], "degraded");
    }
    rig.mount("");
    assert_eq!(rebuilt(&rig.wait_state("healthy")), 3 * SHARD_BYTES);
    assert_eq!(shard_prints(&rig), shards);
}

#[test]
fn the_most_endangered_stripe_is_rebuilt_first() {
    let rig = stocked(5);
    rig.unmount();
    let endangered = [0, 1].map(|disk| shards_of(&rig.disks[disk])[3].clone());
    empty(&rig.disks[0]);
    fs::remove_file(&endangered[1]).unwrap();
    // With no grace, the blank disk is there by the time the first stripe is chosen.
    rig.mount(&format!("grace=0,{ONE_STRIPE_ONLY}"));
    rig.wait_status("a stripe is rebuilt", |status| rebuilt(status) > 0);
    rig.unmount();
    assert!(endangered[1].exists());
    assert!(shards_of(&rig.disks[0]).iter().all(|shard| *shard == endangered[0]));
    // Every stripe lacks one shard at most, but the disk that lost a file is not yet checked.
    let status = rig.status();
    assert_eq!(status["tolerance"], 0);
    assert!(status["disks"][1]["detail"].to_string().contains("to be checked"), "{status:#}");
}

#[test]
fn a_bad_checksum_is_healed_on_read() {
    let rig = stocked(6);
    let shards = shard_prints(&rig);
    // A read touches only blocks of plain file data, and only some shards of a disk hold any.
    let content: Vec<u8> =
        (0..6).flat_map(|number| fs::read(file(&rig, number)).unwrap()).collect();
    let mut rotten = 0;
    for shard in shards_of(&rig.disks[1]) {
        let stored = fs::read(&shard).unwrap();
        let is_data = |block: &[u8]| content.chunks(BLOCK).any(|data| data == block);
        if let Some(block) = stored.chunks(BLOCK).skip(1).position(is_data) {
            rot(&shard, block);
            rotten += 1;
        }
    }
    assert!(rotten >= 4);
    assert_files(&rig, 0..6);
    wait_for_shards(&rig, &shards);
    assert!(rig.wait_state("healthy")["last_scrub"].is_null());
    assert_eq!(errors(&rig), [0, rotten, 0, 0, 0, 0]);
}

#[test]
fn the_scheduled_scrub_finds_rot_again_and_again() {
    let rig = stocked(2);
    let shards = shard_prints(&rig);
    rig.remount("scrub_every=1s");
    for disk in [0, 5] {
        rot(&shards_of(&rig.disks[disk])[1], 100);
        wait_for_shards(&rig, &shards);
    }
    let status = rig.wait_status("a scrub ends", |status| !status["last_scrub"].is_null());
    assert_eq!(status["last_scrub"]["bytes_checked"], 12 * SHARD_BYTES);
    assert_eq!(errors(&rig), [1, 0, 0, 0, 0, 1]);
}

#[test]
fn a_scrub_resumes_after_a_restart() {
    let rig = stocked(3);
    let (shards, victims) = (shard_prints(&rig), shards_of(&rig.disks[0]));
    rig.unmount();
    rot(&victims[0], 0);
    rot(&victims[2], 0);
    rig.mount(&format!("scrub_every=1s,{ONE_STRIPE_ONLY}"));
    wait_until("the first stripe is healed", || {
        shard_prints(&rig)[&victims[0]] == shards[&victims[0]]
    });
    rig.unmount();
    assert_ne!(shard_prints(&rig), shards);

    rig.mount("");
    let status = rig.wait_status("the scrub ends", |status| !status["last_scrub"].is_null());
    assert_eq!(status["last_scrub"]["bytes_checked"], 18 * SHARD_BYTES);
    assert_eq!(status["last_scrub"]["blocks_healed"], 2);
    assert_eq!(shard_prints(&rig), shards);
}

/// Load can only make work take longer, so only a lower bound on the time is checked. The daemon
/// does not pause after the last stripe, so one stripe's bytes are left out of the bound.
#[test]
fn repair_and_scrub_obey_the_rate_limit() {
    let rig = stocked(6);
    for (command, counter, rate_mib) in
        [("repair", "bytes_read", 4), ("scrub", "bytes_checked", 12)]
    {
        rig.remount(&format!("grace=1h,rate_limit={rate_mib}MiB"));
        // If shards vanished under the mount's census, their repair could begin before the command.
        rig.wait_state("healthy");
        if command == "repair" {
            empty(&rig.disks[0]);
        }
        let start = Instant::now();
        let (code, report) = rig.json(command);
        let owed = (number(&report[counter]) - 6 * SHARD_BYTES) as f64 / (rate_mib * MIB) as f64;
        assert_eq!(code, 0);
        assert!(owed > 1.5, "{report:#}");
        assert!(start.elapsed().as_secs_f64() >= owed, "{command}");
    }
}
