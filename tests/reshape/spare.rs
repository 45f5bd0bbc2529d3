//! Spare room instead of a spare disk.

use crate::common::*;

const SIX: [usize; 6] = [0, 1, 2, 3, 4, 5];

fn wait_vacated(pool: &Pool, count: usize) {
    pool.wait_status("the shards are on the other disks", |status| {
        let disks = status["disks"].as_array().unwrap().iter();
        let details = disks.filter_map(|disk| disk["detail"].as_str());
        let vacated = details.filter(|detail| detail.contains("rebuilt on the other disks"));
        vacated.count() == count && status["tolerance"] == 2
    });
}

#[test]
fn new_stripes_avoid_a_missing_disk() {
    let mut pool = Pool::new(&[48; 7], 7, &["--width=6"], "");
    pool.unplug(&[6]);
    pool.wait_disk(6, "unplugged");
    pool.store(12 * MIB);
    pool.unmount();
    assert!(pool.is_spread(&SIX, 6));
    assert!(files_under(&pool.disk(6)).is_empty());

    pool.plug(&[6]);
    pool.mount("");
    assert_eq!(pool.wait_state("healthy")["repaired"]["bytes_rebuilt"], 0);
}

#[test]
fn a_disk_is_waited_for_until_the_set_time() {
    let mut pool = Pool::new(&[48; 7], 7, &["--width=6"], "");
    pool.store(12 * MIB);
    pool.unplug(&[6]);
    pool.wait_disk(6, "unplugged");
    let (code, report) = pool.json("repair");
    assert_eq!((code, &report["bytes_rebuilt"]), (3, &0.into()));
    assert_eq!(pool.status()["tolerance"], 1);
}

#[test]
fn disks_that_stay_away_are_rebuilt_onto_the_others() {
    let mut pool = Pool::new(&[48; 8], 8, &["--width=6"], "spare_after=1s");
    pool.store(24 * MIB);
    pool.unplug(&[6, 7]);
    wait_vacated(&pool, 2);
    assert!(pool.is_spread(&SIX, 6));
    pool.unmount();
    // With disks 6 and 7 still unplugged, each of these mounts lacks four of the eight disks.
    pool.assert_survives(&SIX, 2);

    pool.mount("");
    pool.plug(&[6]);
    pool.wait_disk(6, "online");
    pool.change("remove d7");
    pool.wait_status("the stale shards are swept", |status| {
        status["state"] == "healthy" && shards_of(&pool.disk(6)).is_empty()
    });
    pool.store(4 * MIB);
    assert!(pool.shard_bytes(6) > 0);
    pool.assert_files();
}

#[test]
fn the_rebuild_onto_the_others_resumes_after_a_crash() {
    let options = "spare_after=1s,rate_limit=256K";
    let mut pool = Pool::new(&[48; 7], 7, &["--width=6"], options);
    pool.store(48 * MIB);
    pool.unplug(&[6]);
    pool.wait_status("the rebuild shows progress", |status| {
        status["progress"]["task"] == "repair" && status["progress"]["bytes_done"] != 0
    });
    pool.kill();
    pool.mount("spare_after=1s");
    wait_vacated(&pool, 1);
    pool.unmount();
    pool.assert_survives(&SIX, 2);
}

#[test]
fn a_disk_that_was_rebuilt_elsewhere_can_be_replaced_while_others_are_away() {
    let mut pool = Pool::new(&[48; 8], 7, &["--width=6"], "spare_after=1s");
    pool.store(12 * MIB);
    pool.unplug(&[6]);
    wait_vacated(&pool, 1);
    pool.unplug(&[0, 1]);
    let (code, said) = pool.run("replace d6 d7");
    assert_eq!(code, 3, "two disks are still away: {said}");
    assert_eq!(disk_state(&pool.status(), &pool.disk(6)), None);
    pool.store(MIB);
    pool.plug(&[0, 1]);
    pool.wait_state("healthy");
    pool.assert_files();
}
