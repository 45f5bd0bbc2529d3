//! What a repair moves, against the figures of the code. Each pool in the core layout holds equal
//! stripes in whole rotations, so that the lost disk has played every role equally often.

use serde_json::Value;

use crate::common::*;

const STRIPES: usize = 12;

/// Bytes that the kernel has handed to the daemon's `read` calls.
fn bytes_read_by(rig: &Rig) -> u64 {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", rig.pid())).unwrap();
    let count = counts.lines().find_map(|line| line.strip_prefix("rchar: "));
    count.unwrap().parse().unwrap()
}

fn repair(disks: usize, file_bytes: usize, lost: &[usize]) -> Value {
    let rig = Rig::on_tmpfs(&vec![DISK_MIB; disks]);
    rig.init(&[]);
    rig.mount("");
    write_stripes(&rig, 0..STRIPES, file_bytes);
    rig.unmount();
    let shards = shard_prints(&rig);
    // A daemon that saw one disk half emptied would write new labels to the other. That one would
    // then be in doubt rather than blank, and its check would add to the bytes read.
    lost.iter().for_each(|disk| empty(&rig.disks[*disk]));
    rig.mount("grace=1h");
    rig.wait_state("degraded");
    let before = bytes_read_by(&rig);
    let (code, report) = rig.json("repair");
    let by_kernel = bytes_read_by(&rig) - before;
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(shard_prints(&rig), shards);
    // The kernel also counts the checksums and the metadata.
    let claimed = number(&report["bytes_read"]);
    assert!(
        (claimed..claimed + claimed / 10).contains(&by_kernel),
        "{by_kernel} bytes were read: {report:#}"
    );
    assert_eq!(report["bytes_read_reed_solomon"], STRIPES * file_bytes);
    println!("{disks} disks, {lost:?} lost, {by_kernel} bytes by the kernel: {report}");
    report
}

fn per_byte_rebuilt(report: &Value, key: &str) -> f64 {
    number(&report[key]) as f64 / number(&report["bytes_rebuilt"]) as f64
}

#[test]
fn one_of_six_collects_two_bytes_a_byte() {
    let report = repair(6, FILE_BYTES, &[2]);
    assert_eq!(report["bytes_rebuilt"], STRIPES as u64 * SHARD_BYTES);
    assert_eq!(per_byte_rebuilt(&report, "bytes_collected"), 2.0);
    let read = per_byte_rebuilt(&report, "bytes_read");
    assert!((read - 2.33).abs() < 0.01, "{read}");
}

#[test]
fn two_of_six_collect_one_and_a_half() {
    for lost in [[0, 1], [0, 2], [1, 4]] {
        let report = repair(6, FILE_BYTES, &lost);
        assert_eq!(report["bytes_rebuilt"], 2 * STRIPES as u64 * SHARD_BYTES);
        assert_eq!(per_byte_rebuilt(&report, "bytes_collected"), 1.5);
    }
}

#[test]
fn one_of_twelve_collects_three() {
    // At (12,10,3) a stripe has 990 symbols of data, and a shard 120 symbols.
    let report = repair(12, 990 * BLOCK, &[7]);
    assert_eq!(report["bytes_rebuilt"], STRIPES * 120 * BLOCK);
    assert_eq!(per_byte_rebuilt(&report, "bytes_collected"), 3.0);
    let read = per_byte_rebuilt(&report, "bytes_read");
    assert!((read - 3.58).abs() < 0.01, "{read}");
}

/// Stores a file in the ring layout, and then empties and repairs each of the first `lost` disks
/// in turn. The kernel's count must be within 3% of (m+1)/(d+1) of the data.
fn assert_ring_repairs_read_the_bound(disks: usize, parity: u64, options: &str, lost: usize) {
    let rig = Rig::on_tmpfs(&vec![DISK_MIB; disks]);
    rig.init(&["--layout", "ring", "--parity", &parity.to_string()]);
    rig.mount(options);
    // A repair also reads the metadata, and both tables of each disk's eight latest shards. That
    // is over 3% in a pool much smaller than this.
    let content = [noise(1, 126 * MIB), text(1, 2 * MIB)].concat();
    std::fs::write(rig.path("file"), &content).unwrap();
    rig.remount(options);
    let status = rig.status();
    let stored = content.len() as u64 - number(&status["bytes_saved"]);
    let (m, d) = (number(&status["mode"]), disks as u64 - parity);
    rig.unmount();
    let shards = shard_prints(&rig);
    for disk in 0..lost {
        empty(&rig.disks[disk]);
        rig.mount("grace=1h");
        rig.wait_state("degraded");
        let before = bytes_read_by(&rig);
        let (code, report) = rig.json("repair");
        let by_kernel = bytes_read_by(&rig) - before;
        rig.unmount();
        assert_eq!(code, 0, "{report:#}");
        // Stripes are padded to whole symbols, which Reed-Solomon would read too.
        let padded = number(&report["bytes_read_reed_solomon"]);
        assert!((stored..stored + stored / 50).contains(&padded), "{stored}: {report:#}");
        let bound = padded * (m + 1) / (d + 1);
        assert_eq!(report["bytes_read"], bound, "disk {disk}");
        let multiple = by_kernel as f64 / bound as f64;
        assert!((1.0..1.03).contains(&multiple), "disk {disk}: {by_kernel} bytes: {report:#}");
        println!("{disks} disks, {disk} lost: {multiple:.4} of the bound, {padded} for {stored}");
    }
    assert_eq!(shard_prints(&rig), shards);
}

#[test]
fn in_the_ring_layout_any_disk_is_rebuilt_at_the_papers_bound_at_parity_2() {
    assert_ring_repairs_read_the_bound(6, 2, "", 6);
}

#[test]
fn in_the_ring_layout_any_disk_is_rebuilt_at_the_papers_bound_at_parity_3() {
    assert_ring_repairs_read_the_bound(7, 3, "", 7);
}

#[test]
fn in_the_ring_layout_compressed_stripes_are_rebuilt_at_the_bound_of_what_they_store() {
    assert_ring_repairs_read_the_bound(6, 2, "compression=lz4", 1);
}
