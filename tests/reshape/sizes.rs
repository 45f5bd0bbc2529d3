//! More disks than a stripe is wide, of any sizes.

use crate::common::*;

const UNITS: [usize; 8] = [1, 1, 2, 2, 4, 4, 4, 4];

#[test]
fn mixed_sizes_fill_to_the_best_possible_and_df_predicts_it() {
    const UNIT_MIB: usize = 128;
    let mut pool = Pool::new(&UNITS.map(|units| units * UNIT_MIB), 8, &["--width=6"], "");
    pool.wait_state("healthy");
    pool.remount("");
    // A stripe has one shard a disk, so the four largest fill to 3 units: 18 in all.
    let best = (18 * UNIT_MIB * MIB) as f64 / 1.8;
    let (predicted, stored) = (pool.free() as f64, pool.fill() as f64);
    println!(
        "stored {:.2}% of the best possible, and {:.2}% of what df predicted",
        100.0 * stored / best,
        100.0 * stored / predicted
    );
    assert!(stored >= 0.95 * best);
    assert!((stored / predicted - 1.0).abs() < 0.01);
    pool.remount("");
    pool.wait_status("no disk has two shards of a stripe", |status| {
        status["state"] == "healthy" && pool.is_spread(&[0, 1, 2, 3, 4, 5, 6, 7], 6)
    });
    pool.unplug(&[4, 7]);
    pool.wait_disk(7, "unplugged");
    pool.assert_files();
}

#[test]
fn df_predicts_the_fill_of_small_disks() {
    let mut pool = Pool::new(&UNITS.map(|units| units * 12), 8, &["--width=6"], "");
    pool.wait_state("healthy");
    pool.remount("");
    let (predicted, stored) = (pool.free() as f64, pool.fill() as f64);
    assert!((stored / predicted - 1.0).abs() < 0.01, "{stored} of {predicted}");
}

#[test]
fn plan_takes_the_sizes() {
    let sizes = UNITS.map(|units| format!("{units}TiB")).join(",");
    let plan = succeed(command(DETFS).args(["plan", "--width=6", "--sizes", &sizes]));
    let plan = plan.replace(".00 ", " ").replace(".0 ", " ");
    assert!(plan.contains("18 TiB of the disks' 22 TiB"), "{plan}");
    let default = plan.lines().find(|line| line.contains("default"));
    assert!(default.unwrap().contains(" 10 TiB"), "{plan}");
}
