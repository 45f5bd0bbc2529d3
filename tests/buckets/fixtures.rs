//! What these tests share: a small pool with one file, and sums of what passed the proxies.

use serde_json::Value;

use crate::common::*;

/// Too much for the journal, so that `fsync` puts it into shards.
pub(crate) const DATA_BYTES: usize = 3 * MIB;

pub(crate) fn stores<const COUNT: usize>() -> [Store; COUNT] {
    std::array::from_fn(|_| Store::new())
}

/// Makes a pool, mounts it, and writes the file that `assert_data` checks.
pub(crate) fn with_data(rig: Rig, flags: &[&str], options: &str) -> Rig {
    rig.init(flags);
    rig.mount(options);
    write_to_shards(&rig, "data", 1);
    rig
}

/// Writes a file of `DATA_BYTES`, and again if a timed commit cut it into pieces for the journal.
pub(crate) fn write_to_shards(rig: &Rig, name: &str, seed: u64) {
    let stored = || number(&rig.status()["bytes_stored"]);
    let before = stored();
    wait_until("the file is in shards", || {
        write_noise(&rig.path(name), seed, DATA_BYTES);
        stored() >= before + DATA_BYTES as u64
    });
}

pub(crate) fn assert_data(rig: &Rig) {
    assert_noise(&rig.path("data"), 1, DATA_BYTES);
}

/// Does something, and returns the requests that each store got meanwhile.
pub(crate) fn requests_during(stores: &[Store], work: impl FnOnce()) -> Vec<Vec<Exchange>> {
    let before: Vec<_> = stores.iter().map(|store| store.proxy.traffic()).collect();
    work();
    stores.iter().zip(before).map(|(store, before)| store.proxy.since(before)).collect()
}

/// The bytes that came back for GETs of shards, headers included.
pub(crate) fn shard_bytes_down(requests: &[Exchange]) -> u64 {
    requests.iter().filter(|it| it.is_of_shard("GET")).map(|it| it.answer_bytes).sum()
}

pub(crate) fn shard_bytes_up(requests: &[Exchange]) -> u64 {
    requests.iter().filter(|it| it.is_of_shard("PUT")).map(|it| it.body_bytes).sum()
}

/// The place in the list of the store that sends most of the file of `with_data`.
pub(crate) fn busiest(rig: &Rig, stores: &[Store]) -> usize {
    let requests = requests_during(stores, || assert_data(rig));
    assert!(shard_bytes_down(&requests.concat()) >= DATA_BYTES as u64);
    (0..stores.len()).max_by_key(|store| shard_bytes_down(&requests[*store])).unwrap()
}

pub(crate) fn wait_rebuilt(rig: &Rig) -> Value {
    rig.wait_status("the store is rebuilt", |it| it["state"] == "healthy" && rebuilt(it) > 0)
}

/// Waits for a disk to be unplugged, with these words as the reason.
pub(crate) fn wait_refused(rig: &Rig, disk: usize, words: &str) -> Value {
    rig.wait_status(&format!("disk {disk} says `{words}`"), |status| {
        let disk = disk_at(status, &rig.disks[disk]);
        disk["state"] == "unplugged" && disk["detail"].as_str().is_some_and(|it| it.contains(words))
    })
}

/// Runs an offline `repair` whose clock is off by so much.
pub(crate) fn repair_with_clock(rig: &Rig, offset: &str) -> Ran {
    require("faketime", "apt-get install faketime");
    let mut repair = command("faketime");
    repair.args(["-m", "--exclude-monotonic", "-f", offset, DETFS, "repair"]);
    run(repair.args(&rig.disks).envs(rig.variables.iter().cloned()))
}
